"""What is left of a history without its seasons and events, and how much of that is noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flockcast.core.arrays import Array, offsets_of
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled, helper
from flockcast.preparation.scale import Scale
from flockcast.task import Task

_FEWEST_VALUES = 10  # Fewer do not show what is usual.
_LEAST_NOISE = 0.005
# For normal noise, in standard deviations: the median change, and the 90th percentile of a miss.
_MEDIAN_CHANGE, _LARGE_MISS = 0.954, 1.645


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
    regression_noise: Array
    """[n]"""

    @cached_property
    def owners(self) -> Array:
        return self.batch.owners[self.used]

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.owners, minlength=len(self.batch))

    @cached_property
    def offsets(self) -> Array:
        return offsets_of(self.counts)

    @property
    def judged(self) -> Array:
        return (self.counts >= _FEWEST_VALUES)[self.owners]

    @property
    def reach(self) -> int:
        """How many values on either side make a level."""
        season = self.task.season_length
        return 14 if season in (5, 6, 7, 24, 48) else 6 if season > 24 else 4

    @cached_property
    def level(self) -> Array:
        return _running_median(self.values, self.offsets, self.reach)

    @cached_property
    def expected_units(self) -> Array:
        return self.scale.restore(self.level + self.explained, self.owners)

    @cached_property
    def steady_noise(self) -> Array:
        """[n] a standard deviation that no shift inflates."""
        changes, misses = np.diff(self.values, prepend=0), self.values - self.level
        estimates = [
            quantile_by(np.abs(changes), self.offsets, 0.5) / _MEDIAN_CHANGE,
            quantile_by(np.abs(misses), self.offsets, 0.9) / _LARGE_MISS,
        ]
        return np.maximum(np.max(estimates, axis=0), _LEAST_NOISE)

    @cached_property
    def noise(self) -> Array:
        """[n] Seasons fit some of the noise, which the regression's own estimate allows for."""
        return np.maximum(self.steady_noise, self.regression_noise)

    @cached_property
    def spread(self) -> Array:
        """Each value's standard deviation. In logs, small values vary more."""
        sizes = self.scale.sizes[self.owners] / np.maximum(self.expected_units, 1e-300)
        relative = np.sqrt(np.clip(sizes, 1, 100))
        return self.noise[self.owners] * np.where(self.scale.logged[self.owners], relative, 1)

    def least_step(self, deviations: float) -> Array:
        """Return the smallest step that counts. A shift inflates the regression's noise, so that is capped."""
        capped = np.minimum(1.3 * self.steady_noise / self.noise, 1)[self.owners]
        counted = self.judged & ~self.scale.sparse[self.owners]
        return np.where(counted, deviations * self.spread * capped, np.inf)


def quantile_by(values: Array, offsets: Array, share: float) -> Array:
    """Return [n] a quantile of each run of non-negative values, to single precision. 0 if it is empty."""
    counts = np.diff(offsets)
    bits = np.minimum(values, 1e38).astype(np.float32).view(np.int32)
    ordered = np.append(np.sort(np.repeat(np.arange(len(counts)) << 32, counts) | bits), 0)
    chosen = ordered[np.where(counts > 0, offsets[:-1] + (share * (counts - 1)).astype(int), -1)]
    return chosen.astype(np.int32).view(np.float32).astype(float)


@helper
def median_between(values: Array, first: int, end: int, ordered: Array) -> float:
    for count in range(end - first):
        value, place = values[first + count], count
        while place and ordered[place - 1] > value:
            ordered[place] = ordered[place - 1]
            place -= 1
        ordered[place] = value
    return float(ordered[(end - first - 1) // 2] + ordered[(end - first) // 2]) / 2


@compiled
def _running_median(values: Array, offsets: Array, reach: int) -> Array:
    out, ordered = np.zeros(len(values)), np.zeros(2 * reach + 1)
    for one in range(len(offsets) - 1):
        count, first, end = 0, offsets[one], offsets[one + 1]
        for at in range(first - reach, end):
            if at - reach > first:
                place = 0
                while place < count - 1 and ordered[place] != values[at - reach - 1]:
                    place += 1
                count -= 1
                for later in range(place, count):
                    ordered[later] = ordered[later + 1]
            if at + reach < end:
                place = count
                while place and ordered[place - 1] > values[at + reach]:
                    ordered[place] = ordered[place - 1]
                    place -= 1
                ordered[place] = values[at + reach]
                count += 1
            if at >= first:
                out[at] = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    return out
