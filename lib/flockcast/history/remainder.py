"""The scale on which a series' effects add up, what is left without them, and how much of that is noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flockcast.core.arrays import Array, offsets_of
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled, helper
from flockcast.task import Task

_MOST_ZEROS = 0.2  # With more, the logarithm would follow the offset and not the sales.
_MOST_NEGATIVE = 0.05  # Fewer are returns. More make a series that crosses zero.
# The offset keeps the logarithm of 0 finite. It grows with the share of zeros, so that they are no outliers.
_OFFSET_WITHOUT_ZEROS, _OFFSET_WITH_ZEROS, _OFFSET_PER_ZERO_SHARE = 0.001, 0.02, 2


@dataclass(frozen=True)
class Scale:
    """Most series are modelled in logs. Sparse ones, and those that cross zero, in units of their size."""

    logged: Array
    """[n] true for the series that are modelled in logs."""
    sparse: Array
    """[n] true for those with too many zeros for logs, and few negative values."""
    sizes: Array
    """[n] the mean absolute value, or 1 where that is 0."""
    offsets: Array
    """[n] what is added before the logarithm, in units of the size."""

    @classmethod
    def of(cls, batch: Batch, used: Array, sees_runs: bool = True) -> "Scale":
        """Choose each series' scale from its values that [N] `used` marks.

        Returns come singly, so with `sees_runs` three negative values in a row make a series that crosses zero.
        """
        count = np.maximum(batch.reduce(np.add, used), 1)
        sizes = batch.reduce(np.add, np.abs(batch.values) * used / count[batch.owners])
        sizes = np.where(sizes > 0, sizes, 1.0)
        zeros = batch.reduce(np.add, used & (batch.values == 0)) / count
        negative = batch.reduce(np.add, used & (batch.values < 0)) / count
        not_positive, rarely_negative = zeros + negative, negative < _MOST_NEGATIVE
        if sees_runs and negative.any():
            below = used & (batch.values < 0)
            rarely_negative &= (
                batch.reduce(
                    np.add, below & np.roll(below, 1) & np.roll(below, 2) & (batch.positions > 1)
                )
                == 0
            )
        logged = (not_positive < _MOST_ZEROS) & rarely_negative
        least_offsets = np.where(not_positive > 0, _OFFSET_WITH_ZEROS, _OFFSET_WITHOUT_ZEROS)
        return cls(
            logged=logged,
            sparse=~logged & rarely_negative,
            sizes=sizes,
            offsets=least_offsets + _OFFSET_PER_ZERO_SHARE * not_positive,
        )

    def apply(self, values: Array, owners: Array) -> Array:
        """Return the values on the scales of their `owners`, the series that they belong to."""
        scaled = values / self.sizes[owners]
        return np.where(
            self.logged[owners], np.log(np.maximum(scaled, 0) + self.offsets[owners]), scaled
        )

    def restore(self, scaled: Array, owners: Array) -> Array:
        """Undo `apply`."""
        unlogged = np.maximum(np.exp(np.minimum(scaled, 30)) - self.offsets[owners], 0)
        return np.where(self.logged[owners], unlogged, scaled) * self.sizes[owners]


_FEWEST_VALUES = 10  # Fewer do not show what is usual.
_LEAST_NOISE = 0.005  # Half a percent. In a series without noise, any wobble would be an anomaly.
# For normal noise, in standard deviations: the median change, and the 90th percentile of a residual.
_MEDIAN_CHANGE, _LARGE_RESIDUAL = 0.954, 1.645
_MOST_VARIANCE_RATIO = 100  # An expected value near 0 would otherwise have a spread without limit.
# Where the regression's noise exceeds the steady noise by more, a shift may be why.
_MOST_INFLATION = 1.3


@dataclass(frozen=True)
class Remainder:
    """Arrays have an entry per used value, on the regression's scale, unless marked [n]."""

    batch: Batch
    task: Task
    scale: Scale
    used: Array
    """The places in the batch of the values that were observed while the series was open."""
    explained: Array
    """All that the regression accounts for, except the level."""
    values: Array
    """The scaled values less `explained`: the level and the noise."""
    regression_noise: Array
    """[n] the standard deviation of the regression's residuals."""

    @cached_property
    def owners(self) -> Array:
        return self.batch.owners[self.used]

    @cached_property
    def counts(self) -> Array:
        """[n] the number of used values."""
        return np.bincount(self.owners, minlength=len(self.batch))

    @cached_property
    def offsets(self) -> Array:
        """[n + 1] where each series' used values begin."""
        return offsets_of(self.counts)

    @property
    def judged(self) -> Array:
        """True for the values of series that are long enough to be judged."""
        return (self.counts >= _FEWEST_VALUES)[self.owners]

    @property
    def reach(self) -> int:
        return self.task.reach

    @cached_property
    def level(self) -> Array:
        return _running_median(self.values, self.offsets, self.reach)

    @cached_property
    def expected_units(self) -> Array:
        """What each value was expected to be, in the target's units."""
        return self.scale.restore(self.level + self.explained, self.owners)

    @cached_property
    def steady_noise(self) -> Array:
        """[n] a standard deviation that no shift inflates."""
        changes, residuals = np.diff(self.values, prepend=0), self.values - self.level
        estimates = [
            quantile_by(np.abs(changes), self.offsets, 0.5) / _MEDIAN_CHANGE,
            quantile_by(np.abs(residuals), self.offsets, 0.9) / _LARGE_RESIDUAL,
        ]
        return np.maximum(np.max(estimates, axis=0), _LEAST_NOISE)

    @cached_property
    def noise(self) -> Array:
        """[n] the larger of two estimates. Only the regression's allows for the noise that seasons have fitted."""
        return np.maximum(self.steady_noise, self.regression_noise)

    @cached_property
    def spread(self) -> Array:
        """Each value's standard deviation. In logs, small values vary more."""
        variance_ratio = self.scale.sizes[self.owners] / np.maximum(self.expected_units, 1e-300)
        relative = np.sqrt(np.clip(variance_ratio, 1, _MOST_VARIANCE_RATIO))
        return self.noise[self.owners] * np.where(self.scale.logged[self.owners], relative, 1)

    def least_step(self, deviations: float) -> Array:
        """Return at each value the smallest change of level that counts. In short or sparse series none does."""
        capped = np.minimum(_MOST_INFLATION * self.steady_noise / self.noise, 1)[self.owners]
        counted = self.judged & ~self.scale.sparse[self.owners]
        return np.where(counted, deviations * self.spread * capped, np.inf)


