"""Exponential smoothing with a damped trend and up to two seasons, averaged over a grid.

Each candidate is judged by its recent errors over the whole horizon, not one step ahead only, and
the candidates are averaged by merit. As in Taylor (2003), the last error decays into the forecast.
"""

from itertools import product

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.models.base import Forecasts, LocalModel
from flockcast.models.inputs.variance_transform import VarianceTransform
from flockcast.task import Task

_OUTLIER = 2.5  # In mean absolute errors.
_LEVEL_RATES = (0.01, 0.04, 0.1, 0.2, 0.4, 0.7, 1.0)
_TRENDS = ((0.0, 0.0), (0.1, 0.85), (0.05, 0.97), (0.25, 0.92))  # Rate and damping.
_SEASON_RATES = ((0.03, 0.03), (0.15, 0.1), (0.4, 0.05), (0.05, 0.4), (0.8, 0.1))


class Smoothing(LocalModel):
    def history(self, task: Task) -> int:
        return max(400, min(4 * round(max(task.seasons, default=1)), 10_000))

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        transform = VarianceTransform(batch, task)
        seasons = np.array([*task.seasons[:2], 1.0, 1.0][:2], float)
        rates = _SEASON_RATES[: (1, 3, 5)[min(len(task.seasons), 2)]]
        grid = np.array([(a, *t, *s) for a, t, s in product(_LEVEL_RATES, _TRENDS, rates)])
        out = np.zeros((len(batch), task.horizon))
        squared = task.aim == "mean"
        _forecast_all(transform.values, batch.offsets, seasons, grid, squared, out)
        return Forecasts(transform.restore(out))


@compiled
def _forecast_all(
    values: Array, offsets: Array, seasons: Array, grid: Array, squared: bool, out: Array
) -> None:
    horizon = out.shape[1]
    paths, errors = np.zeros((len(grid), horizon)), np.zeros(len(grid))
    for row in range(len(out)):
        series = values[offsets[row] : offsets[row + 1]]
        n = len(series)
        phases = np.zeros((2, n + horizon + 1), np.int64)
        patterns = np.zeros((2, min(int(max(seasons[0], seasons[1])), n) + 2))
        adjusted, used = series.copy(), np.zeros(2)
        for which in range(2):
            if seasons[which] > 1 and n >= 1.5 * seasons[which] + 2:
                used[which] = _initial_pattern(
                    adjusted, seasons[which], phases[which], patterns[which]
                )
        least = np.inf
        for one in range(len(grid)):
            errors[one] = _run(
                series, adjusted, grid[one], phases, patterns.copy(), used, squared, paths[one]
            )
            least = min(least, errors[one])
        total = 0.0
        for one in range(len(grid)):
            weight = ((least + 1e-12) / (errors[one] + 1e-12)) ** min(0.5 * n, 40.0)
            total += weight
            for step in range(horizon):
                out[row, step] += weight * paths[one, step]
        for step in range(horizon):
            out[row, step] /= total


@compiled
def _initial_pattern(series: Array, season: float, phases: Array, pattern: Array) -> float:
    """Take the mean cycle, shrunk by its noise, out of `series`. Return the share that is kept."""
    n, width = len(series), int(season + 0.5)
    for i in range(len(phases)):
        phases[i] = min(int(i % season), width - 1)
    totals, counts = np.zeros(n + 1), np.zeros(width)
    for i in range(n):
        totals[i + 1] = totals[i] + series[i]
    slope = (totals[n] - totals[n - width] - totals[width]) / width / (n - width)
    squares = between = 0.0
    for i in range(n):
        first = min(max(i - width // 2, 0), n - width)
        level = (totals[first + width] - totals[first]) / width + slope * (
            i - first - (width - 1) / 2
        )
        pattern[phases[i]] += series[i] - level
        counts[phases[i]] += 1
        squares += (series[i] - level) ** 2
    for phase in range(width):
        pattern[phase] /= max(counts[phase], 1.0)
        between += counts[phase] * pattern[phase] ** 2
    kept = max(1 - (squares - between) / (n - width) / (between / (width - 1) + 1e-18), 0.0)
    for phase in range(width):
        pattern[phase] *= kept
    for i in range(n):
        series[i] -= pattern[phases[i]]
    return kept


@compiled
def _run(
    series: Array,
    adjusted: Array,
    rates: Array,
    phases: Array,
    patterns: Array,
    used: Array,
    squared: bool,
    path: Array,
) -> float:
    """Smooth with one candidate's rates. Fill `path`, and return its error in the sample."""
    n, horizon, alpha, damping = len(series), len(path), rates[0], rates[2]
    first, second, first_phase, second_phase = patterns[0], patterns[1], phases[0], phases[1]
    reach, power = 0.0, 1.0
    for step in range(horizon):  # For now, how far the trend carries to each step.
        power *= damping
        reach += power
        path[step] = reach
    level, trend = adjusted[0], (adjusted[n // 2] - adjusted[0]) / (n // 2 + 4)
    memory, farthest = 1 - 1 / max(8.0 * horizon, 60.0), min(horizon, max(n // 3, 1))
    error = usual = miss = together = size = 0.0
    step = 0
    for i in range(1, n):
        seasonal = first[first_phase[i]] + second[second_phase[i]]
        before, miss = miss, series[i] - level - damping * trend - seasonal
        step = step + 1 if step + 1 < farthest else 0
        ahead = min(i + step, n - 1)
        far = series[ahead] - level - path[ahead - i] * trend
        far -= first[first_phase[ahead]] + second[second_phase[ahead]]
        error = memory * error + (miss * miss + far * far if squared else abs(miss) + abs(far))
        usual += (abs(miss) - usual) / min(i, 20)
        if not squared:  # A spike moves the mean, but should not move the median.
            miss = min(max(miss, -_OUTLIER * usual), _OUTLIER * usual)
        rate = max(alpha, 1 / (i + 1))
        level += damping * trend + rate * miss
        trend = damping * trend + alpha * rates[1] * miss
        miss *= 1 - rate
        first[first_phase[i]] += used[0] * rates[3] * miss
        second[second_phase[i]] += used[1] * rates[4] * miss
        together, size = together + miss * before, size + miss * miss
    carried = min(max(together / (size + 1e-18), 0.0), 0.95)
    miss = series[n - 1] - level - first[first_phase[n - 1]] - second[second_phase[n - 1]]
    for step in range(horizon):
        miss *= carried
        seasonal = first[first_phase[n + step]] + second[second_phase[n + step]]
        path[step] = level + path[step] * trend + seasonal + miss
    return np.sqrt(error) if squared else error
