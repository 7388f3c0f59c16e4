"""Fill missing values, so that models can read past them."""

from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.task import Task


def trailing_gaps(batch: Batch) -> Array:
    """Return [n] periods since the last observed value."""
    counted = np.arange(len(batch.values)) - batch.offsets[batch.owners] + 1
    return batch.lengths - batch.reduce(np.maximum, counted * batch.observed).astype(np.int64)


def fill_gaps(batch: Batch, task: Task) -> Batch:
    """Periods out of stock hold their expected demand already."""
    known, values = batch.observed | (batch.in_stock == 0), batch.values.copy()
    for row in np.flatnonzero(batch.reduce(np.add, ~known)):
        span = batch.span(row)
        values[span] = _interpolate(values[span], known[span], task)
    missing = batch.reduce(
        np.add, ~known & ~task.ignores(batch.periods) if task.ignored else ~known
    )
    noted = batch.noted_counts(missing, "missing values: {} filled by interpolation")
    return replace(noted, values=values)


def _interpolate(values: Array, observed: Array, task: Task) -> Array:
    """Draw lines through the seasonally adjusted values, then put the season back."""
    time, seen = np.arange(len(values)), np.flatnonzero(observed)
    given = values[seen]
    seasonal = np.zeros(len(values))
    if seasons := task.seasons_within(len(seen)):
        whole = [season for season in seasons if season == round(season)]
        length = round((whole or seasons)[-1])
        level = centred_mean(np.interp(time, seen, given), length)
        for _ in range(3):  # A long gap bends the first level; each round straightens it.
            sums = np.bincount(seen % length, given - level[seen], length)
            counts = np.maximum(np.bincount(seen % length, minlength=length), 1)
            seasonal = (sums / counts)[time % length]
            level = centred_mean(np.interp(time, seen, given - seasonal[seen]), length)
    filled = np.interp(time, seen, given - seasonal[seen]) + seasonal
    if given.min() >= 0:
        filled = np.maximum(filled, 0)
    return np.where(observed, values, filled)


def centred_mean(values: Array, width: int) -> Array:
    sums = np.concatenate([[0], np.cumsum(values)])
    first = np.clip(np.arange(len(values)) - width // 2, 0, len(values) - width)
    return (sums[first + width] - sums[first]) / width
