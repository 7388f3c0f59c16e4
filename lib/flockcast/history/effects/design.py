"""The regression's view of a batch: the scale of each series, its closures and its terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from flockcast.calendars.calendar import period_days
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch, Timeline
from flockcast.core.limits import MAX_SERIES_LENGTH
from flockcast.core.parameters import Parameters
from flockcast.core.spec import Spec
from flockcast.history.closures import Closures, find_closures, shared_closures
from flockcast.history.effects.calendar_terms import (
    QUARTERLY_OR_FINER,
    TURN_OF_YEAR,
    WEEKLY_OR_FINER,
    Days,
    calendar_terms,
    plan_holidays,
)
from flockcast.history.effects.terms import (
    CALENDAR,
    TREND,
    WEEK_LENGTHS,
    Terms,
    covariate_terms,
    plan_known,
    seasonal_terms,
    side_by_side,
)
from flockcast.history.remainder import Scale
from flockcast.history.zeros import State, Zeros
from flockcast.task import Task

# A value's weight halves in a year and a half of weeks, or of the longest season if that is more periods.
_HALF_LIFE_PERIODS, _HALF_LIFE_SEASONS = 78, 1.5
_LEAST_WEIGHT = 0.1  # Old values still teach the seasons and the rare events.
_FEWEST_KNOTS = 3  # With fewer, the level could not bend.
_MOST_KNOTS = 28  # The cost of a fit grows with the cube of its columns.
# The fewest periods between the level's knots: about a month of weeks, or half a year of months.
_WEEKLY_SPACING, _MONTHLY_SPACING = 4, 6
# In daily and finer data knots are a season apart, up to this many periods.
_WIDEST_SEASON_SPACING = 48
DAYS_FOR_MONTH = 90  # A pattern within the month needs three months to show.
_DAYS_FOR_YEAR = 300  # Dates, Easter and working days need most of a year.
_INTRADAY_DAYS = (
    730  # Older hours are not judged. They would cost time, and make the level too stiff.
)
# A quantile of length. A few very long series must not choose the terms for all.
_LONGER_SERIES = 0.9
_AROUND_CLOSURES = (-2, -1, 1, 2)  # Customers buy earlier or later when a shop is shut.
THE_TREND, THE_MONTH = -1, -2
"""In a set of known columns' numbers, these stand for the trend and for the pattern within the month."""


class Adjust(Spec):
    """The judgements that are made about a history."""

    effects: bool = False
    closures: bool = False
    outliers: bool = False
    level_shifts: bool = False
    stopped: bool = False
    counters: bool = False
    stock_outs: bool | None = None
    """Unless it is set, they are found, and filled in if `outliers` are."""

    @property
    def any(self) -> bool:
        return any(self.model_dump().values())


def longer_history(batch: Batch) -> float:
    """Return the length of the panel's longer series, for which the terms are planned."""
    return np.quantile(batch.lengths, _LONGER_SERIES)


def learnable_seasons(length: float, task: Task) -> list[float]:
    """Return the seasons of which a history shows more than half, and that repeat before the horizon ends."""
    return [season for season in task.seasons if season < min(length + task.horizon, 2 * length)]


def plan_design(batch: Batch, task: Task, adjust: Adjust, without: frozenset[int]) -> Parameters:
    """Choose the terms that this data can support, `without` some known columns, `THE_TREND` or `THE_MONTH`."""
    length, period_size = longer_history(batch), period_days(task.calendar)
    days = length * (task.period_days if task.is_intraday else period_size)
    has_dates = period_size == 1 and days >= _DAYS_FOR_YEAR
    spacing = _least_knot_spacing(period_size, task.season_length)
    plan = plan_holidays(batch, task) | {
        "seasons": np.array(learnable_seasons(length, task), float),
        "monthly": np.array(
            days >= DAYS_FOR_MONTH and THE_MONTH not in without and task.periods_a_day == 1
        ),
        "yearly": np.array(days >= _DAYS_FOR_YEAR),
        "dates": np.array(TURN_OF_YEAR if has_dates else (), int),
        "knots": np.array(int(np.clip(length / spacing + 2, _FEWEST_KNOTS, _MOST_KNOTS))),
        "spacing": np.array(spacing),
        "closures": np.array(adjust.closures),
        "closed_spans": np.array(adjust.closures),
        "own_seasons": np.array(True),
        "span": np.array(
            _INTRADAY_DAYS * task.periods_a_day if task.periods_a_day > 1 else MAX_SERIES_LENGTH
        ),
        "stock_outs": np.array(not task.has_stock and adjust.stock_outs is not False),
        "trend": np.array(THE_TREND not in without),
    }
    rows, used = Timeline.of(batch, task.horizon), batch.observed
    if adjust.closures:
        closed = find_closures(plan, batch, task, rows)
        plan["closing"] = shared_closures(closed, batch, rows)
        plan["closed_often"] = np.array(closed.chosen.any())
        used = used & (closed.causes[rows.past] < 0)
    return plan | plan_known(batch, task, used, without)


def _least_knot_spacing(period_size: float, season_length: int) -> int:
    """Return the fewest periods between the level's knots. Closer knots would follow the season."""
    if period_size == 1:
        return max(min(season_length, _WIDEST_SEASON_SPACING), _WEEKLY_SPACING)
    return _MONTHLY_SPACING if period_size > WEEKLY_OR_FINER else _WEEKLY_SPACING


