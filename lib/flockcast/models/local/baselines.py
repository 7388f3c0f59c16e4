"""The benchmarks of the field, for a whole batch at once."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.models.base import Forecasts, LocalModel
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
