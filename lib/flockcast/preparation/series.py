"""Make packed series ready for models. Everything here looks at the given history only."""

from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.features.extraction import extract_features
from flockcast.preparation.demand import as_demand
from flockcast.preparation.gaps import fill_gaps, trailing_gaps
from flockcast.task import Task

# Syntetos and Boylan's cut-off: on average more than 1.32 periods between demands.
_INTERMITTENT_INTERVAL = 1.32
_LAUNCH_CHANCE = 0.001  # Zeros at either end that are less likely than this are no pause.
_RETURNED = 0.1  # Returns beyond this share of the sales are a part of the series.
_FEWEST_VALUES = 3  # Fewer show neither a level nor its noise.
_REPORTING_DELAY = (
    2  # Periods by which a living series' last row may be late; in daily data, a week.
)


def prepare(batch: Batch, task: Task) -> Batch:
    """Drop what precedes each series' launch, fill its gaps and compute its features."""
    batch = cleaned(batch, task)
    return replace(batch, features=extract_features(batch, task))


def cleaned(batch: Batch, task: Task) -> Batch:
    batch = _drop_leading_gaps(as_demand(_without_ignored(batch, task), task))
    return fill_gaps(_drop_before_launch(_without_returns(batch)), task)


def _without_ignored(batch: Batch, task: Task) -> Batch:
    if not task.ignored:
        return batch
    ignored = task.ignores(batch.periods)
    counts = batch.reduce(np.add, ignored & batch.observed)
    noted = batch.noted_counts(counts, "ignored: {} values, as --ignore asks")
    return replace(
        noted, values=np.where(ignored, np.nan, batch.values), observed=batch.observed & ~ignored
    )


def before_ignored_end(batch: Batch, task: Task) -> Batch:
    """Cut off the ignored periods that a series ends with."""
    if not task.ignored:
        return batch
    counted = np.arange(len(batch.values)) - batch.offsets[batch.owners] + 1
    return batch.cut(
        batch.reduce(np.maximum, counted * ~task.ignores(batch.periods)).astype(np.int64),
        task.horizon,
    )


def has_ended(batch: Batch, task: Task) -> Array:
    """In a hierarchy, mark series whose last gap is longer than any before, and than a report's delay."""
    if not task.aggregates:
        return np.zeros(len(batch), bool)
    batch = before_ignored_end(batch, task)
    batch = replace(batch, observed=batch.observed | (batch.in_stock == 0))
    positions = np.arange(len(batch.values))
    since = positions - np.maximum.accumulate(
        np.where(batch.observed | task.ignores(batch.periods), positions, 0)
    )
    gaps = trailing_gaps(batch)
    earlier = batch.reduce(
        np.maximum, since * (positions < (batch.offsets[1:] - gaps)[batch.owners])
    )
    daily = len(task.seasons) > 1
    return (gaps > 2 * earlier) & (gaps > (task.season_length if daily else _REPORTING_DELAY))


def has_stopped(batch: Batch) -> Array:
    """Return [n] how many zeros each series ends with, if so many are no coincidence."""
    zero = batch.values == 0
    counted = np.arange(len(zero)) - batch.offsets[batch.owners] + 1
    return _unlikely(
        batch, zero, batch.lengths - batch.reduce(np.maximum, counted * ~zero).astype(np.int64)
    )


def _without_returns(batch: Batch) -> Batch:
    """A rare return does not make sparse demand a series that crosses zero."""
    returned, sold = batch.values < 0, batch.values > 0
    if not returned.any():
        return batch
    returns, sales = batch.reduce(np.add, returned), batch.reduce(np.add, sold)
    back, gross = (
        batch.reduce(np.add, np.where(one, np.abs(batch.values), 0)) for one in (returned, sold)
    )
    sparse = batch.reduce(np.add, batch.observed) > _INTERMITTENT_INTERVAL * (returns + sales)
    # However few the sales are, one of the usual size may come back, if others remain.
    rare = (back <= np.maximum(_RETURNED * gross, gross / np.maximum(sales, 1))) & (back < gross)
    rows = np.flatnonzero(sparse & rare & (returns > 0))
    values = np.where(returned & (sparse & rare)[batch.owners], 0.0, batch.values)
    notes = [f"returns: {count:.0f} negative values taken as zero" for count in returns[rows]]
    return replace(batch.noted(rows, notes), values=values)


def is_intermittent(batch: Batch) -> Array:
    """Mark non-negative series whose recent values are often zero."""
    recent = batch.bare.tail(1000)
    demands = recent.reduce(np.add, recent.values != 0)
    return (recent.lengths > _INTERMITTENT_INTERVAL * demands) & (recent.reduce(np.minimum) >= 0)


def is_modelled(batch: Batch) -> Array:
    """Mark series that members run on. The others get a flat forecast."""
    varies = batch.reduce(np.maximum) > batch.reduce(np.minimum)
    return varies & (batch.reduce(np.add, batch.observed) >= _FEWEST_VALUES)


def _leading(batch: Batch, marked: Array) -> Array:
    """Return [n] how many marked values each series begins with."""
    left = batch.offsets[batch.owners + 1] - np.arange(len(marked))
    return batch.lengths - batch.reduce(np.maximum, left * ~marked).astype(np.int64)


def _drop(batch: Batch, counts: Array, text: str) -> Batch:
    return batch.noted_counts(counts, text).tail(batch.lengths - counts)


def _drop_leading_gaps(batch: Batch) -> Batch:
    if batch.observed.all():
        return batch
    counts = _leading(batch, ~batch.observed)
    missing = _leading(batch, ~batch.observed & (batch.in_stock > 0))
    noted = batch.noted_counts(missing, "missing at the start: {} values left out")
    return noted.tail(batch.lengths - counts)


def _drop_before_launch(batch: Batch) -> Batch:
    """Drop leading zeros if, at the later rate of zeros, so many in a row are no coincidence."""
    zero = batch.values == 0
    if not zero.any():
        return batch
    return _drop(
        batch, _unlikely(batch, zero, _leading(batch, zero)), "zeros before launch: {} left out"
    )


def _unlikely(batch: Batch, zero: Array, run: Array) -> Array:
    """Return the lengths of the runs of zeros that the other zeros do not explain, or 0."""
    later, zeros = batch.lengths - run, batch.reduce(np.add, zero) - run
    chance = ((zeros + 1) / (later + 2)) ** run
    return run * ((later - zeros >= _FEWEST_VALUES) & (chance < _LAUNCH_CHANCE))