def has_same_terms(learned: Parameters, plan: Parameters) -> bool:
    """Tell whether a plan asks for the columns that a prior was learned for. The level's knots may differ."""
    names = (
        "seasons",
        "monthly",
        "yearly",
        "trend",
        "holidays",
        "scales",
        "curved",
        "closing",
        "closed_often",
        "stock_outs",
    )
    return all(np.array_equal(learned.get(name, ()), plan.get(name, ())) for name in names)


@dataclass(frozen=True)
class Design:
    """All that the regression needs to fit a batch."""

    batch: Batch
    zeros: Zeros
    shortage: Array
    """[n] the share of the time that stock-outs took, with recent periods counting more."""
    scale: Scale
    targets: Array
    """[rows] the scaled values."""
    weights: Array
    """[rows] less for older values; 0 where there is none, or the series was closed or out of stock."""
    matrix: sparse.csr_array
    """[rows, columns] the columns of all `terms`, side by side."""
    terms: list[Terms]
    knots: int
    spacings: Array
    """[n] the periods between the knots of the level."""

    @classmethod
    def of(cls, plan: Parameters, batch: Batch, task: Task, zeros: Zeros | None = None) -> "Design":
        zeros = zeros or Zeros.of(plan, batch, task)
        rows, used = zeros.rows, zeros.past == State.ORDINARY
        scale = Scale.of(batch, used, "span" in plan)
        half_life = max(_HALF_LIFE_SEASONS * max(plan["seasons"], default=0), _HALF_LIFE_PERIODS)
        recency = np.maximum(np.exp2(np.minimum(rows.steps, 0) / half_life), _LEAST_WEIGHT)
        dated_terms, dated_matrix = _dated_terms(plan, task, rows, task.countries_of(batch))
        series_terms = [
            _trend_terms(plan, rows, half_life),
            *covariate_terms(plan, batch, task, rows, used),
        ]
        if "closing" in plan and task.season_length in WEEK_LENGTHS and plan["closed_often"]:
            series_terms.append(_terms_around(zeros.closures, rows))
        knots = int(plan["knots"])
        return cls(
            batch=batch,
            zeros=zeros,
            shortage=_shortage(batch, used, zeros.past == State.OUT_OF_STOCK, recency[rows.past]),
            scale=scale,
            targets=rows.joined(scale.apply(batch.values, batch.owners), 0.0),
            weights=rows.joined(used, False) * recency,
            matrix=side_by_side(dated_matrix, [terms.values for terms in series_terms]),
            terms=dated_terms + series_terms,
            knots=knots,
            spacings=np.maximum(batch.lengths / (knots - 1), plan["spacing"]),
        )

    @property
    def rows(self) -> Timeline:
        return self.zeros.rows

    def by_column(self, values: Sequence[object]) -> Array:
        """Return [columns] from one value for each entry of `terms`."""
        return np.repeat(np.array(values), [terms.values.shape[1] for terms in self.terms])


def _shortage(batch: Batch, in_stock: Array, stock_outs: Array, recency: Array) -> Array:
    """Return [n] the weighted share of periods that were stock-outs. The arguments are [N]."""
    stocked = batch.reduce(np.add, in_stock * recency)
    empty = batch.reduce(np.add, stock_outs * recency)
    return empty / np.maximum(stocked + empty, 1e-9)


def _trend_terms(plan: Parameters, rows: Timeline, half_life: float) -> Terms:
    """Return a trend that is linear in the past and damped over the horizon. It is 0 if not planned."""
    limit = half_life / 2
    damped = limit * -np.expm1(-np.maximum(rows.steps, 0) / limit)
    trend = np.where(rows.past, rows.steps, damped)
    return Terms(TREND, trend[:, None] / half_life * plan["trend"], event=False)


def _terms_around(closures: Closures, rows: Timeline) -> Terms:
    """Return terms for the days just before and after a closed one."""
    closed = (closures.causes >= 0) * 1.0
    columns = [rows.shifted(closed, lag) for lag in _AROUND_CLOSURES]
    return Terms(CALENDAR, np.column_stack(columns), alike=False)


def _dated_terms(
    plan: Parameters, task: Task, rows: Timeline, countries: Array
) -> tuple[list[Terms], sparse.csr_array]:
    """Return the terms of the seasons and the calendar, and their [rows, columns] matrix.

    Series share their periods, so the values are computed once for each period and country. Every country
    has the same columns, and the terms returned hold the values of the last one.
    """
    places, dated = np.zeros(len(rows.past), np.int64), []
    blocks: list[sparse.csr_array] = []
    for country in np.unique(countries):
        in_country = countries[rows.owners] == country
        period_numbers, periods = pd.factorize(rows.periods[in_country])
        places[in_country] = period_numbers + sum(block.shape[0] for block in blocks)
        dated = list(seasonal_terms(task.local(periods), plan["seasons"]))
        if task.calendar and period_days(task.calendar) < QUARTERLY_OR_FINER:
            code = task.countries[country] if country >= 0 else ""
            dated += calendar_terms(plan, Days.of(task.calendar, periods, code))
        no_columns = sparse.csr_array((len(periods), 0))
        parts = [no_columns, *(sparse.csr_array(terms.values) for terms in dated)]
        blocks.append(sparse.hstack(parts, format="csr"))
    return dated, sparse.vstack(blocks, format="csr")[places]
