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
_MOST_WITH_NEIGHBOURS = 12
_REACH = 6.0  # No effect is extrapolated beyond this many spreads from the usual value.


def plan_known(batch: Batch, task: Task, used: Array, without: frozenset[int]) -> Parameters:
    """Choose each column's scale from its values in the `used` periods and in the future."""
    names, scales, spreads, floors = task.known_names_of(batch), [], [], []
    for at, name in enumerate(names):
        past = np.nan_to_num(batch.known[used, at])
        values = np.concatenate([past, np.nan_to_num(batch.future[:, :, at]).ravel()])
        sisters = [other for other, same in enumerate(names) if same == name]
        scale, positive = _NUMBER, past[past > 0]
        if not len(past) or np.ptp(past) == 0 or at in without:
            scale = _UNUSED
        elif len(sisters) > 1 and name:  # The commonest category is the usual state.
            scale = (
                _UNUSED if at == sisters[batch.known[:, sisters].sum(axis=0).argmax()] else _SWITCH
            )
        elif (past.min() > 0 and np.median(past) > 2 * past.std()) or (
            past.min() > 0 and values.min() > 0
        ):
            scale = _LOGARITHM
        elif past.min() == 0 and (past == 0).mean() > 0.2:
            scale = _SWITCH if positive.max() < 8 * np.median(positive) else _AMOUNT
        floor = np.median(positive) if len(positive) else 1.0
        spread = floor if scale == _SWITCH else 1.0
        if scale in (_LOGARITHM, _NUMBER):
            column = _scaled(batch.known[:, at], scale, floor)
            spread = 2 * (column - _usual(batch, column, used)[batch.owners])[used].std()
        scales.append(scale if spread > 1e-9 * (scale != _NUMBER or floor) else _UNUSED)
        spreads.append(spread)
        floors.append(floor)
    return {
        "scales": np.array(scales, int),
        "spreads": np.array(spreads),
        "floors": np.array(floors),
    }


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
