"""The scale on which a series' effects add up."""

from dataclasses import dataclass

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch

_MOST_ZEROS = 0.2  # With more, the logarithm would follow the offset and not the sales.
_MOST_NEGATIVE = 0.05  # Fewer are returns. More make a series that crosses zero.


@dataclass(frozen=True)
class Scale:
    """Most series are modelled in logs. Sparse ones, and those that cross zero, in units of their size."""

    logged: Array
    sparse: Array
    sizes: Array
    offsets: Array
    """[n] what is added before the logarithm, in units of the size."""

    @classmethod
    def of(cls, batch: Batch, used: Array) -> "Scale":
        count = np.maximum(batch.reduce(np.add, used), 1)
        sizes = batch.reduce(np.add, np.abs(batch.values) * used / count[batch.owners])
        sizes = np.where(sizes > 0, sizes, 1.0)
        zeros, negative = (
            batch.reduce(np.add, used & one) / count
            for one in (batch.values == 0, batch.values < 0)
        )
        logged = (zeros + negative < _MOST_ZEROS) & (negative < _MOST_NEGATIVE)
        return cls(
            logged,
            ~logged & (negative < _MOST_NEGATIVE),
            sizes,
            np.where(zeros + negative > 0, 0.02, 0.001) + 2 * (zeros + negative),
        )

    def apply(self, values: Array, owners: Array) -> Array:
        scaled = values / self.sizes[owners]
        return np.where(
            self.logged[owners], np.log(np.maximum(scaled, 0) + self.offsets[owners]), scaled
        )

    def restore(self, scaled: Array, owners: Array) -> Array:
        unlogged = np.maximum(np.exp(np.minimum(scaled, 30)) - self.offsets[owners], 0)
        return np.where(self.logged[owners], unlogged, scaled) * self.sizes[owners]
