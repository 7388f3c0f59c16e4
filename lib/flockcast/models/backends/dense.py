"""Dense networks: applied by NumPy, and trained by NumPy, TensorFlow or scikit-learn."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np
from scipy.special import expit

from flockcast.core.arrays import Array
from flockcast.core.metrics import Loss
from flockcast.core.parameters import Parameters
from flockcast.models.backends.tensorflow import tensorflow, training_loop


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


# Keeps the averages of a dead unit above the denormal range, where arithmetic is slow.
_FLOOR = np.float32(1e-15)
_CHECK_EVERY = 100
_PATIENCE = 3  # Checks in which the held-out error must fall by `_LEAST_GAIN`.
_LEAST_GAIN = 0.002
_CHECKED_WINDOWS = 3000
_SAMPLED_EVERY = 5

Data = tuple[Array, Array, Array]


def train_relu_network(
    network: DenseNetwork,
    weights: Parameters,
    data: Data,
    batches: Array,
    rates: Array,
    decay: float,
) -> Parameters:
    """Take the steps of `DenseNetwork.train`: Adam, with decoupled weight decay."""
    *_, trained = _steps(network, weights, data, batches, rates, decay)
    return {name: one.copy() for name, one in trained.items()}


def train_until_flat(
    network: DenseNetwork,
    weights: Parameters,
    data: Data,
    batches: Array,
    rates: Array,
    decay: float,
    held_out: Array,
) -> tuple[Parameters, int]:
    """The same, but stop when the error of the `held_out` windows stops falling. Also return the steps taken.

    Steps at a high rate jump about, so it is the mean of the weights since the last check that is
    checked, and returned after a stop.
    """
    inputs, targets, weight = (one[held_out[:_CHECKED_WINDOWS]] for one in data)
    power, errors = 1 if network.loss == "absolute" else 2, list[float]()
    sums = {name: np.zeros(weights[name].shape, np.float32) for name in network.names}
    for count, trained in enumerate(_steps(network, weights, data, batches, rates, decay), 1):
        if not len(inputs) or count % _SAMPLED_EVERY:
            continue
        for name, total in sums.items():
            total += trained[name]
        if count % _CHECK_EVERY == 0:
            mean = {name: total * (_SAMPLED_EVERY / _CHECK_EVERY) for name, total in sums.items()}
            sums = {name: np.zeros_like(total) for name, total in sums.items()}
            errors.append(np.sum(weight * np.abs(network.apply(mean, inputs) - targets) ** power))
            if errors[-1] > (1 - _LEAST_GAIN) * min(errors[:-_PATIENCE], default=np.inf):
                return mean, count
    return {name: one.copy() for name, one in trained.items()}, len(batches)


def _steps(
    network: DenseNetwork,
    weights: Parameters,
    data: Data,
    batches: Array,
    rates: Array,
    decay: float,
) -> Iterator[Parameters]:
    """Yield the weights after each step. They are changed in place."""
    inputs, targets, sample_weight = (np.asarray(one, np.float32) for one in data)
    state = np.concatenate([weights[name].ravel() for name in network.names], dtype=np.float32)
    gradient, mean, square, scratch = np.zeros((4, len(state)), np.float32)
    shapes = [weights[name].shape for name in network.names]
    ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
    own, slopes = ([*map(np.reshape, np.split(one, ends), shapes)] for one in (state, gradient))
    for count, (rows, rate) in enumerate(zip(batches, rates.tolist(), strict=True), 1):
        _gradients(network, own, inputs[rows], targets[rows], sample_weight[rows], slopes)
        gradient += _FLOOR
        mean *= 0.9
        mean += np.multiply(gradient, 0.1, out=scratch)
        square *= 0.999
        gradient *= gradient
        square += np.multiply(gradient, 0.001, out=scratch)
        np.sqrt(np.add(square, 1e-14, out=scratch), out=scratch)
        np.divide(mean, scratch, out=scratch)
        scratch *= rate * (1 - 0.999**count) ** 0.5 / (1 - 0.9**count)
        state *= 1 - rate * decay
        state -= scratch
        yield dict(zip(network.names, own, strict=True))


def _gradients(
    network: DenseNetwork,
    own: list[Array],
    inputs: Array,
    targets: Array,
    weight: Array,
    slopes: list[Array],
) -> None:
    signals = [inputs]
    for layer in range(network.layers + 1):
        signal = signals[-1] @ own[2 * layer]
        signal += own[2 * layer + 1]
        signals.append(np.maximum(signal, 0, out=signal) if layer < network.layers else signal)
    miss = signals.pop() + inputs @ own[-1] - targets
    error = (np.sign(miss) if network.loss == "absolute" else 2 * miss) * weight / miss.size
    np.matmul(inputs.T, error, out=slopes[-1])
    for layer in range(network.layers, -1, -1):
        np.matmul(signals[layer].T, error, out=slopes[2 * layer])
        error.sum(axis=0, keepdims=True, out=slopes[2 * layer + 1])
        if layer:
            error = error @ own[2 * layer].T
            error *= signals[layer] > 0


def fit_logistic_network(
    inputs: Array, targets: Array, nodes: int, decay: float, seed: int
) -> Parameters:
    """Minimise the sum of squared errors plus `decay` times that of the weights."""
    from sklearn.neural_network import MLPRegressor

    options = {"activation": "logistic", "solver": "lbfgs", "max_iter": 100, "tol": 1e-7}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # `nnet` also stops at 100 iterations.
        network = MLPRegressor(
            hidden_layer_sizes=[nodes], alpha=decay, random_state=seed, **options
        )
        network.fit(inputs, targets)
    names = ("hidden", "output", "hidden_bias", "output_bias")
    return dict(zip(names, [*network.coefs_, *network.intercepts_], strict=True))


def apply_logistic_network(weights: Parameters, inputs: Array) -> Array:
    hidden = expit(inputs @ weights["hidden"] + weights["hidden_bias"])
    return (hidden @ weights["output"] + weights["output_bias"])[..., 0]
