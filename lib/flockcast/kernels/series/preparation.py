"""Make packed series ready for models. Everything here looks at the given history only."""

from dataclasses import replace

import numpy as np

from flockcast.kernels.arrays import Array
from flockcast.kernels.batch import Batch
from flockcast.kernels.features.table import describe
from flockcast.kernels.task import Task

# Syntetos and Boylan's cut-off: on average more than 1.32 periods between demands.
_INTERMITTENT_INTERVAL = 1.32
_LAUNCH_CHANCE = 0.001


def prepare(batch: Batch, task: Task) -> Batch:
    """Drop what precedes each series' launch, fill its gaps and compute its features."""
    batch = _fill_gaps(_drop_before_launch(_drop_leading_gaps(batch)), task)
    return replace(batch, features=describe(batch, task))


def is_intermittent(batch: Batch) -> Array:
    """Mark non-negative series whose recent values are often zero."""
    recent = batch.tail(1000)
    demands = recent.reduce(np.add, recent.values != 0)
    return (recent.lengths > _INTERMITTENT_INTERVAL * demands) & (recent.reduce(np.minimum) >= 0)


def is_modelled(batch: Batch) -> Array:
    """Mark series that members run on. The others get a flat forecast."""
    varies = batch.reduce(np.maximum) > batch.reduce(np.minimum)
    return varies & (batch.reduce(np.add, batch.observed) >= 3)


def trailing_gaps(batch: Batch) -> Array:
    """Return [n] periods since the last observed value."""
    counted = np.arange(len(batch.values)) - batch.offsets[batch.owners] + 1
    return batch.lengths - batch.reduce(np.maximum, counted * batch.observed).astype(np.int64)


def _leading(batch: Batch, marked: Array) -> Array:
    """Return [n] how many marked values each series begins with."""
    left = batch.offsets[batch.owners + 1] - np.arange(len(marked))
    return batch.lengths - batch.reduce(np.maximum, left * ~marked).astype(np.int64)


def _drop(batch: Batch, counts: Array, text: str) -> Batch:
    rows = np.flatnonzero(counts)
    noted = batch.noted(rows, [text.format(count) for count in counts[rows]])
    return noted.tail(batch.lengths - counts)


def _drop_leading_gaps(batch: Batch) -> Batch:
    if batch.observed.all():
        return batch
    counts = _leading(batch, ~batch.observed)
    return _drop(batch, counts, "missing at the start: {} values left out")


def _drop_before_launch(batch: Batch) -> Batch:
    """Drop leading zeros if, at the later rate of zeros, so many in a row are no coincidence."""
    zero = batch.values == 0
    if not zero.any():
        return batch
    run = _leading(batch, zero)
    later, zeros = batch.lengths - run, batch.reduce(np.add, zero) - run
    chance = ((zeros + 1) / (later + 2)) ** run
    launched = (later - zeros >= 3) & (chance < _LAUNCH_CHANCE)
    return _drop(batch, run * launched, "zeros before launch: {} left out")


def _fill_gaps(batch: Batch, task: Task) -> Batch:
    missing = batch.reduce(np.add, ~batch.observed).astype(np.int64)
    rows = np.flatnonzero(missing)
    values = batch.values.copy()
    for row in rows:
        span = batch.span(row)
        values[span] = _interpolate(values[span], batch.observed[span], task)
    texts = [f"missing values: {count} filled by interpolation" for count in missing[rows]]
    return replace(batch.noted(rows, texts), values=values)


def _interpolate(values: Array, observed: Array, task: Task) -> Array:
    """Draw lines through the seasonally adjusted values, then put the season back."""
    time, seen = np.arange(len(values)), np.flatnonzero(observed)
    given = values[seen]
    seasonal = np.zeros(len(values))
    if seasons := task.seasons_within(len(seen)):
        whole = [season for season in seasons if season == round(season)]
        length = round((whole or seasons)[-1])
        level = _centred_mean(np.interp(time, seen, given), length)
        for _ in range(3):  # A long gap bends the first level; each round straightens it.
            sums = np.bincount(seen % length, given - level[seen], length)
            counts = np.maximum(np.bincount(seen % length, minlength=length), 1)
            seasonal = (sums / counts)[time % length]
            level = _centred_mean(np.interp(time, seen, given - seasonal[seen]), length)
    filled = np.interp(time, seen, given - seasonal[seen]) + seasonal
    if given.min() >= 0:
        filled = np.maximum(filled, 0)
    return np.where(observed, values, filled)


def _centred_mean(values: Array, width: int) -> Array:
    sums = np.concatenate([[0], np.cumsum(values)])
    first = np.clip(np.arange(len(values)) - width // 2, 0, len(values) - width)
    return (sums[first + width] - sums[first]) / width
