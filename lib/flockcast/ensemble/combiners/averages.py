"""The mean, the median, and a trimmed mean with weights from the members' held-out errors."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field, NonNegativeFloat

from flockcast.core.arrays import Array, has_values, mean_of_finite, median_of_finite
from flockcast.core.parameters import Parameters
from flockcast.ensemble.combiners.base import Combiner, MemberForecasts, WeightedMean
from flockcast.task import Task


class Mean(Combiner):
    """The mean of the members."""

    def combine(self, parameters: Parameters, members: MemberForecasts) -> Array:
        return mean_of_finite(members.forecasts, axis=1)


class Median(Combiner):
    """The median of the members, step by step."""

    def combine(self, parameters: Parameters, members: MemberForecasts) -> Array:
        return median_of_finite(members.forecasts, axis=1)


# Trimming two members would only pick one. It starts above two, and is complete three members later.
_UNTRIMMED_MEMBERS, _TRIM_RAMP = 2, 3
_TRIM_WITH_MANY = 0.3  # Of `trim`. Many windows have weeded out the members that it guards against.
_PICKS = 20


class Weighted(WeightedMean):
    """Weights of (best error / error) ** sharpness, apart for regular and intermittent series.

    Many windows also show which members make up for each other's errors, so half the weight then follows that.
    """

    sharpness: NonNegativeFloat = 5
    trim: float = Field(0.35, ge=0, lt=0.5)
    """The share of weight that each step drops at either end, where the aim is the median."""

    _priors: Sequence[float] = (1.0,)

    def favouring(self, priors: Sequence[float]) -> Combiner:
        copy = self.model_copy()
        copy._priors = priors
        return copy

    def fit(self, members: MemberForecasts, task: Task) -> Parameters:
        kinds = [members.take(members.intermittent == kind) for kind in (False, True)]
        return {
            "weights": np.array([self._fit(kind, task) for kind in kinds]),
            "median": np.array(task.aim == "median"),
            "apart": np.array(self._priors) > 1,
            "trimmed": np.array(_TRIM_WITH_MANY if members.has_many_windows else 1.0),
        }

    def _fit(self, members: MemberForecasts, task: Task) -> Array:
        if not len(members):
            return np.ones(members.forecasts.shape[1]) * self._priors
        power, scale = 1, members.scale()
        if task.aim == "mean":
            power, scale = 2, members.squared_scale()
        elif members.has_many_windows:  # Rough windows would otherwise outweigh all calm ones.
            scale = (members.noise + 0.001 * members.size)[:, None]
        misses = (members.completed() - members.actual[:, None, :]) / scale[:, None]
        errors = mean_of_finite(np.abs(misses) ** power, axis=(0, 2)) ** (1 / power) + 1e-9
        weights = np.maximum((errors.min() / errors) ** self.sharpness, 1e-12) * self._priors
        if not members.has_many_windows:
            return weights
        is_present = has_values(members.forecasts[:, :, 0].T)
        return weights / (weights @ is_present) + _selected(misses, is_present, power)

    def preferences(self, parameters: Parameters, members: MemberForecasts) -> Array:
        return parameters["weights"][members.intermittent.astype(int)]

    def combine(self, parameters: Parameters, members: MemberForecasts) -> Array:
        forecasts, weights = np.nan_to_num(members.forecasts), self.weights(parameters, members)
        # A member with a prior above 1 would be most of what trimming leaves, so it is added afterwards.
        favoured = weights * parameters.get("apart", False)
        favoured_share, rest = favoured.sum(axis=1, keepdims=True), weights - favoured
        rest = np.where(rest.any(axis=1, keepdims=True), rest, weights)
        present = np.count_nonzero(rest, axis=1)[:, None, None]
        ramp = np.clip((present - _UNTRIMMED_MEMBERS) / _TRIM_RAMP, 0, 1)
        trimmed = _trimmed_mean(
            forecasts, rest, self.trim * parameters["median"] * parameters.get("trimmed", 1) * ramp
        )
        combined = (1 - favoured_share) * trimmed + (favoured[:, :, None] * forecasts).sum(axis=1)
        # The median of a count is whole. That matters only where counts are small.
        counts = members.intermittent & members.whole & parameters["median"]
        return np.where(counts[:, None], np.round(combined), combined)


def _selected(misses: Array, is_present: Array, power: int) -> Array:
    """Return [members] weights by forward selection with replacement (Caruana et al. 2004)."""
    cells = misses.transpose(1, 0, 2).reshape(len(is_present), -1)
    cells = cells[:, np.isfinite(cells).all(axis=0)]
    picks, total = np.zeros(len(cells)), np.zeros(cells.shape[1])
    for _ in range(_PICKS):
        best = np.argmin(np.where(is_present, (np.abs(total + cells) ** power).sum(axis=1), np.inf))
        picks[best], total = picks[best] + 1, total + cells[best]
    return picks / _PICKS


def _trimmed_mean(forecasts: Array, weights: Array, trim: Array) -> Array:
    """Return [n, horizon] the mean of [n, members, horizon] forecasts by [n, members] weights.

    At each step, the share [n, 1, 1] `trim` of the weight is dropped from the lowest forecasts, and
    as much from the highest.
    """
    shares = (weights / weights.sum(axis=1, keepdims=True))[:, :, None]
    if not trim.any():
        return np.asarray((shares * forecasts).sum(axis=1))
    order = np.argsort(forecasts, axis=1)
    cumulative = np.clip(np.take_along_axis(shares, order, axis=1).cumsum(axis=1), trim, 1 - trim)
    kept = np.diff(cumulative, axis=1, prepend=np.broadcast_to(trim, order[:, :1].shape))
    return (kept * np.take_along_axis(forecasts, order, axis=1)).sum(axis=1) / kept.sum(axis=1)
