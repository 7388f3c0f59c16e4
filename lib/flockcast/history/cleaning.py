"""Make packed series ready for models. Everything here looks at the given history only."""

from dataclasses import replace

import numpy as np

from flockcast.calendars.calendar import period_length
from flockcast.core.arrays import Array
from flockcast.core.batch import BY_VALUE, Batch
from flockcast.features.extraction import extract_features
from flockcast.history.demand import as_demand
from flockcast.history.zeros import is_no_pause
from flockcast.task import Task

# Syntetos and Boylan's cut-off: on average more than 1.32 periods between demands.
_INTERMITTENT_INTERVAL = 1.32
_RETURNED = 0.1  # Returns beyond this share of the sales are a part of the series.
_FEWEST_VALUES = 3  # Fewer show neither a level nor its noise.
# A living series' last row may be late by so many periods, or by so many days if that is longer.
_REPORTING_DELAY, _REPORTING_DAYS = 2, 7
# A last gap must be this many times any earlier one, or it may be another pause.
_ENDING_GAP_RATIO = 2
_RECENT_PERIODS = 1000  # Older values do not say whether a long series is intermittent now.


def prepare(batch: Batch, task: Task) -> Batch:
    """Drop what precedes each series' launch, fill its gaps and compute its features."""
    batch = cleaned(batch, task)
    return replace(batch, features=extract_features(batch, task))


def cleaned(batch: Batch, task: Task) -> Batch:
    """Return each series' demand since its launch, without gaps."""
    batch = _without_ignored(batch, task)
    batch = as_demand(batch, task)
    batch = _drop_leading_gaps(batch)
    batch = _without_returns(batch)
    batch = _drop_before_launch(batch)
    return fill_gaps(batch, task)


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
    return batch.cut(batch.lengths - batch.trailing(task.ignores(batch.periods)), task.horizon)


def has_ended(batch: Batch, task: Task) -> Array:
    """Return [n] true for a hierarchy's series whose last gap is too long for a pause or a late report."""
    if not task.aggregates:
        return np.zeros(len(batch), bool)
    batch = before_ignored_end(batch, task)
    batch = replace(batch, observed=batch.observed | (batch.in_stock == 0))
    last_gaps = batch.trailing(~batch.observed)
    earlier_gaps = _longest_earlier_gaps(batch, last_gaps, task)
    delay = max(_REPORTING_DELAY, round(_REPORTING_DAYS / period_length(task.calendar)))
    if len(task.seasons) > 1:  # Without dates, the shortest season stands for the week.
        delay = max(delay, task.season_length)
    return (last_gaps > _ENDING_GAP_RATIO * earlier_gaps) & (last_gaps > delay)


def _longest_earlier_gaps(batch: Batch, last_gaps: Array, task: Task) -> Array:
    """Return [n] the longest gap before the one that a series ends with. Ignored periods are no gap."""
    positions = np.arange(len(batch.values))
    present = batch.observed | task.ignores(batch.periods)
    since_present = positions - np.maximum.accumulate(np.where(present, positions, 0))
    before_last_gap = positions < (batch.offsets[1:] - last_gaps)[batch.owners]
    return batch.reduce(np.maximum, since_present * before_last_gap)


def _without_returns(batch: Batch) -> Batch:
    """Set rare negative values of sparse demand to 0, so that it is not taken to cross zero."""
    returned, sold = batch.values < 0, batch.values > 0
    if not returned.any():
        return batch
    return_counts, sale_counts = batch.reduce(np.add, returned), batch.reduce(np.add, sold)
    units_returned = batch.reduce(np.add, np.where(returned, -batch.values, 0))
    units_sold = batch.reduce(np.add, np.where(sold, batch.values, 0))
    value_counts = batch.reduce(np.add, batch.observed)
    sparse = value_counts > _INTERMITTENT_INTERVAL * (return_counts + sale_counts)
    # However few the sales are, one of the usual size may come back, if others remain.
    allowed = np.maximum(_RETURNED * units_sold, units_sold / np.maximum(sale_counts, 1))
    repaired = sparse & (units_returned <= allowed) & (units_returned < units_sold)
    noted = batch.noted_counts(
        return_counts * repaired, "returns: {} negative values taken as zero"
    )
    return replace(noted, values=np.where(returned & repaired[batch.owners], 0.0, batch.values))


