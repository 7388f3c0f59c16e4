"""The feed-forward network of the default ensemble."""

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.models.backends.dense import DenseNetwork
from flockcast.models.backends.dense_training import train_relu_network
from flockcast.models.backends.training_loop import cosine_rates
from flockcast.models.global_.window_model import WindowModel
from flockcast.models.inputs.window_vectors import plan_inputs, training_data, window_inputs
from flockcast.models.inputs.windows import History, Windows
from flockcast.task import Task

_BATCH_SIZE = 256


class MultilayerPerceptron(WindowModel):
    """ReLU layers and a linear skip path from a window to all steps of the horizon."""

    layers: PositiveInt = 2
    width: PositiveInt = 128
    steps: PositiveInt = 2000
    cluster_steps: PositiveInt = 200
    """A cluster's model starts from the overall one and takes this many further steps."""
    learning_rate: PositiveFloat = 0.002
    weight_decay: NonNegativeFloat = 0.3

    def fit_windows(
        self, history: History, random: np.random.Generator, start: Parameters | None
    ) -> Parameters:
        network, plan = self._network(history.task), start or plan_inputs(history, self.calendar)
        steps = self.cluster_steps if start else self.steps
        data = training_data(plan, history, steps * _BATCH_SIZE // 3, random)
        count, inputs = data[0].shape
        # Small data would be learned by heart long before the last step.
        steps = min(steps, max(len(history.values) // 15, steps // 40, 1))
        weights = start or network.initial(inputs, self.width, history.task.horizon, random)
        rates = cosine_rates(self.learning_rate / (3 if start else 1), steps)
        batches = random.integers(count, size=(steps, _BATCH_SIZE))
        return plan | train_relu_network(network, weights, data, batches, rates, self.weight_decay)

    def apply(self, parameters: Parameters, windows: Windows) -> Array:
        inputs = window_inputs(parameters, windows)
        return self._network(windows.history.task).apply(parameters, inputs)

    def _network(self, task: Task) -> DenseNetwork:
        return DenseNetwork(self.layers, loss=task.loss, skip=True)
