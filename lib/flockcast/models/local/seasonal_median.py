"""A forecast that spikes cannot move."""

import numpy as np

from flockcast.core.arrays import mean_of_finite, median_of_finite
from flockcast.core.batch import Batch
from flockcast.models.base import Forecasts, LocalModel
from flockcast.models.inputs.lags import values_at
from flockcast.task import Task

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
