"""Each series' history and horizon as one run of rows."""

from dataclasses import dataclass

import numpy as np

from flockcast.core.arrays import Array, offsets_of, ranges
from flockcast.core.batch import Batch


@dataclass(frozen=True)
class Timeline:
    offsets: Array
    owners: Array
    periods: Array
    steps: Array
    """[rows] 0 for the last value of the history, and from 1 over the horizon."""
    past: Array
    horizon: int

    @classmethod
    def of(cls, batch: Batch, horizon: int) -> "Timeline":
        spans = batch.lengths + horizon
        owners, periods = np.repeat(np.arange(len(batch)), spans), ranges(batch.starts, spans)
        steps = periods - batch.ends[owners] + 1
        return cls(offsets_of(spans), owners, periods, steps, steps <= 0, horizon)

    def joined(self, history: Array, future: Array | float) -> Array:
        """Return [rows] from [N] and [n, horizon] values."""
        values = np.empty(len(self.past), history.dtype)
        values[self.past], values[~self.past] = history, np.ravel(future)
        return values

    def ahead(self, values: Array) -> Array:
        """Return [n, horizon] of [rows] values."""
        return values[~self.past].reshape(-1, self.horizon)

    def shifted(self, values: Array, lag: int) -> Array:
        """Return the values of `lag` periods earlier, or 0 beyond either end."""
        inside = np.roll(self.owners, lag) == self.owners
        inside[slice(lag) if lag > 0 else slice(lag, None)] = False
        return np.where(inside, np.roll(values, lag), 0)
