"""Hold out the end of a sample of series, and learn weights and intervals from it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from flockcast.kernels import intervals
from flockcast.kernels.arrays import Array, Parameters, has_values, mean_of_finite, plain_lists
from flockcast.kernels.batch import Batch
from flockcast.kernels.combiners.base import Combiner, Pool
from flockcast.kernels.ensemble.member import Ensemble
from flockcast.kernels.ensemble.panel import Panel
from flockcast.kernels.ensemble.pooling import Tally, pool_of, run_members
from flockcast.kernels.ensemble.training import for_training, train
from flockcast.kernels.models.baselines import repeat_season
from flockcast.kernels.task import Task

_VALUES_PER_SERIES = 500
_FORECAST_CELLS = 10_000_000
_FEW_SERIES = 500


@dataclass(frozen=True)
class Learned:
    combiner: Parameters
    intervals: Parameters
    scores: Parameters
    """`weights` [members]; `errors` of the members, the ensemble and seasonal naive; `by_step`
    [2, horizon] of the last two; and the ensemble's `by_series`, in the order of `hashes`."""

    def headline(self) -> dict[str, Any] | None:
        if not len(self.scores["hashes"]):
            return None
        ensemble, naive = self.scores["errors"][-2:].tolist()
        return {
            "series": len(self.scores["hashes"]),
            "ensemble": ensemble,
            "seasonal_naive": naive,
            "by_step": plain_lists(self.scores["by_step"]),
        }

    def errors_of(self, hashes: Array) -> Array:
        """Return [n] validation errors, NaN for series outside the sample."""
        return pd.Series(self.scores["by_series"], self.scores["hashes"]).reindex(hashes).to_numpy()


def validate(panel: Panel, ensemble: Ensemble, task: Task) -> Learned:
    return learn(*held_out_forecasts(panel, ensemble, task), ensemble.combiner, task)


def held_out_forecasts(panel: Panel, ensemble: Ensemble, task: Task) -> tuple[Pool, Array]:
    """Refit everything before each window; return the members' and seasonal naive's forecasts."""
    windows = ensemble.validation.windows or 1 + (panel.size.series < _FEW_SERIES)
    cells = windows * len(ensemble.members) * task.horizon
    series = min(ensemble.validation.series, max(_FORECAST_CELLS // cells, 20))
    share = panel.size.share(series, series * _VALUES_PER_SERIES)
    calls = [partial(_window, panel, share, window, ensemble, task) for window in range(windows)]
    parts = []
    for window in panel.concurrently(calls):
        sum((tally for _, _, tally in window), Tally()).refuse_broken_members()
        parts += window
    nothing = np.empty((0, len(ensemble.members), task.horizon))
    if not parts:
        return pool_of(Batch.of([]), nothing, np.empty((0, 0)), task), nothing[:, 0]
    pool = Pool.join([pool for pool, _, _ in parts])
    order = np.argsort(pool.hashes, kind="stable")
    order = order[has_values(pool.forecasts[order])]
    return pool.take(order), np.concatenate([naive for _, naive, _ in parts])[order]


def learn(pool: Pool, seasonal_naive: Array, combiner: Combiner, task: Task) -> Learned:
    parameters = combiner.learn(pool, task)
    combined = _cross_fitted(pool, combiner, task)
    everyone = [*np.moveaxis(pool.forecasts, 1, 0), combined, seasonal_naive]
    weights = np.full(pool.forecasts.shape[1], 1 / pool.forecasts.shape[1])
    if len(pool):
        weights = mean_of_finite(combiner.weights(parameters, pool), axis=0)
    misses = 100 * np.abs(np.array([combined, seasonal_naive]) - pool.actual) / pool.yardstick()
    by_series = pd.Series(mean_of_finite(misses[0], axis=1)).groupby(pool.hashes).mean()
    scores = {
        "weights": weights,
        "errors": np.array([pool.error(forecasts) for forecasts in everyone]),
        "by_step": mean_of_finite(misses, axis=1),
        "by_series": by_series.to_numpy(),
        "hashes": by_series.index.to_numpy(),
    }
    return Learned(parameters, intervals.calibrate(pool, combined), scores)


def _cross_fitted(pool: Pool, combiner: Combiner, task: Task) -> Array:
    """Combine each third of the series with what the other two taught, so errors are honest."""
    combined = np.empty(pool.actual.shape)
    for fold in np.unique(pool.hashes % 3):
        own = pool.hashes % 3 == fold
        combined[own] = combiner.combine(combiner.learn(pool.take(~own), task), pool.take(own))
    return np.maximum(combined, pool.lowest[:, None])


def _window(
    panel: Panel, share: float, window: int, ensemble: Ensemble, task: Task
) -> list[tuple[Pool, Array, Tally]]:
    def hold_out(batch: Batch) -> Batch:
        batch = for_training(batch.hold_out(task.horizon, window), ensemble, task)
        return batch.take(has_values(batch.actual))

    past = panel.derive(f"window_{window}", hold_out, share)
    trained = train(past, ensemble, task)

    def forecast(batch: Batch) -> tuple[Pool, Array, Tally]:
        pooled = run_members(batch, ensemble, trained, task)
        return pooled.pool, repeat_season(batch, task.season_length, task.horizon), pooled.tally()

    return past.collect(forecast)
