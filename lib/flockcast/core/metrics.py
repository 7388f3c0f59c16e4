"""Forecast errors per series. Arrays are [n, horizon]; an unknown actual value is NaN.

A metric that is undefined for a series is NaN, so that averages leave it out and can count it.
"""

from typing import Literal

import numpy as np

from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch

Loss = Literal["absolute", "squared"]

POINT_METRICS = ("smape", "smape_zero_safe", "mase", "mape", "nrmse", "nmae", "wape", "bias")
_LARGEST_MISS = 3.0  # In a series' sizes.


def ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def smape(forecasts: Array, actual: Array) -> Array:
    """In percent, from 0 to 200. A forecast of 0 for an actual 0 is no error."""
    size = np.abs(forecasts) + np.abs(actual)
    return 200 * mean_of_finite(np.abs(forecasts - actual) / np.where(size == 0, 1, size), axis=1)


def zero_safe_smape(forecasts: Array, actual: Array) -> Array:
    """Suilin's form, as in Godahewa et al. 2021, section 4.4."""
    size = np.maximum(np.abs(forecasts) + np.abs(actual) + 0.1, 0.6)
    return 200 * mean_of_finite(np.abs(forecasts - actual) / size, axis=1)


def naive_error(history: Batch, season_length: int) -> Array:
    """MASE's scale: the in-sample error of seasonal naive, or of naive within the first season."""
    lags = np.where(history.lengths > season_length, season_length, 1)[history.owners]
    earlier = np.arange(len(history.values)) - lags
    usable = (earlier >= history.offsets[history.owners]) & history.observed
    earlier = np.maximum(earlier, 0)
    usable &= history.observed[earlier]
    changes = np.where(usable, np.abs(history.values - history.values[earlier]), 0)
    return ratio(history.reduce(np.add, changes), history.reduce(np.add, usable))


def mean_size(history: Batch) -> Array:
    sizes = np.where(history.observed, np.abs(history.values), 0)
    return ratio(history.reduce(np.add, sizes), history.reduce(np.add, history.observed))


def bounded_scale(sizes: Array, misses: Array) -> Array:
    """Return [n] what squared errors are pooled on: the sizes, raised where a benchmark `misses` by far more.

    Otherwise one series that had sold next to nothing, and then took off, outweighs all others.
    """
    largest = np.abs(np.nan_to_num(misses)).max(axis=1, initial=0) + np.finfo(float).tiny
    typical = largest * np.sqrt(mean_of_finite((misses / largest[:, None]) ** 2, axis=1))
    return np.fmax(sizes, typical / _LARGEST_MISS)


def point_errors(forecasts: Array, actual: Array, scale: Array, level: Array) -> dict[str, Array]:
    """Return `POINT_METRICS`. `scale` is [n] `naive_error`, and `level` `mean_size`."""
    misses = forecasts - actual
    absolute, size = mean_of_finite(np.abs(misses), axis=1), mean_of_finite(np.abs(actual), axis=1)
    shares = mean_of_finite(ratio(np.abs(misses), np.abs(actual)), axis=1)
    return {
        "smape": smape(forecasts, actual),
        "smape_zero_safe": zero_safe_smape(forecasts, actual),
        "mase": ratio(absolute, scale),
        "mape": np.where((actual == 0).any(axis=1), np.nan, 100 * shares),
        "nrmse": ratio(np.sqrt(mean_of_finite(misses**2, axis=1)), level),
        "nmae": ratio(absolute, level),
        "wape": 100 * ratio(absolute, size),
        "bias": 100 * ratio(mean_of_finite(misses, axis=1), size),
    }


def interval_errors(
    low: Array, high: Array, actual: Array, level: float, scale: Array
) -> tuple[Array, Array]:
    """Return coverage in percent, and the interval score (Gneiting and Raftery 2007) over `scale`."""
    outside = np.maximum(low - actual, 0) + np.maximum(actual - high, 0)
    coverage = 100 * mean_of_finite(np.where(np.isnan(outside), np.nan, outside == 0), axis=1)
    return coverage, ratio(
        mean_of_finite(high - low + outside * 200 / (100 - level), axis=1), scale
    )


def selection_error(forecasts: Array, history: Batch, loss: Loss) -> Array:
    """Return [n] what options and specialists are chosen by, from 0 to 200, on `history.actual`.

    sMAPE prefers a forecast below the mean. For the mean, it is ten times the squared error
    over the history's mean square.
    """
    if loss == "absolute":
        return smape(forecasts, history.actual)
    errors = mean_of_finite((forecasts - history.actual) ** 2, axis=1)
    return np.minimum(10 * ratio(errors, history.mean(history.values**2)), 200)
