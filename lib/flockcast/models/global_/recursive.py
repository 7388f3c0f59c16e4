"""Pooled regression and the FFNN of Godahewa et al. 2021, section 3.2: one step, fed back."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.models.backends.logistic_network import apply_logistic_network, fit_logistic_network
from flockcast.models.base import Range, TooShort
from flockcast.models.inputs.lags import all_windows
from flockcast.models.inputs.preprocessing import PreprocessedModel
from flockcast.task import Loss, Task

_CELLS = 10_000_000


class RecursiveModel(PreprocessedModel):
    normalise: Literal["none", "trend", "mean"] = "none"

    def fit_arrays(self, inputs: Array, targets: Array, loss: Loss, seed: int) -> Parameters:
        raise NotImplementedError

    def step(self, parameters: Parameters, inputs: Array) -> Array:
        raise NotImplementedError

    def fit(self, batch: Batch, task: Task, seed: int, start: Parameters | None) -> Parameters:
        plan = self.plan(batch, task, 1)
        data = self.preprocess(plan, batch, task)
        limit = _CELLS // data.latest()[0].shape[1]
        windows = all_windows(batch, int(plan["lags"]), 1, limit, np.random.default_rng(seed))
        inputs, targets = data.examples(*windows)
        known = np.isfinite(targets[:, 0])
        if not known.any():
            raise TooShort
        return plan | self.fit_arrays(inputs[known], targets[known, 0], task.loss, seed)

    def predict(self, parameters: Parameters, batch: Batch, task: Task) -> Array:
        data, rows = self.preprocess(parameters, batch, task), np.arange(len(batch))
        lags = int(parameters["lags"])
        path = np.hstack([data.window(rows, batch.lengths), np.empty((len(batch), task.horizon))])
        for step in range(task.horizon):
            inputs, level = data.inputs(rows, batch.lengths + step, path[:, step : lags + step])
            path[:, lags + step] = self.step(parameters, inputs) + level[:, 0]
        return data.restore(path[:, lags:])


class PooledRegression(RecursiveModel):
    """Least squares on the lags of mean-scaled series."""

    log: bool = False
    intercept: bool = False
    """The paper's text has one, but the authors' code, which made its tables, does not."""

    # Interacting every coefficient with the cluster gives the fit of one regression per cluster.
    takes_cluster_input: ClassVar[bool] = False

    def fit_arrays(self, inputs: Array, targets: Array, loss: Loss, seed: int) -> Parameters:
        # Without an intercept, forecasts of noisy series decay below their mean.
        design = np.column_stack(
            [np.full(len(inputs), float(self.intercept or loss == "squared")), inputs]
        )
        solution = np.linalg.lstsq(design.T @ design, design.T @ targets, rcond=1e-12)[0]
        return {"intercept": solution[0], "coefficients": solution[1:]}

    def step(self, parameters: Parameters, inputs: Array) -> Array:
        return inputs @ parameters["coefficients"] + parameters["intercept"]


class FeedForward(RecursiveModel):
    """One logistic hidden layer with weight decay, as R's `nnet`."""

    nodes: PositiveInt = 6
    decay: NonNegativeFloat = 0.05

    ranges: ClassVar[dict[str, Range]] = {"nodes": (1, 12), "decay": (0.0, 0.1)}

    def fit_arrays(self, inputs: Array, targets: Array, loss: Loss, seed: int) -> Parameters:
        return fit_logistic_network(inputs, targets, self.nodes, self.decay, seed)

    def packages(self) -> tuple[str, ...]:
        return ("sklearn",)

    def step(self, parameters: Parameters, inputs: Array) -> Array:
        return apply_logistic_network(parameters, inputs)
