"""Bayesian structural time series (Scott and Varian 2014): local linear trend and season.

A Gibbs sampler alternates between all states and the four variances. Given the variances the
states are jointly Gaussian with a banded precision, so one Cholesky factor draws them at once.
The priors are the defaults of R's `bsts`.
"""

import numpy as np
from pydantic import Field, PositiveFloat
from scipy import sparse
from scipy.linalg import lapack
from scipy.special import gammaincc, gammainccinv

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.models.base import SeriesModel, TooShort
from flockcast.models.local.statistical import SLOW_MODEL_SECONDS
from flockcast.task import Task

_LONGEST_SEASON = 24
# For the observation, the level, the slope and the season, in standard deviations of the series.
_GUESSES = np.array([1.0, 0.01, 0.01, 0.01])
_CEILINGS = np.array([1.2, 1.0, 1.0, 1.0])
_PRIOR_WEIGHT = 0.01


class BayesianStructural(SeriesModel):
    draws: int = Field(1000, ge=10)
    """The first fifth are discarded."""
    seconds: PositiveFloat | None = SLOW_MODEL_SECONDS

    def history(self, task: Task) -> int:
        return 500

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        values, period = batch.series(row), task.season_length
        if len(values) < 4:
            raise TooShort
        period = period if period <= min(_LONGEST_SEASON, len(values) / 2) else 1
        centre, spread = values[0], values.std(ddof=1) or 1.0
        states = States((values - centre) / spread, period)
        random, variances = np.random.default_rng(batch.hashes[row]), _GUESSES**2
        shapes, draws = (_PRIOR_WEIGHT + states.counts) / 2, []
        for _ in range(self.draws):
            draws.append(states.draw(variances, random.standard_normal(states.size)))
            rates = (_PRIOR_WEIGHT * _GUESSES**2 + states.squared_shocks(draws[-1])) / 2
            allowed = np.maximum(gammaincc(shapes, rates / _CEILINGS**2), 1e-300)
            variances = rates / gammainccinv(shapes, allowed * (1 - random.random(4)))
        # The forecast is linear in the states, so that of their mean is the posterior mean.
        return centre + spread * states.forecast(
            np.mean(draws[self.draws // 5 :], axis=0), task.horizon
        )


class States:
    """The level, slope and season of every period, interleaved in one vector."""

    def __init__(self, values: Array, period: int) -> None:
        self.period, self.width = period, 3 if period > 1 else 2
        count, self.size = len(values), self.width * len(values)
        identity = sparse.identity(self.size, format="csr")
        level, slope = identity[:: self.width], identity[1 :: self.width]
        observed, cycles, first = level, identity[:0], [level[:1], slope[:1]]
        if period > 1:
            season = identity[2::3]
            observed, first = level + season, [*first, season[: period - 1]]
            cycles = sum(season[lag : count - period + 1 + lag] for lag in range(period))
        shocks = [observed, level[1:] - level[:-1] - slope[:-1], slope[1:] - slope[:-1], cycles]
        self.counts = np.array([one.shape[0] for one in shocks])
        self._shocks, self._kinds = sparse.vstack(shocks).tocsr(), np.repeat(range(4), self.counts)
        self._targets, self._pull = np.pad(values, (0, self.counts[1:].sum())), observed.T @ values
        products = [one.T @ one for one in (*shocks, sparse.vstack(first))]
        reach = range(self.width * max(period - 1, 1) + 1)
        self._bands = np.array(
            [[np.pad(one.diagonal(k), (k, 0)) for k in reversed(reach)] for one in products]
        )

    def draw(self, variances: Array, noise: Array) -> Array:
        """Return a draw given standard normal `noise`. The first states have a variance of 1."""
        factor, _ = lapack.dpbtrf(np.tensordot(np.append(1 / variances, 1), self._bands, 1))
        whitened, _ = lapack.dtbtrs(factor, self._pull / variances[0], trans="T")
        return lapack.dtbtrs(factor, whitened + noise)[0]

    def squared_shocks(self, states: Array) -> Array:
        return np.bincount(self._kinds, (self._shocks @ states - self._targets) ** 2, 4)

    def forecast(self, states: Array, horizon: int) -> Array:
        table = states.reshape(-1, self.width)
        trend = table[-1, 0] + table[-1, 1] * np.arange(1, horizon + 1)
        if self.period == 1:
            return trend
        last = table[1 - self.period :, 2]
        return trend + np.resize(np.append(-last.sum(), last), horizon)
