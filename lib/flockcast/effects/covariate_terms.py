"""Known covariates as terms: each on a scale on which its effect is about linear."""

from collections.abc import Iterator

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.core.timeline import Timeline
from flockcast.effects.terms import WEEK_LENGTHS, Terms, component_of, hats
from flockcast.task import Task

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
_ROUNDING = 1e-9  # A smaller spread is rounding error, and the column is constant.
_REACH = 6.0  # No effect is extrapolated beyond this many spreads from the usual value.
_LOGARITHM_REACH = 4 * _REACH  # A logarithm already damps large values, so it may go further.
_SMALLEST_SHARE = 1e-4  # Of the typical value. It stands in for a 0, which has no logarithm.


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
        varies = spread > _ROUNDING * (typical if scale == _NUMBER else 1)
        scales.append(scale if varies else _UNUSED)
        spreads.append(spread)
        typicals.append(typical)
    return {
        "scales": np.array(scales, int),
        "spreads": np.array(spreads),
        "floors": np.array(typicals),
    }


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
        return np.log(np.maximum(values, typical * _SMALLEST_SHARE))
    return np.log1p(np.maximum(values, 0) / typical) if scale == _AMOUNT else values


def _series_means(batch: Batch, values: Array, used: Array) -> Array:
    """Return [n] the mean of [N] values over each series' `used` periods."""
    return batch.reduce(np.add, values * used) / np.maximum(batch.reduce(np.add, used), 1)
