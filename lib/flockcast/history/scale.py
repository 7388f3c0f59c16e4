"""The scale on which a series' effects add up."""

from dataclasses import dataclass

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch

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
    def of(cls, batch: Batch, used: Array) -> "Scale":
        """Choose each series' scale from its values that [N] `used` marks."""
        count = np.maximum(batch.reduce(np.add, used), 1)
        sizes = batch.reduce(np.add, np.abs(batch.values) * used / count[batch.owners])
        sizes = np.where(sizes > 0, sizes, 1.0)
        zeros = batch.reduce(np.add, used & (batch.values == 0)) / count
        negative = batch.reduce(np.add, used & (batch.values < 0)) / count
        not_positive, rarely_negative = zeros + negative, negative < _MOST_NEGATIVE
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