def is_intermittent(batch: Batch) -> Array:
    """Return [n] true for non-negative series whose recent values are often zero."""
    recent = batch.bare.tail(_RECENT_PERIODS)
    demands = recent.reduce(np.add, recent.values != 0)
    return (recent.lengths > _INTERMITTENT_INTERVAL * demands) & (recent.reduce(np.minimum) >= 0)


def is_modelled(batch: Batch) -> Array:
    """Return [n] true for the series that members run on. The others get a flat forecast."""
    varies = batch.reduce(np.maximum) > batch.reduce(np.minimum)
    return varies & (batch.reduce(np.add, batch.observed) >= _FEWEST_VALUES)


def _drop_leading_gaps(batch: Batch) -> Batch:
    if batch.observed.all():
        return batch
    counts = batch.leading(~batch.observed)
    missing = batch.leading(~batch.observed & (batch.in_stock > 0))
    noted = batch.noted_counts(missing, "missing at the start: {} values left out")
    return noted.tail(batch.lengths - counts)


def _drop_before_launch(batch: Batch) -> Batch:
    """Drop leading zeros if, at the later rate of zeros, so many in a row are no coincidence."""
    zero = batch.values == 0
    if not zero.any():
        return batch
    counts = batch.leading(zero)
    counts *= is_no_pause(counts, batch.reduce(np.add, zero), batch.lengths)
    counts *= batch.reduce(np.add, batch.observed & ~zero) > 0  # Otherwise nothing was launched.
    noted = batch.noted_counts(counts, "zeros before launch: {} left out")
    return noted.tail(batch.lengths - counts)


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
    for _ in range(3):
        level = centred_mean(np.interp(time, seen, given - seasonal[seen]), length)
        sums = np.bincount(seen % length, given - level[seen], length)
        seasonal = (sums / counts)[time % length]
    return seasonal


def centred_mean(values: Array, width: int) -> Array:
    """Return the mean of the `width` values around each. At either end, the window stays inside."""
    sums = np.concatenate([[0], np.cumsum(values)])
    first = np.clip(np.arange(len(values)) - width // 2, 0, len(values) - width)
    return (sums[first + width] - sums[first]) / width


def on_local_clock(batch: Batch, task: Task) -> tuple[Batch, Array | None]:
    """Return the series as if the clocks had always stood as they do at their ends.

    Also return for each of the [n, horizon] steps which step of that batch it is, or None if the clocks never changed.
    """
    if not (len(batch) and task.has_local_clock):
        return batch, None
    periods, ahead, steps = (
        batch.periods,
        batch.ends[:, None] + np.arange(task.horizon),
        np.arange(task.horizon),
    )
    last = task.local(batch.ends - 1) - (batch.ends - 1)
    lags = task.local(periods) - periods - last[batch.owners]
    leads = task.local(ahead.ravel()).reshape(ahead.shape) - ahead - last[:, None]
    changed = {"starts": batch.starts + last}
    if lags.any():
        places = np.clip(
            np.arange(len(lags)) - lags,
            batch.offsets[batch.owners],
            batch.offsets[batch.owners + 1] - 1,
        )
        changed |= {
            name: values[places] for name in BY_VALUE if (values := getattr(batch, name)).size
        }
    if batch.future.size:
        changed["future"] = np.take_along_axis(
            batch.future, np.clip(steps - leads, 0, steps[-1])[:, :, None], axis=1
        )
    # An hour that the change pushes out of the horizon is as it was a season earlier.
    own = (
        steps
        + leads
        - task.season_length * (steps + leads > steps[-1]) * (task.horizon >= task.season_length)
    )
    return replace(batch, **changed), np.clip(own, 0, steps[-1]) if leads.any() else None
