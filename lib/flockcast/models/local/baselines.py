"""The benchmarks of the field, for a whole batch at once."""

import numpy as np

from flockcast.core.arrays import Array, mean_of_finite, median_of_finite
from flockcast.core.batch import Batch
from flockcast.models.base import Forecasts, LocalModel
from flockcast.models.inputs.lags import values_at
from flockcast.task import Task


def repeat_season(batch: Batch, season_length: int, horizon: int) -> Array:
    """Repeat each series' last season, or its last value if it is shorter than a season."""
    cycle = np.where(batch.lengths >= season_length, season_length, 1)[:, None]
    return batch.values[batch.offsets[1:, None] - cycle + np.arange(horizon) % cycle]


class Naive(LocalModel):
    """The last value."""

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        return Forecasts(repeat_season(batch, 1, task.horizon))


class SeasonalNaive(LocalModel):
    """The last season."""

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        return Forecasts(repeat_season(batch, task.season_length, task.horizon))


class Drift(LocalModel):
    """The line through the first and the last value."""

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        first, last = batch.values[batch.offsets[:-1]], batch.values[batch.offsets[1:] - 1]
        slope = (last - first) / np.maximum(batch.lengths - 1, 1)
        return Forecasts(last[:, None] + slope[:, None] * np.arange(1, task.horizon + 1))


_CYCLES = (3, 5, 8, 13, 21)


class SeasonalMedian(LocalModel):
    """For each step, the median of the medians of its last 3, 5, 8, 13 and 21 seasons.

    A series shorter than four seasons takes as many values in a row instead. Where the forecast
    aims at the mean, these are means.
    """

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        centre = median_of_finite if task.aim == "median" else mean_of_finite
        season = np.where(batch.lengths >= 4 * task.season_length, task.season_length, 1)[:, None]
        rows, back = np.arange(len(batch)), season * np.arange(1, _CYCLES[-1] + 1)
        phases = []
        for step in range(min(task.horizon, task.season_length)):
            past = values_at(
                batch, batch.values, rows, batch.lengths[:, None] + step % season - back
            )
            phases.append(centre(np.column_stack([centre(past[:, :n], 1) for n in _CYCLES]), 1))
        return Forecasts(np.column_stack(phases)[:, np.arange(task.horizon) % len(phases)])
