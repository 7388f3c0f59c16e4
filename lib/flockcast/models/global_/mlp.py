"""The feed-forward network of the default ensemble."""

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.models.backends.dense import DenseNetwork
from flockcast.models.backends.dense_training import train_relu_network, train_until_flat
from flockcast.models.backends.training_loop import cosine_rates
from flockcast.models.global_.window_model import WindowModel
from flockcast.models.inputs.window_vectors import plan_inputs, training_data, window_inputs
from flockcast.models.inputs.windows import History, Windows
from flockcast.task import Task

_BATCH_SIZE = 256
_VALUES_PER_STEP = 15  # With more steps than this allows, small data would be learned by heart.
_USES_PER_WINDOW = 4  # Making a window's inputs costs about as much as training on it twice.
_SPARSE_DECAY = 15
_UPDATE_SHARE = 0.25  # Of the steps that the first training took.


class MultilayerPerceptron(WindowModel):
    """ReLU layers and a linear skip path from a window to all steps of the horizon."""

    layers: PositiveInt = 2
    width: PositiveInt = 128
    steps: PositiveInt = 2000
    """The most. Training stops earlier when the error of series that are set aside stops falling."""
    cluster_steps: PositiveInt = 200
    """A cluster's model starts from the overall one and takes this many further steps."""
    learning_rate: PositiveFloat = 0.002
    weight_decay: NonNegativeFloat = 0.3

    @property
    def effort(self) -> int:
        return self.steps * self.width * self.layers * 20

    def fit_windows(
        self, history: History, random: np.random.Generator, start: Parameters | None
    ) -> Parameters:
        if start:
            return self._continued(start, history, random, _affordable(self.cluster_steps, history))
        network, plan = self._network(history.task), plan_inputs(history, self.calendar)
        steps = _affordable(self.steps, history)
        data, windows = training_data(plan, history, _windows_for(steps), random)
        weights = network.initial(data[0].shape[1], self.width, history.task.horizon, random)
        aside = windows.set_aside()
        batches = random.choice(np.flatnonzero(~aside), (steps, _BATCH_SIZE))
        rates = cosine_rates(self.learning_rate, steps)
        weights, taken = train_until_flat(
            network, weights, data, batches, rates, self._decay(history), np.flatnonzero(aside)
        )
        return plan | weights | {"steps": np.array(taken)}

    def update_windows(
        self, earlier: Parameters, history: History, random: np.random.Generator
    ) -> Parameters:
        plan = plan_inputs(history, self.calendar)
        if not np.array_equal(plan["seasons"], earlier["seasons"]):  # A further season has shown.
            return self.fit_windows(history, random, None)
        return self._continued(earlier, history, random, int(_UPDATE_SHARE * earlier["steps"]) + 1)

    def apply(self, parameters: Parameters, windows: Windows) -> Array:
        inputs = window_inputs(parameters, windows)
        return self._network(windows.history.task).apply(parameters, inputs)

    def _continued(
        self, start: Parameters, history: History, random: np.random.Generator, steps: int
    ) -> Parameters:
        data, _ = training_data(start, history, _windows_for(steps), random)
        batches = random.integers(len(data[0]), size=(steps, _BATCH_SIZE))
        rates, network = cosine_rates(self.learning_rate / 3, steps), self._network(history.task)
        return start | train_relu_network(
            network, start, data, batches, rates, self._decay(history)
        )

    def _decay(self, history: History) -> float:
        """Sparse demand is mostly noise, which a network learns by heart unless it is held back."""
        return self.weight_decay * (1 + _SPARSE_DECAY * float(np.mean(history.batch.values == 0)))

    def _network(self, task: Task) -> DenseNetwork:
        return DenseNetwork(self.layers, loss=task.loss, skip=True)


def _affordable(steps: int, history: History) -> int:
    return min(steps, max(len(history.values) // _VALUES_PER_STEP, steps // 40, 1))


def _windows_for(steps: int) -> int:
    return max(steps * _BATCH_SIZE // _USES_PER_WINDOW, 2 * _BATCH_SIZE)
