"""Logarithms where a series allows them, and plain scaling where it does not."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.task import Task


class VarianceTransform:
    """A batch's values on a scale where errors are relative, and the way back."""

    def __init__(self, batch: Batch, task: Task) -> None:
        size = batch.mean(np.abs(batch.values))
        self.batch, self.size = batch, np.where(size > 0, size, 1.0)
        lowest = batch.reduce(np.minimum)
        # The median survives a logarithm; the mean does not.
        self.logged = (lowest >= 0) & (task.aim == "median")
        smallest = batch.reduce(np.minimum, np.where(batch.values > 0, batch.values, np.inf))
        floor = np.maximum(np.where(np.isfinite(smallest), smallest, 1) / self.size, 0.02)
        self.shift = np.where(lowest > 0.02 * self.size, 0.0, floor)
        self.values = batch.values / self.size[batch.owners]
        logged = self.logged[batch.owners]
        self.values[logged] = np.log(self.values[logged] + self.shift[batch.owners[logged]])

    def restore(self, values: Array) -> Array:
        """Return [n, steps] values on the original scale."""
        raised = np.exp(np.minimum(values, 30)) - self.shift[:, None]
        return np.where(self.logged[:, None], raised, values) * self.size[:, None]
