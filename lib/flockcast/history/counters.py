"""A history that never falls, such as a meter's readings, is forecast through its increments."""

from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch
from flockcast.history.cleaning import fill_gaps
from flockcast.task import Task

# Three years of months. Fewer steps without a fall are common in a series that merely grows.
_FEWEST_STEPS = 35
_LEAST_RISING = 0.1  # A series that rises in a smaller share of its steps is a level, like a price.


def as_increments(batch: Batch, task: Task) -> tuple[Batch, Array]:
    """Replace the prepared values of each counter, and those held out, by their increments.

    Also return [n] each counter's reading at the end of its history, and NaN for the other series.
    """
    readings, seen = np.full(len(batch), np.nan), np.flatnonzero(batch.observed)
    owners, changes = batch.owners[seen], np.diff(batch.values[seen], prepend=0)
    changes[np.diff(owners, prepend=-1) > 0] = 0
    never_falls = np.bincount(owners, changes < 0, len(batch)) == 0
    if not never_falls.any():
        return batch, readings
    is_step = batch.observed & np.roll(batch.observed, 1) & (batch.positions > 0)
    increments, steps = np.diff(batch.values, prepend=0), batch.reduce(np.add, is_step)
    rises = batch.reduce(np.add, is_step & (increments > 0))
    rows = np.flatnonzero(never_falls & (steps >= _FEWEST_STEPS) & (rises >= _LEAST_RISING * steps))
    if not len(rows):
        return batch, readings
    places = ranges(batch.offsets[rows], batch.lengths[rows])
    counters = fill_gaps(
        replace(batch.take(rows), values=increments[places], observed=is_step[places]), task
    )
    gaps = batch.trailing(~batch.observed)[rows]
    unread = counters.positions >= (counters.lengths - gaps)[counters.owners]
    readings[rows] = batch.values[batch.offsets[rows + 1] - 1 - gaps] + counters.reduce(
        np.add, counters.values * unread
    )
    values, observed, actual = batch.values.copy(), batch.observed.copy(), batch.actual.copy()
    values[places], observed[places] = counters.values, counters.observed
    actual[rows] = np.diff(actual[rows], prepend=readings[rows, None])
    notes = [
        "counter: it never falls, so its increments are forecast, and its anomalies are theirs"
    ] * len(rows)
    return replace(batch, values=values, observed=observed, actual=actual).noted(
        rows, notes
    ), readings
