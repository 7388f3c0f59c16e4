"""Dense networks: applied by NumPy, and trained here by TensorFlow."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.models.backends.tensorflow_runtime import tensorflow
from flockcast.models.backends.training_loop import training_loop
from flockcast.task import Loss


@dataclass(frozen=True)
class DenseNetwork:
    layers: int
    activation: Literal["relu", "tanh"] = "relu"
    loss: Loss = "absolute"
    skip: bool = False
    """Add a linear path from the inputs to the outputs."""
    decoupled: bool = True
    """Apply weight decay in the optimiser, not as a term of the loss."""

    def initial(
        self, inputs: int, width: int, outputs: int, random: np.random.Generator
    ) -> Parameters:
        sizes = [inputs, *[width] * self.layers, outputs]
        weights = {"skip": np.zeros((inputs, outputs))} if self.skip else {}
        for layer in range(self.layers + 1):
            spread = (0.1 if layer == self.layers else 1) / np.sqrt(sizes[layer])
            weights[f"weight_{layer}"] = random.normal(0, spread, sizes[layer : layer + 2])
            weights[f"bias_{layer}"] = np.zeros((1, sizes[layer + 1]))
        return weights

    @property
    def names(self) -> list[str]:
        layers = [f"{kind}_{n}" for n in range(self.layers + 1) for kind in ("weight", "bias")]
        return [*layers, "skip"] if self.skip else layers

    def apply(self, weights: Parameters, inputs: Array) -> Array:
        activations = {"relu": lambda x: np.maximum(x, 0), "tanh": np.tanh}
        return self._forward(
            [weights[name] for name in self.names], inputs, activations[self.activation]
        )

    def train(
        self,
        weights: Parameters,
        data: tuple[Array, Array, Array],
        batches: Array,
        rates: Array,
        decay: float,
    ) -> Parameters:
        """Take one Adam step per row of `batches`.

        `data` holds inputs, targets and a loss weight per target. `batches` [steps, size] indexes
        them and `rates` [steps] are the learning rates.
        """
        start = [weights[name].astype(np.float32) for name in self.names]
        arrays = [array.astype(np.float32) for array in (*data, rates, np.array(decay))]
        trained = _training_graph(self)(start, batches.astype(np.int32), *arrays)
        return {name: tensor.numpy() for name, tensor in zip(self.names, trained, strict=True)}

    def _forward(self, weights: list[Any], inputs: Any, activation: Any) -> Any:
        hidden = inputs
        for layer in range(self.layers):
            hidden = activation(hidden @ weights[2 * layer] + weights[2 * layer + 1])
        outputs = hidden @ weights[2 * self.layers] + weights[2 * self.layers + 1]
        return outputs + inputs @ weights[-1] if self.skip else outputs


@cache
def _training_graph(network: DenseNetwork) -> Any:
    tf = tensorflow()
    matrix = tf.TensorSpec([None, None], tf.float32)
    penalty = tf.abs if network.loss == "absolute" else tf.square

    def train(start: Any, batches: Any, *data: Any) -> Any:
        inputs, targets, sample_weight, rates, decay = data

        def loss(index: Any, weights: Any) -> Any:
            x, y, w = (
                tf.gather(array, batches[index]) for array in (inputs, targets, sample_weight)
            )
            outputs = network._forward(weights, x, getattr(tf.nn, network.activation))
            error = tf.reduce_mean(w * penalty(outputs - y))
            return error if network.decoupled else error + decay * sum(map(tf.nn.l2_loss, weights))

        return training_loop(loss, start, rates, "adam", decay if network.decoupled else 0.0)

    signature = [[matrix] * len(network.names), tf.TensorSpec([None, None], tf.int32)]
    signature += [matrix, matrix, matrix, tf.TensorSpec([None]), tf.TensorSpec([])]
    return tf.function(train, input_signature=signature, autograph=False)
