"""Correct forecasts to the mean, where validation shows beyond doubt that they miss it."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.ensemble.combiners.base import MemberForecasts

_SHOCK = 0.05  # How far all series may be off together in one window, by chance.
_LARGEST_FACTOR = 4.0
_FEWEST_SALES = 30  # Fewer held-out series with any do not even show their noise.


def mean_factors(members: MemberForecasts, paths: Array) -> Array:
    """Return [2, k] factors for the [n, k, horizon] `paths` of regular and intermittent series."""
    factors = np.ones((2, paths.shape[1]))
    for kind, at in np.ndindex(*factors.shape):
        rows = (members.intermittent == kind) & (members.lowest == 0) & np.isfinite(paths[:, at, 0])
        # Large series count more, as they do in a total, but no few of them decide.
        scale = (
            np.maximum(members.size[rows, None] / np.quantile(members.size[rows], 0.9), 1)
            if rows.any()
            else 1
        )
        factors[kind, at] = _factor(paths[rows, at] / scale, members.actual[rows] / scale)
    return factors


def factors_of(factors: Array, members: MemberForecasts) -> Array:
    """Return [n, k, 1]. A series with negative values has no level to scale."""
    return np.where(members.lowest[:, None] == 0, factors[members.intermittent.astype(int)], 1.0)[
        :, :, None
    ]


def _factor(forecasts: Array, actual: Array) -> float:
    """Shrink the ratio of the totals by its noise, which is that of the series and of a shared shock."""
    given, true = np.where(np.isnan(actual), 0, forecasts).sum(axis=1), np.nansum(actual, axis=1)
    if np.count_nonzero(true) < _FEWEST_SALES or given.sum() <= 0 or true.sum() <= 0:
        return 1.0
    ratio = true.sum() / given.sum()
    noise = ((true - ratio * given) ** 2).sum() / true.sum() ** 2 + _SHOCK**2
    kept = max(1 - 2 * noise / max(np.log(ratio) ** 2, 1e-12), 0)
    return float(np.clip(ratio**kept, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR))
