"""The features of Godahewa et al. 2021, section 3.3.2, with seasonal strength, peak and trough."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled, helper
from flockcast.features import statistics
from flockcast.features.stl import loess, stl
from flockcast.task import Task

FEATURES = (
    "mean",
    "variance",
    "acf1",
    "entropy",
    "lumpiness",
    "max_level_shift",
    "max_variance_shift",
    "max_kl_shift",
    "time_kl_shift",
    "flat_spots",
    "crossing_points",
    "trend",
    "linearity",
    "curvature",
    "spikiness",
    "seasonal_strength",
    "peak",
    "trough",
)


def extract_features(batch: Batch, task: Task) -> Array:
    """Return [n, 18] finite features of series without gaps.

    All but the mean and the variance are those of the standardised series, and are 0 for a
    constant series or one of fewer than three values. Only recent history is read.
    """
    period = task.season_length
    recent = batch.bare.tail(max(600, 4 * period))
    ordered = recent.values.copy()
    for row in range(len(recent)):
        ordered[recent.span(row)].sort()
    features = np.zeros((len(batch), len(FEATURES)))
    _extract(
        recent.values.copy(), ordered, recent.offsets, recent.starts % period, period, features
    )
    return np.nan_to_num(features, posinf=np.finfo(float).max)


@helper
def _quantile(ordered: Array, share: float) -> float:
    position = share * (len(ordered) - 1)
    below = int(position)
    return ordered[below] + (position - below) * (ordered[below + 1] - ordered[below])


@compiled
def _extract(
    values: Array, sorted_values: Array, offsets: Array, phases: Array, period: int, out: Array
) -> None:
    # Numba would compile a callee anew for each literal argument, so those are np.int64.
    width = period if period > 1 else 10
    for row in range(len(offsets) - 1):
        series = values[offsets[row] : offsets[row + 1]]
        ordered = sorted_values[offsets[row] : offsets[row + 1]]
        n, into = len(series), out[row]
        if n == 0:
            continue
        mean, variance = statistics.moments(series)
        into[0], into[1] = mean, variance
        if n < 3 or ordered[0] == ordered[n - 1] or not 0 < variance < np.inf:
            continue
        for i in range(n):
            series[i] = (series[i] - mean) / np.sqrt(variance)
            ordered[i] = (ordered[i] - mean) / np.sqrt(variance)
        low, high = ordered[0], ordered[n - 1]
        spread = (_quantile(ordered, 0.75) - _quantile(ordered, 0.25)) / 1.34
        bandwidth = 0.9 * (min(spread, 1.0) if spread > 0 else 1.0) * float(n) ** -0.2  # Silverman
        into[2] = statistics.autocorrelation(series, np.int64(1))  # type: ignore[arg-type]
        into[3] = statistics.spectral_entropy(series)
        into[4] = statistics.lumpiness(series, width)
        into[5], into[6] = statistics.largest_shifts(series, width)
        into[7], into[8] = statistics.largest_divergence(series, width, bandwidth, low, high)
        into[9], into[10] = statistics.runs(series, low, high, _quantile(ordered, 0.5))
        if period > 1 and n >= 2 * period:
            trend, seasonal = stl(series, period, np.int64(13), np.int64(1), np.int64(5))  # type: ignore[arg-type]
            peak = trough = 0
            for i in range(n):
                peak = i if seasonal[i] > seasonal[peak] + 1e-9 else peak
                trough = i if seasonal[i] < seasonal[trough] - 1e-9 else trough
            into[16] = (phases[row] + peak) % period + 1
            into[17] = (phases[row] + trough) % period + 1
        else:
            trend, seasonal = loess(series, max(n // 3, 5) | 1), np.zeros(n)
        statistics.decomposition_features(series, trend, seasonal, into[11:16])
