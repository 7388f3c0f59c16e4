"""Bagging of series (Bergmeir et al. 2016), with Meade's Gaussian variant.

A series is Box-Cox transformed and decomposed, its remainder is resampled, and the parts are put
together again. The first sample is the series itself.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.optimize import minimize_scalar
from scipy.special import boxcox, inv_boxcox

from flockcast.core.arrays import Array, mean_of_finite, median_of_finite
from flockcast.core.batch import Batch
from flockcast.core.spec import Spec
from flockcast.features.stl import loess, periodic_stl
from flockcast.task import Task


class Bagging(Spec):
    samples: int = Field(20, ge=2, le=1000)
    remainder: Literal["blocks", "gaussian"] = "blocks"
    average: Literal["mean", "median"] = "mean"

    def resample(self, batch: Batch, task: Task) -> Iterator[Batch]:
        """Yield all samples but the first. They depend on a series' id, not on its neighbours."""
        parts = [_decompose(batch.series(row), task.season_length) for row in range(len(batch))]
        randoms = [np.random.default_rng(one) for one in batch.hashes]
        for _ in range(self.samples - 1):
            series = [
                self._draw(random, *part) for random, part in zip(randoms, parts, strict=True)
            ]
            yield replace(batch, values=np.concatenate(series))

    def merge(self, forecasts: Array) -> Array:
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
            drawn = remainder[firsts[:, None] + np.arange(block)].ravel()[random.integers(block) :][
                :count
            ]
        if power is None:
            return smooth + drawn
        return inv_boxcox(np.maximum(smooth + drawn, -(1 - 1e-6) / max(power, 1e-9)), power)


def _decompose(values: Array, period: int) -> tuple[Array, Array, int, float | None]:
    """Return trend plus season, the remainder, the block length and Box-Cox's power, if any."""
    power = _likeliest_power(values) if values.min() > 0 and np.ptp(values) > 0 else None
    values = values.copy() if power is None else boxcox(values, power)
    if 1 < period < len(values) / 2:
        trend, cycle = periodic_stl(values, period)
        smooth, block = trend + np.resize(cycle, len(values)), 2 * period
    else:
        smooth, block = loess(values, 7), min(8, max(len(values) // 2, 1))
    return smooth, values - smooth, block, power


def _likeliest_power(values: Array) -> float:
    scaled = values / np.exp(np.log(values).mean())  # At a geometric mean of 1 the Jacobian is 1.
    return float(minimize_scalar(lambda power: boxcox(scaled, power).var(), bounds=(0, 1)).x)