def quantile_by(values: Array, offsets: Array, share: float) -> Array:
    """Return [n] a quantile of each series' non-negative values, to single precision. 0 if it has none."""
    counts = np.diff(offsets)
    # Non-negative floats sort as their bits do. With the series in the upper bits, one sort orders them all.
    bits = np.minimum(values, 1e38).astype(np.float32).view(np.int32)
    ordered = np.append(np.sort(np.repeat(np.arange(len(counts)) << 32, counts) | bits), 0)
    chosen = ordered[np.where(counts > 0, offsets[:-1] + (share * (counts - 1)).astype(int), -1)]
    return chosen.astype(np.int32).view(np.float32).astype(float)


@helper
def median_between(values: Array, first: int, end: int, buffer: Array) -> float:
    """Return the median of `values[first:end]`, which are sorted into `buffer`."""
    for count in range(end - first):
        value, place = values[first + count], count
        while place and buffer[place - 1] > value:
            buffer[place] = buffer[place - 1]
            place -= 1
        buffer[place] = value
    return float(buffer[(end - first - 1) // 2] + buffer[(end - first) // 2]) / 2


@compiled
def _running_median(values: Array, offsets: Array, reach: int) -> Array:
    """Return for each value the median of itself and up to `reach` values of its series on either side."""
    medians, window = np.zeros(len(values)), np.zeros(2 * reach + 1)
    for series in range(len(offsets) - 1):
        # The first `count` entries of the window are its values, in ascending order.
        count, first, end = 0, offsets[series], offsets[series + 1]
        for centre in range(first - reach, end):
            if centre - reach > first:  # The oldest value leaves.
                place = 0
                while place < count - 1 and window[place] != values[centre - reach - 1]:
                    place += 1
                count -= 1
                for later in range(place, count):
                    window[later] = window[later + 1]
            if centre + reach < end:  # The next value enters.
                place = count
                while place and window[place - 1] > values[centre + reach]:
                    window[place] = window[place - 1]
                    place -= 1
                window[place] = values[centre + reach]
                count += 1
            if centre >= first:
                medians[centre] = (window[(count - 1) // 2] + window[count // 2]) / 2
    return medians
