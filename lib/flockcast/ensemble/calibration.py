"""Learn weights, corrections to the mean and bands from held-out forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flockcast.core.arrays import Array, has_values
from flockcast.core.parameters import Parameters
from flockcast.ensemble.bands.calibration import calibrate
from flockcast.ensemble.bands.distribution import Distribution, FixedSpreadDistribution
from flockcast.ensemble.combiners.base import Combiner, MemberForecasts
from flockcast.task import Task

_FEWEST_NODES = 40  # A level with fewer held-out rows shows too few errors, and borrows more.
# Above this chance of a second outcome, a miss may not be the members' fault, so the step is left out.
_MOST_DOUBT = 0.1
_FOLDS = 3  # For cross-fitting. Each fold costs one more fit of the combiner.


@dataclass(frozen=True)
class Calibration:
    combiner: Parameters
    intervals: Parameters
    factors: Parameters = field(default_factory=dict)
    """Bias factors where the aim is the mean: [2, members] `members`, and [2, 1] `combination`."""

    @classmethod
    def fit(
        cls, members: MemberForecasts, combiner: Combiner, task: Task, unbiased: Sequence[int] = ()
    ) -> tuple["Calibration", Array]:
        """Return the calibration, and [n, horizon] its cross-fitted forecasts of the held-out values.

        `unbiased` lists the members whose bias is an accident of one training, which the next will
        not repeat. They get the median factor of all members instead of their own.
        """
        doubted = members.doubt.chances > _MOST_DOUBT
        members = replace(members, actual=np.where(doubted, np.nan, members.actual))
        scored = has_values(members.actual)
        factors = {}
        if task.aim == "mean":
            factors["members"] = member_factors = mean_factors(
                members.take(scored), members.forecasts[scored]
            )
            member_factors[:, list(unbiased)] = np.median(member_factors, axis=1, keepdims=True)
        members = cls({}, {}, factors).corrected(members)
        combined = _cross_fitted(members, scored, combiner, task)
        if factors:
            factors["combination"] = mean_factors(members.take(scored), combined[scored, None])
            combined = combined * factors_of(factors["combination"], members)[:, 0]
        training = replace(members, closed=members.closed | doubted).take(scored)
        intervals = calibrate(
            training.situation(combined[scored]),
            training.actual,
            training.windows,
            task.aim == "mean",
        )
        return cls(combiner.fit(members.take(scored), task), intervals, factors), combined

    @property
    def is_before_format_4(self) -> bool:
        return "slopes" not in self.intervals

    def distribution(
        self, members: MemberForecasts, combined: Array, gaps: Array, task: Task
    ) -> Distribution:
        distribution_type = FixedSpreadDistribution if self.is_before_format_4 else Distribution
        return distribution_type(
            self.intervals, members.situation(combined), gaps, task.aim == "mean"
        )

    def corrected(self, members: MemberForecasts) -> MemberForecasts:
        """Return the members with their forecasts multiplied by their bias factors."""
        factors = factors_of(self.factors["members"], members) if self.factors else 1.0
        return replace(members, forecasts=members.forecasts * factors)

    def combine(self, combiner: Combiner, members: MemberForecasts) -> Array:
        combined = combiner.combine(self.combiner, self.corrected(members))
        if self.factors:
            return combined * factors_of(self.factors["combination"], members)[:, 0]
        return combined


def peers_of(level: int, members: MemberForecasts) -> Array:
    """Return [n] true for the rows that calibrate a level.

    These are the level's own rows, topped up if they are few from the levels closest in noise.
    """
    present = np.unique(members.levels)
    if level == 0 or level not in present:
        return members.levels == 0
    log_noise = np.log(members.noise / members.size + 1e-6)
    noise = {other: np.median(log_noise[members.levels == other]) for other in present}
    chosen = np.zeros(len(members), bool)
    for other in sorted(
        present, key=lambda other: (other != level, abs(noise[other] - noise[level]))
    ):
        rows = np.flatnonzero(members.levels == other)
        chosen[rows if other == level else rows[: _FEWEST_NODES - chosen.sum()]] = True
        if chosen.sum() >= _FEWEST_NODES:
            break
    return chosen


def _cross_fitted(members: MemberForecasts, scored: Array, combiner: Combiner, task: Task) -> Array:
    """Return [n, horizon]: each fold combined by a fit on the other folds, so errors are out of sample."""
    combined = np.empty(members.actual.shape)
    # Few series with many windows are split by window too.
    folds = (members.windows * members.has_many_windows + members.hashes) % _FOLDS
    for fold in np.unique(folds):
        in_fold = folds == fold
        combined[in_fold] = combiner.combine(
            combiner.fit(members.take(scored & ~in_fold), task), members.take(in_fold)
        )
    return np.maximum(combined, members.lowest[:, None]) * ~members.closed


_SHOCK = 0.05  # How far all series may be off together in one window, by chance.
_LARGEST_FACTOR = 4.0  # Bounds the harm of a factor that was learned from an odd window.
_FEWEST_SELLERS = 30  # With fewer held-out series that sold anything, the ratio's noise is unknown.
# Large series count more, as they do in a total, but only up to this quantile of size.
_LARGE_QUANTILE = 0.9
_NOISE_MARGIN = 2  # A squared log ratio below this many times its variance is taken for chance.


def mean_factors(members: MemberForecasts, paths: Array) -> Array:
    """Return [2, k] bias factors for [n, k, horizon] `paths`: of regular, then of intermittent series."""
    factors = np.ones((2, paths.shape[1]))
    for intermittent, column in np.ndindex(*factors.shape):
        rows = (members.intermittent == intermittent) & (members.lowest == 0)
        rows &= np.isfinite(paths[:, column, 0])
        if rows.any():
            large = np.quantile(members.size[rows], _LARGE_QUANTILE)
            scale = np.maximum(members.size[rows, None] / large, 1)
            factors[intermittent, column] = _shrunk_ratio(
                paths[rows, column] / scale, members.actual[rows] / scale
            )
    return factors


def factors_of(factors: Array, members: MemberForecasts) -> Array:
    """Return [n, k, 1] each series' row of [2, k] `factors`, or 1 for a series with negative values."""
    by_series = factors[members.intermittent.astype(int)]
    return np.where(members.lowest[:, None] == 0, by_series, 1.0)[:, :, None]


def _shrunk_ratio(forecasts: Array, actual: Array) -> float:
    """Return total sales over total forecasts, shrunk towards 1 as far as chance explains the gap.

    Both are [n, horizon]. Chance is the scatter of the series plus a shock that they all share.
    """
    predicted = np.where(np.isnan(actual), 0, forecasts).sum(axis=1)
    sold = np.nansum(actual, axis=1)
    if np.count_nonzero(sold) < _FEWEST_SELLERS or predicted.sum() <= 0 or sold.sum() <= 0:
        return 1.0
    ratio = sold.sum() / predicted.sum()
    variance = ((sold - ratio * predicted) ** 2).sum() / sold.sum() ** 2 + _SHOCK**2
    kept = max(1 - _NOISE_MARGIN * variance / max(np.log(ratio) ** 2, 1e-12), 0)
    return float(np.clip(ratio**kept, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR))
