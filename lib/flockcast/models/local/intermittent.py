"""Models of intermittent demand. They all forecast the mean.

The two that the presets use work on whole batches, with the values of statsforecast's.
"""

from typing import Any

import numpy as np
from pydantic import Field, PositiveFloat

from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.models.base import Forecasts, LocalModel
from flockcast.models.local.statistical import StatsforecastModel
from flockcast.task import Task

_HISTORY = 1000
_GOLDEN = (5**0.5 - 1) / 2


class DemandModel(StatsforecastModel):
    def build(self, models: Any) -> Any:
        raise NotImplementedError

    def history(self, task: Task) -> int:
        return _HISTORY

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        return self.build(self.library()).forecast(y=batch.series(row), h=task.horizon)["mean"]


class Croston(DemandModel):
    """Croston's method with the bias correction of Syntetos and Boylan (2005)."""

    def build(self, models: Any) -> Any:
        return models.CrostonSBA()


class Tsb(LocalModel):
    """Teunter, Syntetos and Babai (2011): the chance of demand decays while there is none."""

    demand_rate: float = Field(0.1, gt=0, le=1)
    chance_rate: float = Field(0.1, gt=0, le=1)
    seconds: PositiveFloat | None = None
    """Accepted as for the other models of demand. This one never takes long."""

    def history(self, task: Task) -> int:
        return _HISTORY

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        sold = batch.values > 0
        sizes = _smoothed(
            batch.values[sold], batch.reduce(np.add, sold).astype(int), self.demand_rate
        )
        chances = _smoothed((batch.values != 0) * 1.0, batch.lengths, self.chance_rate)
        return Forecasts(np.repeat((sizes * chances)[:, None], task.horizon, axis=1))


def _smoothed(values: Array, lengths: Array, rate: float) -> Array:
    """Return the last level of simple exponential smoothing, which starts at each first value."""
    owners, places = np.repeat(np.arange(len(lengths)), lengths), ranges(0 * lengths, lengths)
    weights = (1 - rate) ** (lengths[owners] - 1 - places) * np.where(places, rate, 1)
    return np.bincount(owners, weights * values, len(lengths))


class Adida(DemandModel):
    """Smoothing of sums over the mean interval between demands (Nikolopoulos et al. 2011)."""

    def build(self, models: Any) -> Any:
        return models.ADIDA()


class Imapa(LocalModel):
    """The same, averaged over every shorter interval too (Petropoulos and Kourentzes 2015)."""

    seconds: PositiveFloat | None = None

    def history(self, task: Task) -> int:
        return _HISTORY

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        levels = np.zeros(len(batch))
        _imapa(batch.values.copy(), batch.offsets, levels)
        return Forecasts(np.repeat(levels[:, None], task.horizon, axis=1))


@compiled
def _imapa(values: Array, offsets: Array, out: Array) -> None:
    sums = np.zeros(len(values))
    for row in range(len(out)):
        first, length = offsets[row], offsets[row + 1] - offsets[row]
        demands = last = 0
        for i in range(length):
            if values[first + i] != 0:
                demands, last = demands + 1, i + 1
        longest = round(last / demands) if demands else 0
        for width in range(1, longest + 1):
            count = length // width
            for part in range(count):
                sums[part] = 0
                for i in range(width):
                    sums[part] += values[first + length % width + part * width + i]
            low, high, level = 0.1, 0.3, 0.0
            for _ in range(30):  # A golden section search for the rate.
                lower, upper = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
                level = other = sums[0]
                gain = 0.0
                for part in range(1, count):
                    gain += (sums[part] - other) ** 2 - (sums[part] - level) ** 2
                    level += lower * (sums[part] - level)
                    other += upper * (sums[part] - other)
                high = upper if gain >= 0 else high
                low = lower if gain <= 0 else low
            out[row] += level / width / longest
