"""Find what a first fit leaves over and what comes back every year or month. Only that gets terms."""

import numpy as np
import pandas as pd

from flockcast.calendars.calendar import day_of_year
from flockcast.calendars.numbering import DAY, month_of, month_start
from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.history.effects.calendar_terms import (
    EASTER,
    FEAST_DAYS,
    Days,
    feast_dates,
    nearest_feast,
)
from flockcast.history.effects.design import Design
from flockcast.history.effects.regression import Solution
from flockcast.task import Task

_LARGEST_DATE_RESIDUAL = 5  # In standard deviations. One wild series must not choose a date.
# A date's strength is a mean over series, so the margin for chance falls with the root of their number.
_LEAST_STRENGTH, _STRENGTH_MARGIN = 2, 12
_SIGNIFICANT = 3  # In standard errors of a correlation. All series count as one, since they share their shocks.
_MOST_FEASTS = 3


def repeating_patterns(
    plan: Parameters, design: Design, solution: Solution, task: Task
) -> Parameters:
    """Return for the plan: `dates`, `feasts` that act for weeks, and whether the week changes with the year."""
    assert task.calendar
    rows, used = design.rows, design.weights > 0
    days = task.calendar.wall(rows.periods[used]) // DAY
    residuals = ((design.targets - solution.fitted) / solution.noise[rows.owners])[used]
    cells = pd.DataFrame(
        {
            "series": rows.owners[used],
            "day": days,
            "residual": residuals.clip(-_LARGEST_DATE_RESIDUAL, _LARGEST_DATE_RESIDUAL),
        }
    )
    found = (
        {"dates": np.union1d(plan["dates"], _fixed_dates(cells, len(design.batch)))}
        if len(plan["dates"])
        else {}
    )
    months, scores = month_of(days * DAY), {}
    if (
        task.periods_a_day > 1
    ):  # A day's hours would pass for separate evidence of a pattern within the month.
        in_month = cells.assign(label=days - month_start(months) // DAY, year=months)
        return found | {"month_repeats": np.array(_repetition(in_month) > _SIGNIFICANT)}
    by_month = cells["residual"] - cells.groupby(["series", months])["residual"].transform("mean")
    found["week_by_year"] = np.array(
        _repetition(
            cells.assign(residual=by_month, label=months % 12 * 7 + days % 7, year=months // 12)
        )
        > _SIGNIFICANT
    )
    countries = task.countries_of(design.batch)[cells["series"]]
    for feast in [EASTER, *np.flatnonzero(plan["moving"])]:
        parts = []
        for country in np.unique(countries):
            own = cells[countries == country]
            calendar = Days.of(
                task.calendar,
                np.unique(rows.periods),
                task.countries[country] if country >= 0 else "",
            )
            year, distance = nearest_feast(
                feast_dates(plan, calendar, feast), own["day"].to_numpy()
            )
            parts.append(own.assign(year=year, label=distance // 2)[np.abs(distance) <= FEAST_DAYS])
        scores[feast] = _repetition(pd.concat(parts))
    best = sorted(scores, key=lambda feast: -scores[feast])[:_MOST_FEASTS]
    return found | {
        "feasts": np.array([feast for feast in best if scores[feast] > _SIGNIFICANT], int)
    }


def _fixed_dates(cells: pd.DataFrame, series: int) -> Array:
    """Return the days of the year on which many series are far off, to one side, in every year."""
    years = cells.groupby([day_of_year(cells["day"].to_numpy()), "series"])["residual"].agg(
        ["min", "max", "count"]
    )
    years = years[years["count"] >= 2]
    # The residual of the mildest year, or 0 if the years differ in sign.
    mildest = np.maximum(years["min"], -years["max"]).clip(0)
    strength = (mildest**2 * years["count"]).groupby(level=0).mean().nlargest(24)
    return strength.index[strength > _LEAST_STRENGTH + _STRENGTH_MARGIN / np.sqrt(series)].to_numpy(
        int
    )


def _repetition(cells: pd.DataFrame) -> float:
    """Return in standard errors how a series' mean residual at each `label` correlates from `year` to year."""
    means = cells.groupby(["series", "label", "year"])["residual"].mean()
    by_label = means.groupby(level=[0, 1])
    others = by_label.transform("count") - 1
    if not (squares := float((others * means**2).sum())):
        return 0.0
    pairs = others.sum() / 2 / cells["series"].nunique()
    return float((means * (by_label.transform("sum") - means)).sum() / squares * np.sqrt(pairs))
