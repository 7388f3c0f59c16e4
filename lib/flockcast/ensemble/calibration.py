"""What held-out forecasts teach about one level: weights, corrections and intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flockcast.core.arrays import Array, has_values
from flockcast.core.parameters import Parameters
from flockcast.ensemble.bias import factors_of, mean_factors
from flockcast.ensemble.combiners.base import Combiner, MemberForecasts
from flockcast.ensemble.legacy.bands import FixedSpreadDistribution
from flockcast.task import Task
from flockcast.uncertainty.calibration import calibrate
from flockcast.uncertainty.distribution import Distribution

_FEWEST_NODES = 40
_MOST_DOUBT = 0.1


@dataclass(frozen=True)
class Calibration:
    combiner: Parameters
    intervals: Parameters
    factors: Parameters = field(default_factory=dict)
    """For the mean: what the `members`, and then their `combination`, are multiplied by."""

    @classmethod
    def fit(
        cls, members: MemberForecasts, combiner: Combiner, task: Task, unbiased: Sequence[int] = ()
    ) -> tuple["Calibration", Array]:
        """Also return the combined forecasts of the held-out values.

        What an `unbiased` member misses alone is the luck of one training, which the next does not
        repeat. It is corrected only by what the members miss together.
        """
        # A step in doubt may take an outcome that the members were not asked for, so it teaches nothing.
        doubted = members.chances > _MOST_DOUBT
        members = replace(members, actual=np.where(doubted, np.nan, members.actual))
        sure = has_values(members.actual)
        factors = {}
        if task.aim == "mean":
            factors["members"] = own = mean_factors(members.take(sure), members.forecasts[sure])
            own[:, list(unbiased)] = np.median(own, axis=1, keepdims=True)
        members = cls({}, {}, factors).corrected(members)
        combined = _cross_fitted(members, sure, combiner, task)
        if factors:
            factors["combination"] = mean_factors(members.take(sure), combined[sure, None])
            combined = combined * factors_of(factors["combination"], members)[:, 0]
        taught = replace(members, closed=members.closed | doubted).take(sure)
        intervals = calibrate(
            taught.situation(combined[sure]),
            taught.actual,
            taught.replays,
            taught.windows,
            task.aim == "mean",
        )
        return cls(combiner.fit(members.take(sure), task), intervals, factors), combined

    @property
    def is_before_format_4(self) -> bool:
        return "slopes" not in self.intervals

    def distribution(
        self, members: MemberForecasts, combined: Array, gaps: Array, task: Task
    ) -> Distribution:
        kind = FixedSpreadDistribution if self.is_before_format_4 else Distribution
        return kind(self.intervals, members.situation(combined), gaps, task.aim == "mean")

    def corrected(self, members: MemberForecasts) -> MemberForecasts:
        return replace(members, forecasts=members.forecasts * self.member_factors(members))

    def member_factors(self, members: MemberForecasts) -> Array | float:
        return factors_of(self.factors["members"], members) if self.factors else 1.0

    def combine(self, combiner: Combiner, members: MemberForecasts) -> Array:
        combined = combiner.combine(self.combiner, self.corrected(members))
        if self.factors:
            return combined * factors_of(self.factors["combination"], members)[:, 0]
        return combined


def peers_of(level: int, members: MemberForecasts) -> Array:
    """Mark a level's rows. If they are few, add the levels whose series are most alike in noise."""
    present = np.unique(members.levels)
    if level == 0 or level not in present:
        return members.levels == 0
    relative = np.log(members.noise / members.size + 1e-6)
    noise = {one: np.median(relative[members.levels == one]) for one in present}
    chosen = np.zeros(len(members), bool)
    for one in sorted(present, key=lambda one: (one != level, abs(noise[one] - noise[level]))):
        rows = np.flatnonzero(members.levels == one)
        chosen[rows if one == level else rows[: _FEWEST_NODES - chosen.sum()]] = True
        if chosen.sum() >= _FEWEST_NODES:
            break
    return chosen


def _cross_fitted(members: MemberForecasts, sure: Array, combiner: Combiner, task: Task) -> Array:
    """Combine each third of the series with what the other two taught, so errors are honest."""
    combined = np.empty(members.actual.shape)
    for fold in np.unique(members.hashes % 3):
        own = members.hashes % 3 == fold
        combined[own] = combiner.combine(
            combiner.fit(members.take(sure & ~own), task), members.take(own)
        )
    return np.maximum(combined, members.lowest[:, None]) * ~members.closed
