"""Exponential smoothing with a damped trend and up to two seasons, averaged over a grid.

Each candidate is judged by its recent errors over the whole horizon, not one step ahead only, and
the candidates are averaged by merit. As in Taylor (2003), the last error decays into the forecast.
"""

from itertools import product

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled, dot, helper
from flockcast.models.base import Forecasts, LocalModel
from flockcast.models.inputs.lags import VarianceTransform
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
        # How far each candidate's trend carries to each step.
        reach = np.tile(grid[:, 2], (task.horizon, 1)).cumprod(axis=0).cumsum(axis=0)
        _forecast_all(transform.values, batch.offsets, seasons, grid.T.copy(), reach, squared, out)
        return Forecasts(transform.restore(out))


@compiled
def _forecast_all(
    values: Array,
    offsets: Array,
    seasons: Array,
    grid: Array,
    reach: Array,
    squared: bool,
    out: Array,
) -> None:
    horizon, count = reach.shape
    paths = np.zeros((horizon, count))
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
        patterns = patterns[
            :, : phases.max() + 1
        ].copy()  # A season that is not used has one phase.
        errors, least = (
            _run(series, adjusted, grid, reach, phases, patterns, used, squared, paths),
            np.inf,
        )
        for one in range(count):
            least = min(least, errors[one])
        total = 0.0
        for one in range(count):
            errors[one] = ((least + 1e-12) / (errors[one] + 1e-12)) ** min(0.5 * n, 40.0)
            total += errors[one]
        for step in range(horizon):
            out[row, step] = dot(errors, paths[step]) / total


@helper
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


@helper
def _run(
    series: Array,
    adjusted: Array,
    grid: Array,
    reach: Array,
    phases: Array,
    patterns: Array,
    used: Array,
    squared: bool,
    paths: Array,
) -> Array:
    """Smooth with each candidate's rates. Fill `paths`, and return the errors in the sample.

    The candidates lie side by side in every array, so that the inner loops vectorise.
    """
    n, (horizon, count) = len(series), paths.shape
    alpha, beta, damping, first_rate, second_rate = grid[0], grid[1], grid[2], grid[3], grid[4]
    level, trend, errors, usual = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    misses, before, together, size = (
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
    )
    cycles, far = np.zeros((2, patterns.shape[1], count)), np.zeros(count)
    for one in range(count):
        level[one], trend[one] = adjusted[0], (adjusted[n // 2] - adjusted[0]) / (n // 2 + 4)
    for phase in range(patterns.shape[1]):
        for one in range(count):
            cycles[0, phase, one], cycles[1, phase, one] = patterns[0, phase], patterns[1, phase]
    memory, farthest = 1 - 1 / max(8.0 * horizon, 60.0), min(horizon, max(n // 3, 1))
    step, first_used, second_used = 0, used[0], used[1]
    for i in range(1, n):
        step = step + 1 if step + 1 < farthest else 0
        ahead = min(i + step, n - 1)
        now, later, span, least = series[i], series[ahead], min(i, 20), 1 / (i + 1)
        first, second, carries = cycles[0, phases[0, i]], cycles[1, phases[1, i]], reach[ahead - i]
        first_ahead, second_ahead = cycles[0, phases[0, ahead]], cycles[1, phases[1, ahead]]
        for one in range(count):
            misses[one] = now - level[one] - damping[one] * trend[one] - (first[one] + second[one])
        for one in range(count):
            far[one] = (
                later
                - level[one]
                - carries[one] * trend[one]
                - (first_ahead[one] + second_ahead[one])
            )
        for one in range(count * squared):
            errors[one] = memory * errors[one] + (misses[one] * misses[one] + far[one] * far[one])
        for one in range(count * (not squared)):
            errors[one] = memory * errors[one] + (abs(misses[one]) + abs(far[one]))
        if not squared:  # A spike moves the mean, but should not move the median.
            for one in range(count):
                usual[one] += (abs(misses[one]) - usual[one]) / span
                misses[one] = min(max(misses[one], -_OUTLIER * usual[one]), _OUTLIER * usual[one])
        for one in range(count):
            level[one] += damping[one] * trend[one] + max(alpha[one], least) * misses[one]
        for one in range(count):
            trend[one] = damping[one] * trend[one] + alpha[one] * beta[one] * misses[one]
        for one in range(count):
            misses[one] *= 1 - max(alpha[one], least)
            first[one] += first_used * first_rate[one] * misses[one]
        for one in range(count * (second_used > 0)):
            second[one] += second_used * second_rate[one] * misses[one]
        for one in range(count):
            together[one] += misses[one] * before[one]
            size[one] += misses[one] * misses[one]
        misses, before = before, misses
    for one in range(count):
        together[one] = min(max(together[one] / (size[one] + 1e-18), 0.0), 0.95)
        misses[one] = (
            series[n - 1]
            - level[one]
            - cycles[0, phases[0, n - 1], one]
            - cycles[1, phases[1, n - 1], one]
        )
        errors[one] = np.sqrt(errors[one]) if squared else errors[one]
    for step in range(horizon):
        first, second = cycles[0, phases[0, n + step]], cycles[1, phases[1, n + step]]
        path, carries = paths[step], reach[step]
        for one in range(count):
            misses[one] *= together[one]
        for one in range(count):
            path[one] = (
                level[one] + carries[one] * trend[one] + (first[one] + second[one]) + misses[one]
            )
    return errors
