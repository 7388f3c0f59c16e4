"""The columns of the effects model's regression: seasons and known covariates."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np
from scipy import sparse

from flockcast.core.arrays import Array, as_sparse, running_mean
from flockcast.core.batch import Batch, Timeline
from flockcast.core.parameters import Parameters
from flockcast.task import Task

LEVEL, TREND, HOLIDAYS, CALENDAR = "level", "trend", "holidays", "calendar"
UNEXPLAINED, RECONCILIATION, STOCK_OUTS = "unexplained", "reconciliation", "stock_out"
OVERRIDE = "override"

WEEK_LENGTHS = (5, 6, 7)
"""The season lengths of daily data, in which a week has five, six or seven trading days."""
_MOST_KNOTS = 168  # One for each hour of the week. Every knot is a column of the regression.
# A year of days, or a season of fractional length, gets at most one knot a week.
_SMOOTH_KNOTS = 52
_COARSE_KNOTS = 12  # One a month, if the season is a year.
_MOST_WITHOUT_COARSE = 24  # A season of up to 24 knots is short enough to be learned knot by knot.


@dataclass(frozen=True)
class Terms:
    """Columns that belong to one component of an explanation."""

    component: str
    values: Array | sparse.csr_array
    """[rows, columns]"""
    event: bool = True
    """Events are taken out of a series for the other members. Seasons and the trend stay."""
    alike: bool = True
    """Whether the columns' coefficients share one prior variance, or each has its own."""


def hats(phases: Array, knots: int) -> sparse.csr_array:
    """Return [rows, knots] a cyclic basis of hat functions, for [rows] phases from 0 to 1.

    Each row divides a weight of 1 between the two knots next to its phase.
    """
    left, share = np.divmod(np.round(phases * knots, 9), 1)
    columns = np.column_stack([left, left + 1]).astype(np.int64).ravel() % knots
    values = np.column_stack([1 - share, share]).ravel()
    matrix = sparse.csr_array(
        (values, columns, np.arange(len(phases) + 1) * 2), (len(phases), knots)
    )
    matrix.eliminate_zeros()
    return matrix


def side_by_side(
    first: sparse.csr_array, others: Sequence[Array | sparse.csr_array]
) -> sparse.csr_array:
    """Return the blocks as one matrix. Adjacent dense blocks are converted together, which is faster."""
    blocks = [first]
    for is_dense, run in groupby(others, key=lambda block: isinstance(block, np.ndarray)):
        neighbours = list(run)
        blocks += [as_sparse(np.hstack(neighbours))] if is_dense else neighbours
    return sparse.hstack(blocks, format="csr")


def season_name(season: float) -> str:
    return f"season_{round(season, 2):.12g}".replace(".", "_")


def seasonal_terms(periods: Array, seasons: Array) -> Iterator[Terms]:
    """Yield each season's terms. A long season also gets a coarse set, so little data gives a smooth curve."""
    for season in seasons:
        is_smooth = season % 1 != 0 or season in range(360, 367)
        fine = min(round(season), _SMOOTH_KNOTS if is_smooth else _MOST_KNOTS)
        for knots in (fine, _COARSE_KNOTS) if fine > _MOST_WITHOUT_COARSE else (fine,):
            yield Terms(season_name(season), hats(periods % season / season, knots), event=False)


def component_of(column: str) -> str:
    """Name a known column's component: the column's name, with `_column` added if that is reserved.

    The columns without a name are the counts of holidays.
    """
    reserved = (LEVEL, TREND, CALENDAR, UNEXPLAINED, RECONCILIATION, STOCK_OUTS, OVERRIDE)
    is_reserved = column in reserved or re.fullmatch(r"season_[\d_]+", column)
    return f"{column}_column" if is_reserved else column or HOLIDAYS


# How a column enters the regression. These numbers are stored with a model.
_UNUSED = 0
_SWITCH = 1  # Often 0, and otherwise of one rough size, like a promotion flag.
_AMOUNT = 2  # Often 0, and otherwise of very uneven size, like advertising spend: log(1 + x).
_LOGARITHM = 3  # Always positive, like a price.
_NUMBER = 4  # Anything else, like a temperature.

_MOST_WITH_NEIGHBOURS = 12  # Each such column takes three terms, or ten by weekday.
_FAR_FROM_ZERO = 2  # In standard deviations. Such a column is a price, even if a plan has a 0.
_OFTEN_OFF = 0.2  # A column that is 0 more often than this is an event.
_MOST_UNEVEN = 8  # An event whose largest size is so many times its usual one is an `_AMOUNT`.
_REACH = 6.0  # No effect is extrapolated beyond this many spreads from the usual value.
_LOGARITHM_REACH = 4 * _REACH  # A logarithm already damps large values, so it may go further.
_MOST_CURVES, _TIMES_OF_DAY = 3, 6
_BENDS = np.array([-0.5, 0, 0.5, 1])  # In spreads, each of two standard deviations.
_CURVE_VALUES = 90  # Ten for each coefficient. With fewer, a curve follows the noise.


