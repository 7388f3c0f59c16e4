"""Local non-linear autoregressions."""

from importlib import import_module

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.features.stl import best_autoregression, stl
from flockcast.models.backends.dense import apply_logistic_network, fit_logistic_network
from flockcast.models.base import SeriesModel, TooShort
from flockcast.models.local.statistical import SLOW_MODEL_SECONDS
from flockcast.task import Task

_TRIM = 0.15


class NeuralAutoregression(SeriesModel):
    """NNET-AR, as R's `nnetar`: the lags of the best linear AR and one seasonal lag."""

    networks: PositiveInt = 20
    seconds: PositiveFloat | None = SLOW_MODEL_SECONDS

    def load(self) -> None:
        import_module("sklearn.neural_network")

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        values, period = batch.series(row), task.season_length
        if len(values) < 6:
            raise TooShort
        centre, spread = values.mean(), values.std() or 1.0
        path = (values - centre) / spread
        adjusted = (
            path - stl(path.copy(), period, 11, 0, 2)[1] if 1 < period < len(path) / 2 else path
        )
        order = min(max(len(best_autoregression(adjusted)), 1), len(path) - 2)
        lags = np.union1d(np.arange(1, order + 1), [period if len(path) >= period + 2 else 1])
        times = np.arange(lags[-1], len(path))
        seed, nodes = int(batch.hashes[row] % 2**31), round((len(lags) + 1) / 2)
        networks = [
            fit_logistic_network(
                path[times[:, None] - lags], path[times], nodes, 0.0, seed + repeat
            )
            for repeat in range(self.networks)
        ]
        for _ in range(task.horizon):
            path = np.append(
                path, np.mean([apply_logistic_network(one, path[-lags]) for one in networks])
            )
        return centre + spread * path[len(values) :]


class ThresholdAutoregression(SeriesModel):
    """SETAR with two regimes, by conditional least squares (Hewamalage et al. 2022, C.5)."""

    order: PositiveInt = 2
    delay: PositiveInt = 1
    """The lag whose value chooses the regime."""

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        path, lags = batch.series(row), np.arange(1, self.order + 1)
        threshold, regimes = self.fit(path)
        for _ in range(task.horizon):
            weights = regimes[int(path[-self.delay] > threshold)]
            path = np.append(path, weights[0] + weights[1:] @ path[-lags])
        return path[-task.horizon :]

    def fit(self, values: Array) -> tuple[float, Array]:
        """Return the threshold, and [2, 1 + order] the intercept and weights of each regime."""
        times = np.arange(max(self.order, self.delay), len(values))
        fewest = max(int(_TRIM * len(times)), self.order + 2)
        if len(times) < 2 * fewest:
            raise TooShort
        times = times[np.argsort(values[times - self.delay], kind="stable")]
        switch, centre, spread = values[times - self.delay], values.mean(), values.std() or 1.0
        standard = (values - centre) / spread
        rows = np.column_stack(
            [
                np.ones(len(times)),
                standard[times[:, None] - np.arange(1, self.order + 1)],
                standard[times],
            ]
        )
        below = np.cumsum(rows[:, :, None] * rows[:, None, :], axis=0)
        cuts = np.arange(fewest - 1, len(times) - fewest)
        cuts = cuts[switch[cuts] < switch[cuts + 1]]
        if not len(cuts):
            raise TooShort
        sums = np.stack([below[cuts], below[-1] - below[cuts]], axis=1)
        weights = (np.linalg.pinv(sums[..., :-1, :-1]) @ sums[..., :-1, -1:])[..., 0]
        best = (weights * sums[..., :-1, -1]).sum(axis=(1, 2)).argmax()
        regimes = weights[best]
        regimes[:, 0] = spread * regimes[:, 0] + centre * (1 - regimes[:, 1:].sum(axis=1))
        return float(switch[cuts[best]]), regimes
