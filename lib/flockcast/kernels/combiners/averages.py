"""Combinations that learn nothing."""

from flockcast.kernels.arrays import Array, Parameters, mean_of_finite, median_of_finite
from flockcast.kernels.combiners.base import Combiner, Pool


class Mean(Combiner):
    """The mean of the members."""

    def combine(self, parameters: Parameters, pool: Pool) -> Array:
        return mean_of_finite(pool.forecasts, axis=1)


class Median(Combiner):
    """The median of the members, step by step."""

    def combine(self, parameters: Parameters, pool: Pool) -> Array:
        return median_of_finite(pool.forecasts, axis=1)