def plan_known(batch: Batch, task: Task, used: Array, without: frozenset[int]) -> Parameters:
    """Choose each column's scale from its values in the `used` [N] periods and in the future.

    Return by column its scale, the spread that it is divided by, and its typical positive value (`floors`).
    """
    scales, spreads, typicals = [], [], []
    for column in range(batch.known.shape[1]):
        past = np.nan_to_num(batch.known[used, column])
        scale = _UNUSED if column in without else _scale_of(batch, task, column, past)
        typical = np.median(past[past > 0]) if (past > 0).any() else 1.0
        spread = typical if scale == _SWITCH else 1.0
        if scale in (_LOGARITHM, _NUMBER):
            # Divided by two standard deviations, a column varies as much as a flag that is on half the time.
            values = _scaled(batch.known[:, column], scale, typical)
            spread = 2 * (values - _series_means(batch, values, used)[batch.owners])[used].std()
        varies = spread > 1e-9 * (typical if scale == _NUMBER else 1)
        scales.append(scale if varies else _UNUSED)
        spreads.append(spread)
        typicals.append(typical)
    return {
        "scales": np.array(scales, int),
        "spreads": np.array(spreads),
        "floors": np.array(typicals),
        "curved": _curved_columns(batch, task, np.array(scales, int)),
    }


def _curved_columns(batch: Batch, task: Task, scales: Array) -> Array:
    """Return the first few columns that change from day to day as the weather does. A price stays a line."""
    lag = task.periods_a_day
    if task.period_days >= 2 or batch.lengths.mean() < max(_CURVE_VALUES, 2 * lag):
        return np.empty(0, int)
    changes = (batch.known[lag:] != batch.known[:-lag]).mean(axis=0) > 0.5
    return np.flatnonzero(changes & np.isin(scales, (_LOGARITHM, _NUMBER)))[:_MOST_CURVES]


def _curve_terms(component: str, values: Array, task: Task, rows: Timeline) -> Iterator[Terms]:
    """Yield bends in the effect of a column and of its recent mean, and within a day how those differ by its time.

    Each set shares one prior variance, so it shrinks to nothing where the data shows no more than a line.
    """
    day, recent = task.periods_a_day, np.empty(len(values))
    for first, end in pairwise(rows.offsets):
        recent[first:end] = running_mean(values[first:end], max(day / 2, 2))
    for signal in (values, recent):
        bends = np.maximum(np.sign(_BENDS + 1e-9) * (signal[:, None] - _BENDS), 0)
        yield Terms(
            component,
            sparse.csr_array(np.column_stack([bends, recent]) if signal is recent else bends),
        )
    if day > 1:
        times = hats(task.local(rows.periods) % day / day, _TIMES_OF_DAY)
        yield Terms(
            component,
            sparse.hstack(
                [times.multiply(np.maximum(side * values, 0)[:, None]) for side in (-1, 1)],
                format="csr",
            ),
        )


def _scale_of(batch: Batch, task: Task, column: int, past: Array) -> int:
    names = task.known_names_of(batch)
    categories = [other for other, name in enumerate(names) if name and name == names[column]]
    if not len(past) or np.ptp(past) == 0:
        return _UNUSED
    if len(categories) > 1:  # The commonest category is the usual state.
        commonest = categories[batch.known[:, categories].sum(axis=0).argmax()]
        return _UNUSED if column == commonest else _SWITCH
    stays_positive = (np.nan_to_num(batch.future[:, :, column]) > 0).all()
    if past.min() > 0 and (stays_positive or np.median(past) > _FAR_FROM_ZERO * past.std()):
        return _LOGARITHM
    if past.min() == 0 and (past == 0).mean() > _OFTEN_OFF:
        return _SWITCH if past.max() < _MOST_UNEVEN * np.median(past[past > 0]) else _AMOUNT
    return _NUMBER


