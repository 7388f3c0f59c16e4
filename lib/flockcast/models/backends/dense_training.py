"""Train a ReLU network with a skip path in NumPy. At these sizes that is as fast as TensorFlow."""

from collections.abc import Iterator

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.models.backends.dense import DenseNetwork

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
