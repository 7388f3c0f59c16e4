"""The regression's view of a batch: the scale of each series, its closures and its terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from flockcast.calendars.spans import period_days
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.core.timeline import Timeline
from flockcast.effects.calendar_terms import (
    TURN_OF_YEAR,
    Days,
    calendar_terms,
    plan_holidays,
)
from flockcast.effects.covariate_terms import covariate_terms, plan_known
from flockcast.effects.terms import CALENDAR, TREND, Terms, seasonal_terms, side_by_side
from flockcast.preparation.scale import Scale
from flockcast.repairs.closures import Closures, find_closures, shared_closures
from flockcast.repairs.stock_outs import find_stock_outs
from flockcast.task import Task

_HALF_LIFE = 78  # Periods, or one and a half of the longest season if that is more.
_LEAST_WEIGHT = 0.1  # Old values still teach the seasons and the rare events.
_MOST_KNOTS = 28  # The cost of a fit grows with the cube of its columns.
_DAYS_FOR_MONTH, _DAYS_FOR_YEAR = (
    90,
    300,
)  # The history that shows a pattern within the month, and the year.
_LONGER_SERIES = 0.9  # Terms are planned for the series at this quantile of length.
THE_TREND, THE_MONTH = -1, -2


def plan_design(batch: Batch, task: Task, closures: bool, without: frozenset[int]) -> Parameters:
    """Choose the terms that this data can support, `without` some known columns, `THE_TREND` or `THE_MONTH`."""
    longest, size = np.quantile(batch.lengths, _LONGER_SERIES), period_days(task.calendar)
    seasons = [one for one in task.seasons if one < longest + task.horizon and one < 2 * longest]
    hourly = size == 1 and task.season_length > 7
    days = longest * size / (task.season_length if hourly else 1)
    spacing = max(min(task.season_length, 48) if size == 1 else 0, 6 if size > 10 else 4)
    plan = plan_holidays(batch, task) | {
        "seasons": np.array(seasons, float),
        "monthly": np.array(days >= _DAYS_FOR_MONTH and THE_MONTH not in without),
        "yearly": np.array(days >= _DAYS_FOR_YEAR),
        "dates": np.array(TURN_OF_YEAR if size == 1 and days >= _DAYS_FOR_YEAR else (), int),
        "knots": np.array(int(np.clip(longest / spacing + 2, 3, _MOST_KNOTS))),
        "spacing": np.array(spacing),
        "closures": np.array(closures),
        "closed_spans": np.array(closures),
        "own_seasons": np.array(True),
        "stock_outs": np.array(not task.has_stock),
        "trend": np.array(THE_TREND not in without),
    }
    rows, used = Timeline.of(batch, task.horizon), batch.observed
    if closures:
        found = find_closures(plan, batch, task, rows)
        plan["closing"] = shared_closures(found, batch, rows)
        plan["closed_often"] = np.array(found.chosen.any())
        used = used & (found.causes[rows.past] < 0)
    return plan | plan_known(batch, task, used, without)


def has_same_terms(learned: Parameters, plan: Parameters) -> bool:
    """Tell whether a plan asks for the columns that a prior was learned for. The level's knots are no terms."""
    names = (
        "seasons",
        "monthly",
        "yearly",
        "trend",
        "holidays",
        "scales",
        "closing",
        "closed_often",
    )
    return all(np.array_equal(learned.get(name, ()), plan.get(name, ())) for name in names)


@dataclass(frozen=True)
class Design:
    batch: Batch
    rows: Timeline
    closures: Closures
    stock_outs: Array
    """[N] true in a probable stock-out that is over. Runs before format 4 know none."""
    shortage: Array
    """[n] the share of the time that those took, with recent periods counting more."""
    scale: Scale
    targets: Array
    """[rows] the scaled values."""
    weights: Array
    """[rows] less for older values; 0 where there is none, or the series was closed or out of stock."""
    matrix: sparse.csr_array
    terms: list[Terms]
    knots: int
    spacings: Array
    """[n] the periods between the knots of the level."""

    @classmethod
    def of(
        cls, plan: Parameters, batch: Batch, task: Task, closures: Closures | None = None
    ) -> "Design":
        rows = Timeline.of(batch, task.horizon)
        closures = closures or find_closures(plan, batch, task, rows)
        used = batch.observed & (closures.causes[rows.past] < 0)
        stock_outs = np.zeros(len(used), bool)
        if plan.get("stock_outs") and not batch.values.all():
            stock_outs = find_stock_outs(batch, used, task)[1]
        used &= ~stock_outs
        scale = Scale.of(batch, used)
        half_life = max(1.5 * max(plan["seasons"], default=0), _HALF_LIFE)
        recency = np.maximum(np.exp2(np.minimum(rows.steps, 0) / half_life), _LEAST_WEIGHT)
        weights = rows.joined(used, False) * recency
        stocked, empty = (
            batch.reduce(np.add, one * recency[rows.past]) for one in (used, stock_outs)
        )
        dated, matrix = _dated_terms(plan, task, rows, task.countries_of(batch))
        # The trend is damped over the horizon.
        reach = half_life / 2
        trend = np.where(
            rows.past, rows.steps, reach * -np.expm1(-np.maximum(rows.steps, 0) / reach)
        )
        own = [Terms(TREND, trend[:, None] / half_life * plan["trend"], event=False)]
        own += covariate_terms(plan, batch, task, rows, used)
        if "closing" in plan and task.season_length in (5, 6, 7) and plan["closed_often"]:
            closed = (closures.causes >= 0) * 1.0
            own.append(
                Terms(
                    CALENDAR,
                    np.column_stack([rows.shifted(closed, lag) for lag in (-2, -1, 1, 2)]),
                    alike=False,
                )
            )
        matrix = side_by_side(matrix, [one.values for one in own])
        knots = int(plan["knots"])
        targets = rows.joined(scale.apply(batch.values, batch.owners), 0.0)
        spacings = np.maximum(batch.lengths / (knots - 1), plan["spacing"])
        return cls(
            batch,
            rows,
            closures,
            stock_outs,
            empty / np.maximum(stocked + empty, 1e-9),
            scale,
            targets,
            weights,
            matrix,
            dated + own,
            knots,
            spacings,
        )

    def by_column(self, values: Sequence[object]) -> Array:
        """Repeat one value per set of terms for each of its columns."""
        return np.repeat(np.array(values), [one.values.shape[1] for one in self.terms])


def _dated_terms(
    plan: Parameters, task: Task, rows: Timeline, countries: Array
) -> tuple[list[Terms], sparse.csr_array]:
    """Series share their periods, so these terms are made once for each period and country."""
    places, terms = np.zeros(len(rows.past), np.int64), []
    blocks: list[sparse.csr_array] = []
    for country in np.unique(countries):
        own = countries[rows.owners] == country
        codes, periods = pd.factorize(rows.periods[own])
        places[own] = codes + sum(block.shape[0] for block in blocks)
        terms = list(seasonal_terms(periods, plan["seasons"]))
        if task.calendar and period_days(task.calendar) < 100:
            terms += calendar_terms(
                plan,
                Days.of(task.calendar, periods, task.countries[country] if country >= 0 else ""),
            )
        parts = [
            sparse.csr_array((len(periods), 0)),
            *(sparse.csr_array(one.values) for one in terms),
        ]
        blocks.append(sparse.hstack(parts, format="csr"))
    return terms, sparse.vstack(blocks, format="csr")[places]
