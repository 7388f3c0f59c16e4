"""Make packed series ready for models. Everything here looks at the given history only."""

from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.features.extraction import extract_features
from flockcast.preparation.gaps import fill_gaps
from flockcast.task import Task

# Syntetos and Boylan's cut-off: on average more than 1.32 periods between demands.
_INTERMITTENT_INTERVAL = 1.32
_LAUNCH_CHANCE = 0.001


def prepare(batch: Batch, task: Task) -> Batch:
    """Drop what precedes each series' launch, fill its gaps and compute its features."""
    batch = fill_gaps(_drop_before_launch(_drop_leading_gaps(batch)), task)
    return replace(batch, features=extract_features(batch, task))


def is_intermittent(batch: Batch) -> Array:
    """Mark non-negative series whose recent values are often zero."""
    recent = batch.tail(1000)
    demands = recent.reduce(np.add, recent.values != 0)
    return (recent.lengths > _INTERMITTENT_INTERVAL * demands) & (recent.reduce(np.minimum) >= 0)


def is_modelled(batch: Batch) -> Array:
    """Mark series that members run on. The others get a flat forecast."""
    varies = batch.reduce(np.maximum) > batch.reduce(np.minimum)
    return varies & (batch.reduce(np.add, batch.observed) >= 3)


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
