"""Pooled regression (Godahewa et al. 2021, section 3.4.3): one autoregression for all series."""

import numpy as np
from pydantic import PositiveInt

from flockcast.kernels.arrays import Array, Parameters
from flockcast.kernels.batch import Batch
from flockcast.kernels.models.base import GlobalModel
from flockcast.kernels.models.lagging import all_windows, padded_lags, targets_at
from flockcast.kernels.task import Task

_CELLS = 20_000_000


class PooledRegression(GlobalModel):
    """Least squares on the lags of mean-scaled series, with an intercept, applied recursively."""

    lags: PositiveInt | None = None
    """By default 1.25 times the horizon or the season, whichever is longer."""

    def train(self, batch: Batch, task: Task, seed: int, start: Parameters | None) -> Parameters:
        lags = self.lags or default_lags(batch, task)
        random = np.random.default_rng(seed)
        rows, origins = all_windows(batch, lags, 1, _CELLS // lags, random)
        scaled = batch.values / mean_scale(batch)[batch.owners]
        window = padded_lags(batch, scaled, rows, origins, lags)
        design = np.hstack([window, _other_inputs(batch, rows, origins)])
        target = targets_at(batch, scaled, rows, origins[:, None])[:, 0]
        design, target = design[np.isfinite(target)], target[np.isfinite(target)]
        solution = np.linalg.lstsq(design.T @ design, design.T @ target, rcond=1e-12)[0]
        return {"lags": solution[:lags], "others": solution[lags:]}

    def predict(self, parameters: Parameters, batch: Batch, task: Task) -> Array:
        scale, rows, lags = mean_scale(batch), np.arange(len(batch)), len(parameters["lags"])
        window = padded_lags(batch, batch.values, rows, batch.lengths, lags) / scale[:, None]
        path = np.hstack([window, np.empty((len(batch), task.horizon))])
        for step in range(task.horizon):
            others = _other_inputs(batch, rows, batch.lengths + step) @ parameters["others"]
            path[:, lags + step] = path[:, step : lags + step] @ parameters["lags"] + others
        return path[:, lags:] * scale[:, None]


def mean_scale(batch: Batch) -> Array:
    """Return [n] mean absolute values, which are the means of non-negative series; never 0."""
    scale = batch.mean(np.abs(batch.values))
    return np.where(scale > 0, scale, 1.0)


def default_lags(batch: Batch, task: Task) -> int:
    """The papers' heuristic, cut down so that most series still give some windows."""
    wanted = int(np.ceil(1.25 * max(task.horizon, task.season_length)))
    return max(min(wanted, int(0.6 * np.median(batch.lengths)), 500), 1)


def _other_inputs(batch: Batch, rows: Array, origins: Array) -> Array:
    """The intercept, and the known covariates at the target and one period before it."""
    columns = [np.ones((len(rows), 1))]
    if batch.known.shape[1]:
        means = np.column_stack([batch.mean(column) for column in batch.known.T])[rows]
        columns += [np.nan_to_num(batch.known_at(rows, origins - lag) - means) for lag in (0, 1)]
    return np.hstack(columns)
