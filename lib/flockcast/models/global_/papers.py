"""The papers' pooled regression, feed-forward networks and trees: one step fed back, or a horizon at once."""

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.metrics import Loss
from flockcast.core.parameters import Parameters
from flockcast.models.backends.dense import (
    DenseNetwork,
    apply_logistic_network,
    fit_logistic_network,
)
from flockcast.models.backends.tensorflow import shuffled_batches
from flockcast.models.backends.trees import fit_trees, predict_trees
from flockcast.models.base import Range, TooShort
from flockcast.models.inputs.lags import all_windows
from flockcast.models.inputs.preprocessing import PreprocessedModel
from flockcast.task import Task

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
    refines_quickly: ClassVar[bool] = True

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


class DirectModel(PreprocessedModel):
    def fit_arrays(
        self, inputs: Array, targets: Array, loss: Loss, random: np.random.Generator
    ) -> Parameters:
        raise NotImplementedError

    def apply(self, parameters: Parameters, inputs: Array) -> Array:
        raise NotImplementedError

    def fit(self, batch: Batch, task: Task, seed: int, start: Parameters | None) -> Parameters:
        plan, random = self.plan(batch, task, task.horizon), np.random.default_rng(seed)
        data = self.preprocess(plan, batch, task)
        limit = _CELLS // (data.latest()[0].shape[1] + task.horizon)
        windows = all_windows(batch, int(plan["lags"]), task.horizon, limit, random)
        return plan | self.fit_arrays(*data.examples(*windows), task.loss, random)

    def predict(self, parameters: Parameters, batch: Batch, task: Task) -> Array:
        data = self.preprocess(parameters, batch, task)
        inputs, level = data.latest()
        return data.restore(self.apply(parameters, inputs) + level)


class MultiOutputFeedForward(DirectModel):
    """Tanh layers, trained by Adam on the L1 loss with L2 weight decay and input noise."""

    layers: PositiveInt = 2
    nodes: PositiveInt = 32
    epochs: PositiveInt = 30
    batch_size: PositiveInt = 128
    learning_rate: PositiveFloat = 0.003
    l2: NonNegativeFloat = 0.0001
    noise: NonNegativeFloat = 0.0004

    ranges: ClassVar[dict[str, Range]] = {
        "layers": (1, 5),
        "nodes": (3, 32),
        "learning_rate": (0.0001, 0.1),
        "l2": (0.0001, 0.0008),
        "noise": (0.0001, 0.0008),
    }

    def fit_arrays(
        self, inputs: Array, targets: Array, loss: Loss, random: np.random.Generator
    ) -> Parameters:
        start = self._network.initial(inputs.shape[1], self.nodes, targets.shape[1], random)
        batches = shuffled_batches(len(inputs), self.batch_size, self.epochs, random)
        data = random.normal(inputs, self.noise), np.nan_to_num(targets), np.isfinite(targets)
        return replace(self._network, loss=loss).train(
            start, data, batches, np.full(len(batches), self.learning_rate), self.l2
        )

    def packages(self) -> tuple[str, ...]:
        return ("tensorflow",)

    def apply(self, parameters: Parameters, inputs: Array) -> Array:
        return self._network.apply(parameters, inputs)

    @property
    def _network(self) -> DenseNetwork:
        return DenseNetwork(self.layers, "tanh", decoupled=False)


class TreesPerStep(DirectModel):
    """One LightGBM model per step, on the absolute error, stopped early on 30% of the windows."""

    rounds: PositiveInt = 1200
    learning_rate: PositiveFloat = 0.075

    def fit_arrays(
        self, inputs: Array, targets: Array, loss: Loss, random: np.random.Generator
    ) -> Parameters:
        options = {
            "objective": "l1" if loss == "absolute" else "l2",
            "learning_rate": self.learning_rate,
            "early_stopping_round": 5,
        }
        trees = {}
        for step, column in enumerate(targets.T):
            rows = random.permutation(np.flatnonzero(np.isfinite(column)))
            if len(rows) < 4:
                raise TooShort
            parts = [
                {"data": inputs[part], "label": column[part]}
                for part in np.split(rows, [int(0.7 * len(rows))])
            ]
            trees[f"trees_{step}"] = fit_trees(options, self.rounds, *parts)
        return trees

    def packages(self) -> tuple[str, ...]:
        return ("lightgbm",)

    def apply(self, parameters: Parameters, inputs: Array) -> Array:
        steps = range(int(parameters["steps"]))
        return np.column_stack(
            [predict_trees(parameters[f"trees_{step}"], inputs) for step in steps]
        )
