"""Combinations that learn nothing."""

from flockcast.core.arrays import Array, mean_of_finite, median_of_finite
from flockcast.core.parameters import Parameters
from flockcast.ensemble.combiners.base import Combiner, MemberForecasts


class Mean(Combiner):
    """The mean of the members."""

    def combine(self, parameters: Parameters, members: MemberForecasts) -> Array:
        return mean_of_finite(members.forecasts, axis=1)


class Median(Combiner):
    """The median of the members, step by step."""

    def combine(self, parameters: Parameters, members: MemberForecasts) -> Array:
        return median_of_finite(members.forecasts, axis=1)