def covariate_terms(
    plan: Parameters, batch: Batch, task: Task, rows: Timeline, used: Array
) -> Iterator[Terms]:
    """Yield each known column's terms, [rows, columns].

    The first few columns that are no categories also act on the period before and the period after.
    In daily data, a switch among those gets an effect for each weekday too.
    """
    names, with_neighbours = task.known_names_of(batch), 0
    for column, (name, scale) in enumerate(zip(names, plan["scales"], strict=True)):
        if scale == _UNUSED:
            continue
        component, values = component_of(name), _standardised(plan, batch, rows, used, column)
        if column in plan.get("curved", ()):
            yield from _curve_terms(component, values, task, rows)
        if names.count(name) > 1 or with_neighbours >= _MOST_WITH_NEIGHBOURS:
            yield Terms(component, values[:, None], alike=False)
            continue
        with_neighbours += 1
        neighbours = [rows.shifted(values, lag) for lag in (-1, 1)]
        yield Terms(component, np.column_stack([values, *neighbours]), alike=False)
        if scale == _SWITCH and (week := task.season_length) in WEEK_LENGTHS:
            weekdays = hats(rows.periods % week / week, week)
            yield Terms(component, weekdays.multiply(values[:, None]).tocsr())


def _standardised(
    plan: Parameters, batch: Batch, rows: Timeline, used: Array, column: int
) -> Array:
    """Return [rows] a column's distance from its usual value, in spreads. An event is usually 0."""
    scale = plan["scales"][column]
    given = rows.joined(batch.known[:, column], batch.future[:, :, column])
    values = _scaled(given, scale, plan["floors"][column])
    if scale in (_LOGARITHM, _NUMBER):
        # A series without a history takes the mean of its future as its usual value.
        usual = np.where(
            batch.lengths > 0,
            _series_means(batch, values[rows.past], used),
            values[~rows.past].reshape(len(batch), -1).mean(axis=1),
        )
        values = values - usual[rows.owners]
    reach = _LOGARITHM_REACH if scale == _LOGARITHM else _REACH
    return np.clip(values / plan["spreads"][column], -reach, reach)


def _scaled(values: Array, scale: int, typical: float) -> Array:
    values = np.nan_to_num(values)
    if scale == _LOGARITHM:
        return np.log(np.maximum(values, typical * 1e-4))
    return np.log1p(np.maximum(values, 0) / typical) if scale == _AMOUNT else values


def _series_means(batch: Batch, values: Array, used: Array) -> Array:
    """Return [n] the mean of [N] values over each series' `used` periods."""
    return batch.reduce(np.add, values * used) / np.maximum(batch.reduce(np.add, used), 1)


_MARGIN = 1.25  # An effect is trusted a quarter further than it has been seen.


def learn_ranges(batch: Batch) -> Parameters:
    """Return [columns] the widest range of each column in any one series: in logs, if it is always positive."""
    logged = np.count_nonzero(batch.known <= 0, axis=0) == 0
    ranges = [
        np.ptp(_extremes(batch, column, in_logs), axis=0).max()
        for column, in_logs in enumerate(logged)
    ]
    return {"known_logged": logged, "known_ranges": np.array(ranges, float)}


def within_evidence(learned: Parameters, batch: Batch, task: Task) -> Batch:
    """Limit the planned values of each known column, and note the series in which that changes one."""
    future = batch.future.copy()
    for column, name in enumerate(task.known_names_of(batch)):
        if not name or (task.known_categories and task.known_categories[column]):
            continue  # Holidays and categories are no amounts.
        planned = batch.future[:, :, column]
        limited = np.clip(planned, *_limits(learned, batch, column))
        beyond = ~np.isclose(limited, planned, rtol=1e-6, atol=0, equal_nan=True)
        future[:, :, column] = np.where(beyond, limited, planned)
        series = np.flatnonzero(beyond.any(axis=1))
        steps = beyond[series].argmax(axis=1)
        notes = [
            f"{name} beyond its past range: {wanted:.4g} is planned, and acts as {used:.4g} would"
            for wanted, used in zip(planned[series, steps], limited[series, steps], strict=True)
        ]
        batch = batch.noted(series, notes)
    return replace(batch, future=future)


def _limits(learned: Parameters, batch: Batch, column: int) -> Array:
    """Return [2, n, 1] the lowest and highest value that each series may plan.

    With its plan, a series may span the panel's widest range, or its own if that is wider, and a margin.
    """
    logged = learned["known_logged"][column]
    low, high = _extremes(batch, column, logged)
    span = _MARGIN * np.maximum(learned["known_ranges"][column], high - low)
    limits = np.array([high - span, low + span])[:, :, None]
    return np.exp(limits) if logged else limits


def _extremes(batch: Batch, column: int, logged: bool) -> Array:
    """Return [2, n] each series' lowest and highest value."""
    values = batch.known[:, column]
    extremes = np.nan_to_num([batch.reduce(np.fmin, values), batch.reduce(np.fmax, values)])
    return np.log(np.maximum(extremes, np.finfo(float).tiny)) if logged else extremes
