"""Loess and STL (Cleveland et al. 1990) without robustness iterations, and autoregressions as R's `ar` fits them.

On an even grid the loess weights depend on position only, so they are computed once per series
and reused. That is what makes this many times faster than statsmodels, whose results it gives.
"""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.compiled import compiled, helper, vectorised


@helper
def loess_weights(length: int, window: int, degree: int) -> Array:
    """Return one row of weights per position from -1 to the middle of the window."""
    width = min(window, length)
    weights = np.zeros(((width - 1) // 2 + 2, width))
    for row in range(weights.shape[0]):
        at = row - 1
        reach = max(at, width - 1 - at) + (window - width) // 2
        total = centre = spread = 0.0
        for j in range(width):
            distance = abs(j - at) / reach
            if distance <= 0.999:
                cube = 1 - distance * distance * distance
                weights[row, j] = cube * cube * cube
            total += weights[row, j]
            centre += weights[row, j] * j
        centre /= total
        for j in range(width):
            spread += weights[row, j] / total * (j - centre) * (j - centre)
        tilt = (at - centre) / spread if degree and np.sqrt(spread) > 0.001 * (length - 1) else 0.0
        for j in range(width):
            weights[row, j] *= (1 + tilt * (j - centre)) / total
    return weights


@vectorised
def smooth(values: Array, length: int, weights: Array, out: Array) -> None:
    """Write the loess fit of `values[:length]` at positions -1 to `length` into `out`."""
    half, width = weights.shape[0] - 2, weights.shape[1]
    for row in range(half + 2):
        left = right = 0.0
        for j in range(width):
            left += weights[row, j] * values[j]
            right += weights[row, j] * values[length - 1 - j]
        out[row] = left
        out[length + 1 - row] = right
    inner = out[half + 2 : max(length - half, half + 2)]
    for i in range(len(inner)):
        inner[i] = 0.0
    for j in range(width):
        weight, shifted = weights[half + 1, j], values[j + 1 :]
        for i in range(len(inner)):
            inner[i] += weight * shifted[i]


@helper
def _average_in_place(values: Array, length: int, width: int) -> None:
    total = 0.0
    for i in range(width - 1):
        total += values[i]
    for i in range(length - width + 1):
        total += values[i + width - 1]
        leaving, values[i] = values[i], total / width
        total -= leaving


@compiled
def stl(values: Array, period: int, window: int, degree: int, rounds: int) -> tuple[Array, Array]:
    """Return the trend and the seasonal part of at least two periods of values.

    `window` (odd) and `degree` are those of the seasonal smoother.
    """
    n = len(values)
    by_trend = loess_weights(n, int(np.ceil(1.5 * period / (1 - 1.5 / window))) | 1, 1)
    by_low_pass = loess_weights(n, (period + 1) | 1, 1)
    by_short = loess_weights(n // period, window, degree)
    by_long = loess_weights(n // period + 1, window, degree)
    trend, seasonal, fit = np.zeros(n), np.zeros(n), np.zeros(n + 2)
    cycles, work = np.zeros(n + 2 * period), np.zeros(n + 2 * period)
    for _ in range(rounds):
        for phase in range(period):
            count = (n - phase - 1) // period + 1
            for i in range(count):
                work[i] = values[phase + i * period] - trend[phase + i * period]
            smooth(work, count, by_short if count == n // period else by_long, fit)
            for i in range(count + 2):
                cycles[phase + i * period] = fit[i]
        for i in range(n + 2 * period):
            work[i] = cycles[i]
        _average_in_place(work, n + 2 * period, period)
        _average_in_place(work, n + period + 1, period)
        _average_in_place(work, n + 2, np.int64(3))  # type: ignore[arg-type]
        smooth(work, n, by_low_pass, fit)
        for i in range(n):
            seasonal[i] = cycles[period + i] - fit[i + 1]
            work[i] = values[i] - seasonal[i]
        smooth(work, n, by_trend, fit)
        for i in range(n):
            trend[i] = fit[i + 1]
    return trend, seasonal


@compiled
def loess(values: Array, window: int) -> Array:
    """Return the local linear fit of at least two values. `window` is odd."""
    fit = np.zeros(len(values) + 2)
    smooth(values, len(values), loess_weights(len(values), window, 1), fit)
    return fit[1:-1]


def periodic_stl(values: Array, period: int) -> tuple[Array, Array]:
    """Return the trend and one seasonal cycle, as R's `stl` with `s.window = "periodic"`."""
    trend, seasonal = stl(values.copy(), period, 10 * len(values) + 1, 0, 2)
    phases = np.arange(len(values)) % period
    return trend, np.bincount(phases, seasonal) / np.bincount(phases)


def best_autoregression(values: Array) -> Array:
    """Return the weights, lag 1 first, of the order with the lowest AIC."""
    from statsmodels.tsa.stattools import acovf, levinson_durbin

    most = min(len(values) - 1, int(10 * np.log10(len(values))))
    covariances = acovf(values, nlag=most, fft=False)
    if covariances[0] <= 0:
        return np.empty(0)
    *_, variances, weights = levinson_durbin(covariances, most, isacov=True)
    variances[0] = covariances[0]
    order = np.nanargmin(len(values) * np.log(variances) + 2 * np.arange(most + 1))
    return weights[1 : order + 1, order]
