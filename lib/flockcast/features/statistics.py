"""The single features, each for one standardised series of at least three values.

They are plain loops because those compile several times faster than array expressions, and a
first run pays for the compiling.
"""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.compiled import helper, vectorised

_DENSITY_POINTS = 32


@vectorised
def moments(values: Array) -> tuple[float, float]:
    """Return the mean and the sample variance."""
    mean = squares = 0.0
    for value in values:
        mean += value
    mean /= len(values)
    for value in values:
        squares += (value - mean) * (value - mean)
    return mean, squares / max(len(values) - 1, 1)


@helper
def autocorrelation(values: Array, lag: int) -> float:
    mean, variance = moments(values)
    total = 0.0
    for i in range(lag, len(values)):
        total += (values[i] - mean) * (values[i - lag] - mean)
    return total / (variance * (len(values) - 1)) if variance > 0 else 0.0


@vectorised
def spectral_entropy(values: Array) -> float:
    """Entropy of the one-sided periodogram, from 0 to 1, by Goertzel's recurrence."""
    n, bins = len(values), len(values) // 2
    turn, newer, older = np.zeros(bins), np.zeros(bins), np.zeros(bins)
    for k in range(bins):
        turn[k] = 2 * np.cos(2 * np.pi * (k + 1) / n)
    for value in values:
        for k in range(bins):
            newer[k], older[k] = value + turn[k] * newer[k] - older[k], newer[k]
    total = weighted = 0.0
    for k in range(bins):
        power = newer[k] * newer[k] + older[k] * older[k] - turn[k] * newer[k] * older[k]
        power *= 1 if 2 * (k + 1) == n else 2
        if power > 0:
            total += power
            weighted += power * np.log(power)
    return (np.log(total) - weighted / total) / np.log(bins + 1.0)


@helper
def lumpiness(values: Array, width: int) -> float:
    """The variance of the variances of tiled windows."""
    if len(values) < 2 * width:
        return 0.0
    variances = np.zeros(len(values) // width)
    for tile in range(len(variances)):
        variances[tile] = moments(values[tile * width : (tile + 1) * width])[1]
    return moments(variances)[1]


@helper
def largest_shifts(values: Array, width: int) -> tuple[float, float]:
    """The largest change in mean and in variance between two adjacent windows."""
    count = max(len(values) - width + 1, 0)
    means, variances = np.zeros(count), np.zeros(count)
    level = spread = 0.0
    for i in range(count):
        means[i], variances[i] = moments(values[i : i + width])
        if i >= width:
            level = max(level, abs(means[i] - means[i - width]))
            spread = max(spread, abs(variances[i] - variances[i - width]))
    return level, spread


@helper
def largest_divergence(
    values: Array, width: int, bandwidth: float, low: float, high: float
) -> tuple[float, float]:
    """The largest rise in Kullback-Leibler divergence between adjacent windows, and its time."""
    n = len(values)
    if n < 2 * width + 1:
        return 0.0, 0.0
    spacing = (high - low) / (_DENSITY_POINTS - 1)
    bandwidth = max(bandwidth, spacing / 2)
    divergence, sums, logs = np.zeros(n), np.zeros(n + 1), np.zeros(n)
    height = 1 / (np.sqrt(2 * np.pi) * bandwidth * width)
    for point in range(_DENSITY_POINTS):
        kernel = 0.0
        for i in range(
            n
        ):  # Counts repeat, and so do their windows' sums, which spares most of the slow calls.
            if not i or values[i] != values[i - 1]:
                distance = (low + point * spacing - values[i]) / bandwidth
                kernel = np.exp(-distance * distance / 2) if abs(distance) < 6 else 0.0
            sums[i + 1] = sums[i] + kernel
        for i in range(n - width + 1):
            if i and (values[i - 1] == values[i + width - 1] or sums[i + width] == sums[i - 1]):
                logs[i] = logs[i - 1]
            else:
                logs[i] = np.log((sums[i + width] - sums[i]) * height + 1e-6)
        later_sums, later_logs = sums[width:], logs[width:]
        for i in range(n - 2 * width + 1):
            divergence[i] += (
                ((later_sums[i] - sums[i]) * height + 1e-6) * (logs[i] - later_logs[i]) * spacing
            )
    largest, time = 0.0, 0.0
    for i in range(1, n - 2 * width + 1):
        if divergence[i] - divergence[i - 1] > largest + 1e-9:
            largest, time = divergence[i] - divergence[i - 1], float(i + width)
    return largest, time


@helper
def runs(values: Array, low: float, high: float, median: float) -> tuple[float, float]:
    """The longest stay in one tenth of the range, and the number of median crossings."""
    longest = run = crossings = 0.0
    previous = -1.0
    for i in range(len(values)):
        tenth = max(np.ceil((values[i] - low) / (high - low) * 10 - 1e-9), 1.0)
        run = run + 1 if tenth == previous else 1.0
        longest, previous = max(longest, run), tenth
        if i and (values[i] <= median) != (values[i - 1] <= median):
            crossings += 1
    return longest, crossings


@helper
def decomposition_features(values: Array, trend: Array, seasonal: Array, out: Array) -> None:
    """Write trend strength, linearity, curvature, spikiness and seasonal strength to `out`."""
    n = len(values)
    remainder, adjusted, detrended = np.zeros(n), np.zeros(n), np.zeros(n)
    line = bend = line_norm = bend_norm = 0.0
    for i in range(n):
        adjusted[i], detrended[i] = values[i] - seasonal[i], values[i] - trend[i]
        remainder[i] = adjusted[i] - trend[i]
        first = i - (n - 1) / 2
        second = first * first - (n * n - 1) / 12
        line, line_norm = line + first * trend[i], line_norm + first * first
        bend, bend_norm = bend + second * trend[i], bend_norm + second * second
    mean, noise = moments(remainder)
    for i in range(n):  # From here on: the variance with value i left out.
        remainder[i] = (noise * (n - 1) - (remainder[i] - mean) * (remainder[i] - mean)) / (n - 2)
    with_trend, with_season = moments(adjusted)[1], moments(detrended)[1]
    out[0] = max(1 - noise / with_trend, 0.0) if with_trend > 1e-10 else 0.0
    out[1], out[2] = line / np.sqrt(line_norm), bend / np.sqrt(bend_norm)
    out[3] = moments(remainder)[1]
    out[4] = max(1 - noise / with_season, 0.0) if with_season > 1e-10 else 0.0
