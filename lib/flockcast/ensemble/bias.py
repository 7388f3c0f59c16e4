"""Correct forecasts to the mean, where validation shows beyond doubt that they miss it."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.ensemble.combiners.base import MemberForecasts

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
