"""Bagging of series (Bergmeir et al. 2016), with Meade's Gaussian variant.

A series is Box-Cox transformed and decomposed, its remainder is resampled, and the parts are put
together again. The first sample is the series itself.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
import scipy  # It loads `optimize` on first use, which few runs need.
from pydantic import Field
from scipy.special import boxcox, inv_boxcox

from flockcast.core.arrays import Array, mean_of_finite, median_of_finite
from flockcast.core.batch import Batch
from flockcast.core.spec import Spec
from flockcast.features.stl import loess, periodic_stl
from flockcast.task import Task

# Without a season, the trend is a loess over this many periods, and a block is at most this long.
_TREND_WINDOW, _LONGEST_BLOCK = 7, 8


class Bagging(Spec):
    samples: int = Field(20, ge=2, le=1000)
    remainder: Literal["blocks", "gaussian"] = "blocks"
    average: Literal["mean", "median"] = "mean"

    def resample(self, batch: Batch, task: Task) -> Iterator[Batch]:
        """Yield all samples but the first. A series' draws are seeded by its id, whatever its batch."""
        decompositions = [
            _decompose(batch.series(row), task.season_length) for row in range(len(batch))
        ]
        randoms = [np.random.default_rng(series_hash) for series_hash in batch.hashes]
        for _ in range(self.samples - 1):
            series = [
                self._draw(random, *part)
                for random, part in zip(randoms, decompositions, strict=True)
            ]
            yield replace(batch, values=np.concatenate(series))

    def merge(self, forecasts: Array) -> Array:
        """Average [samples, n, horizon] forecasts over the samples."""
        return (mean_of_finite if self.average == "mean" else median_of_finite)(forecasts, 0)

    def _draw(
        self,
        random: np.random.Generator,
        smooth: Array,
        remainder: Array,
        block: int,
        power: float | None,
    ) -> Array:
        count = len(remainder)
        if self.remainder == "gaussian":
            drawn = random.normal(0, remainder.std(ddof=1), count)
        else:
            firsts = random.integers(count - block + 1, size=count // block + 2)
            blocks = remainder[firsts[:, None] + np.arange(block)].ravel()
            offset = random.integers(block)
            drawn = blocks[offset : offset + count]
        if power is None:
            return smooth + drawn
        lowest = -(1 - 1e-6) / max(power, 1e-9)  # The inverse is defined only above -1 / power.
        return inv_boxcox(np.maximum(smooth + drawn, lowest), power)


def _decompose(values: Array, period: int) -> tuple[Array, Array, int, float | None]:
    """Return trend plus season, the remainder, the block length and Box-Cox's power, if any."""
    power = _likeliest_power(values) if values.min() > 0 and np.ptp(values) > 0 else None
    values = values.copy() if power is None else boxcox(values, power)
    if 1 < period < len(values) / 2:
        trend, cycle = periodic_stl(values, period)
        smooth, block = trend + np.resize(cycle, len(values)), 2 * period
    else:
        smooth, block = loess(values, _TREND_WINDOW), min(_LONGEST_BLOCK, max(len(values) // 2, 1))
    return smooth, values - smooth, block, power


def _likeliest_power(values: Array) -> float:
    scaled = values / np.exp(np.log(values).mean())  # At a geometric mean of 1 the Jacobian is 1.
    return float(
        scipy.optimize.minimize_scalar(lambda power: boxcox(scaled, power).var(), bounds=(0, 1)).x
    )
