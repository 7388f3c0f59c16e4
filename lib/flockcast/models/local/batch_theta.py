"""The dynamic optimised Theta model (Fiorucci et al. 2016) as a compiled kernel.

It is the model of statsforecast's `DynamicOptimizedTheta`, with the same seasonal test and
decomposition, and far faster. For a given smoothing parameter the fitted values are linear in the
initial level and in 1 - 1/theta, so those two are solved exactly and only one is searched for.
"""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled, helper
from flockcast.features.statistics import autocorrelation
from flockcast.models.base import TOO_SHORT, Forecasts, LocalModel
from flockcast.task import Task


class BatchTheta(LocalModel):
    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        values = np.full((len(batch), task.horizon), np.nan)
        _forecast_all(batch.values.copy(), batch.offsets, task.season_length, values)
        return Forecasts(
            values, left_out=dict.fromkeys(np.flatnonzero(batch.lengths < 5).tolist(), TOO_SHORT)
        )


@compiled
def _forecast_all(values: Array, offsets: Array, season: int, out: Array) -> None:
    for row in range(len(out)):
        series, forecast = values[offsets[row] : offsets[row + 1]], out[row]
        n = len(series)
        if n < 5:
            continue
        factors, terms = np.ones(season), np.zeros(season)
        if season >= 4 and n >= 2 * season and _is_seasonal(series, season):
            _decompose(series, season, factors, terms)
        for i in range(n):
            series[i] = (series[i] - terms[i % season]) / factors[i % season]
        alpha, step, best = 0.0, 0.89 / 8, np.inf
        for point in range(9 + 16):  # A coarse grid, then ever smaller steps to either side.
            trial = 0.1 + point * step
            if point >= 9:
                trial = alpha + (2 * (point % 2) - 1) * step / 2.0 ** ((point - 7) // 2)
            trial = min(max(trial, 0.1), 0.99)
            error = _fit(series, trial, forecast[:0])
            if error < best:
                alpha, best = trial, error
        _fit(series, alpha, forecast)
        for ahead in range(len(forecast)):
            forecast[ahead] = (
                forecast[ahead] * factors[(n + ahead) % season] + terms[(n + ahead) % season]
            )


@helper
def _is_seasonal(series: Array, season: int) -> bool:
    squares = 0.0
    for lag in range(1, season):
        squares += autocorrelation(series, lag) ** 2
    return abs(autocorrelation(series, season)) > 1.6448536 * np.sqrt(
        (1 + 2 * squares) / len(series)
    )


@helper
def _decompose(series: Array, season: int, factors: Array, terms: Array) -> None:
    """Classical decomposition: into `factors`, or into `terms` where those would be near 0."""
    half, ratios, gaps, counts = season // 2, np.zeros(season), np.zeros(season), np.zeros(season)
    window, lowest = 0.0, series[0]
    for i in range(len(series)):
        window, lowest = window + series[i], min(lowest, series[i])
        if i >= 2 * half:
            first, middle = series[i - 2 * half], i - half
            trend = (window - (0 if season % 2 else (first + series[i]) / 2)) / season
            ratios[middle % season] += series[middle] / trend
            gaps[middle % season] += series[middle] - trend
            counts[middle % season] += 1
            window -= first
    mean_ratio = mean_gap = 0.0
    for phase in range(season):
        mean_ratio += ratios[phase] / counts[phase] / season
        mean_gap += gaps[phase] / counts[phase] / season
    additive = lowest <= 0
    for phase in range(season):
        additive = additive or ratios[phase] / counts[phase] / mean_ratio < 0.01
    for phase in range(season):
        if additive:
            terms[phase] = gaps[phase] / counts[phase] - mean_gap
        else:
            factors[phase] = ratios[phase] / counts[phase] / mean_ratio


@helper
def _fit(series: Array, alpha: float, forecast: Array) -> float:
    """Return the least sum of squared one-step errors for `alpha`, and fill `forecast`."""
    n = len(series)
    level = mean = intercept = series[0]  # The initial level is solved for as an offset to this.
    slope, decay, weight = 0.0, 1.0, 0.0
    dd = dt = tt = de = te = ee = error = 0.0
    for i in range(1, n + len(forecast) + 1):
        decay = decay * (1 - alpha) if decay > 1e-100 else 0.0
        trend = intercept * decay + slope * (1 - decay * (1 - alpha)) / alpha
        if i == n:
            free = tt - dt * dt / dd
            weight = min(max((te - dt * de / dd) / free, 0.0), 1.0) if free > 1e-12 * tt else 0.0
            offset = (de - weight * dt) / dd
            error = ee - 2 * weight * te + weight * weight * tt - offset * offset * dd
            level += offset * decay
        if i == n + len(forecast):
            break
        value = series[i] if i < n else level + weight * trend
        if i >= n:
            forecast[i - n] = value
        elif i >= 3:
            miss = value - level
            dd, dt, tt = dd + decay * decay, dt + decay * trend, tt + trend * trend
            de, te, ee = de + decay * miss, te + trend * miss, ee + miss * miss
        level += alpha * (value - level)
        slope = ((i - 1) * slope + 6 * (value - mean) / (i + 1)) / (i + 2)
        mean += (value - mean) / (i + 1)
        intercept = mean - slope * (i + 2) / 2
    return error
