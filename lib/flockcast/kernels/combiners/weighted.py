"""A weighted mean, with weights from the members' errors on held-out values."""

import numpy as np
from pydantic import NonNegativeFloat

from flockcast.kernels.arrays import Array, Parameters, mean_of_finite
from flockcast.kernels.combiners.base import Pool, WeightedMean
from flockcast.kernels.task import Task


class Weighted(WeightedMean):
    """Weights of (best error / error) ** sharpness, apart for regular and intermittent series."""

    sharpness: NonNegativeFloat = 10

    def learn(self, pool: Pool, task: Task) -> Parameters:
        kinds = [pool.take(pool.intermittent == kind) for kind in (False, True)]
        return {"weights": np.array([self._learn(kind, task) for kind in kinds])}

    def _learn(self, pool: Pool, task: Task) -> Array:
        if not len(pool):
            return np.ones(pool.forecasts.shape[1])
        misses = (pool.completed() - pool.actual[:, None, :]) / pool.yardstick()[:, None]
        power = 1 if task.aim == "median" else 2
        errors = mean_of_finite(np.abs(misses) ** power, axis=(0, 2)) ** (1 / power) + 1e-9
        return np.maximum((errors.min() / errors) ** self.sharpness, 1e-12)

    def preferences(self, parameters: Parameters, pool: Pool) -> Array:
        return parameters["weights"][pool.intermittent.astype(int)]
