"""Fill missing values, so that models can read past them."""

from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.task import Task

_SEASONAL_ROUNDS = 3  # A long gap bends the first estimate of the level. Each round straightens it.


def trailing_gaps(batch: Batch) -> Array:
    """Return [n] periods since the last observed value."""
    positions = np.arange(len(batch.values)) - batch.offsets[batch.owners] + 1
    return batch.lengths - batch.reduce(np.maximum, positions * batch.observed).astype(np.int64)


def fill_gaps(batch: Batch, task: Task) -> Batch:
    """Interpolate the missing values, except those out of stock, which hold their expected demand."""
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
    """Fill one series: interpolate its seasonally adjusted values linearly, then add the season back."""
    time, seen = np.arange(len(values)), np.flatnonzero(observed)
    given = values[seen]
    seasonal = _seasonal_component(time, seen, given, task)
    filled = np.interp(time, seen, given - seasonal[seen]) + seasonal
    if given.min() >= 0:
        filled = np.maximum(filled, 0)
    return np.where(observed, values, filled)


def _seasonal_component(time: Array, seen: Array, given: Array, task: Task) -> Array:
    """Return [time] the longest additive season of the values `given` at `seen`, or zeros.

    A season of a whole number of periods is preferred.
    """
    seasonal, seasons = np.zeros(len(time)), task.seasons_within(len(seen))
    if not seasons:
        return seasonal
    whole = [season for season in seasons if season == round(season)]
    length = round((whole or seasons)[-1])
    counts = np.maximum(np.bincount(seen % length, minlength=length), 1)
    for _ in range(_SEASONAL_ROUNDS):
        level = centred_mean(np.interp(time, seen, given - seasonal[seen]), length)
        sums = np.bincount(seen % length, given - level[seen], length)
        seasonal = (sums / counts)[time % length]
    return seasonal


def centred_mean(values: Array, width: int) -> Array:
    """Return the mean of the `width` values around each. At either end, the window stays inside."""
    sums = np.concatenate([[0], np.cumsum(values)])
    first = np.clip(np.arange(len(values)) - width // 2, 0, len(values) - width)
    return (sums[first + width] - sums[first]) / width
