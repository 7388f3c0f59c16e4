"""Known covariates as terms: each on a scale on which its effect is about linear."""

from collections.abc import Iterator

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.core.timeline import Timeline
from flockcast.effects.terms import Terms, component_of, hats
from flockcast.task import Task

_UNUSED, _SWITCH, _AMOUNT, _LOGARITHM, _NUMBER = range(5)
_MOST_WITH_NEIGHBOURS = 12  # Each such column takes three terms, or ten by weekday.
_FAR_FROM_ZERO = 2  # In standard deviations. Such a column is a price, even if a plan has a 0.
_OFTEN_OFF = 0.2  # A column that is 0 more often than this is an event.
_MOST_UNEVEN = (
    8  # An event whose largest size is so many times its usual one acts by its logarithm.
)
_ROUNDING = 1e-9
_REACH = 6.0  # No effect is extrapolated beyond this many spreads from the usual value.


def plan_known(batch: Batch, task: Task, used: Array, without: frozenset[int]) -> Parameters:
    """Choose each column's scale from its values in the `used` periods and in the future."""
    scales, spreads, floors = [], [], []
    for at in range(batch.known.shape[1]):
        past = np.nan_to_num(batch.known[used, at])
        scale = _UNUSED if at in without else _scale_of(batch, task, at, past)
        floor = np.median(past[past > 0]) if (past > 0).any() else 1.0
        spread = floor if scale == _SWITCH else 1.0
        if scale in (_LOGARITHM, _NUMBER):
            column = _scaled(batch.known[:, at], scale, floor)
            spread = 2 * (column - _usual(batch, column, used)[batch.owners])[used].std()
        varies = spread > _ROUNDING * (floor if scale == _NUMBER else 1)
        scales.append(scale if varies else _UNUSED)
        spreads.append(spread)
        floors.append(floor)
    return {
        "scales": np.array(scales, int),
        "spreads": np.array(spreads),
        "floors": np.array(floors),
    }


def _scale_of(batch: Batch, task: Task, column: int, past: Array) -> int:
    names = task.known_names_of(batch)
    categories = [at for at, name in enumerate(names) if name and name == names[column]]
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
    """A column acts in its own period, and a little in those around it. A switch may act by weekday."""
    names, count = task.known_names_of(batch), 0
    for at, (name, scale) in enumerate(zip(names, plan["scales"], strict=True)):
        if scale == _UNUSED:
            continue
        column = _scaled(
            rows.joined(batch.known[:, at], batch.future[:, :, at]), scale, plan["floors"][at]
        )
        if scale in (_LOGARITHM, _NUMBER):
            # A series with no history of its own is usual at its future mean.
            usual = np.where(
                batch.lengths > 0,
                _usual(batch, column[rows.past], used),
                column[~rows.past].reshape(len(batch), -1).mean(axis=1),
            )
            column = column - usual[rows.owners]
        reach = _REACH * (4 if scale == _LOGARITHM else 1)
        column = np.clip(column / plan["spreads"][at], -reach, reach)
        alone = names.count(name) == 1 and count < _MOST_WITH_NEIGHBOURS
        count += alone
        yield Terms(
            component_of(name),
            np.column_stack([column, *(rows.shifted(column, lag) for lag in (-1, 1) * alone)]),
            alike=False,
        )
        if alone and scale == _SWITCH and task.season_length in (5, 6, 7):
            week = task.season_length
            yield Terms(
                component_of(name),
                hats(rows.periods % week / week, week).multiply(column[:, None]).tocsr(),
            )


def _scaled(values: Array, scale: int, floor: float) -> Array:
    values = np.nan_to_num(values)
    if scale == _LOGARITHM:
        return np.log(np.maximum(values, floor * 1e-4))
    return np.log1p(np.maximum(values, 0) / floor) if scale == _AMOUNT else values


def _usual(batch: Batch, column: Array, used: Array) -> Array:
    return batch.reduce(np.add, column * used) / np.maximum(batch.reduce(np.add, used), 1)
