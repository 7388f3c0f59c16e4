"""The FFNN and LightGBM of Hewamalage et al. 2022, appendix C: a window in, a horizon out."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.models.backends.dense import DenseNetwork
from flockcast.models.backends.training_loop import shuffled_batches
from flockcast.models.backends.trees import fit_trees, predict_trees
from flockcast.models.base import Range, TooShort
from flockcast.models.inputs.lags import all_windows
from flockcast.models.inputs.preprocessing import PreprocessedModel
from flockcast.task import Loss, Task

_CELLS = 10_000_000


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
