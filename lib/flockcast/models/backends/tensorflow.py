"""Load TensorFlow inside the tasks that train a network, and descend there with Adam or COCOB.

There are no variables: the weights are the loop's state. So a worker traces each kind of network
once, whatever its sizes, and trains any number of them in flat memory.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, Literal

import numpy as np

from flockcast.core.arrays import Array


@cache
def tensorflow() -> Any:
    """Return the module, set to one thread: Spark already runs a task per core."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # oneDNN's results vary with memory alignment, and it is no faster at these sizes.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    import tensorflow as tf

    with suppress(RuntimeError):  # The user's own code has started TensorFlow already.
        tf.config.set_visible_devices([], "GPU")
        tf.config.threading.set_intra_op_parallelism_threads(1)
        tf.config.threading.set_inter_op_parallelism_threads(1)
    return tf


Optimiser = Literal["adam", "cocob"]
_COCOB_ALPHA = 100.0


def training_loop(
    loss: Callable[[Any, list[Any]], Any],
    start: list[Any],
    rates: Any,
    optimiser: Optimiser,
    decay: Any = 0.0,
) -> list[Any]:
    """Take one step per entry of `rates` down `loss(step, weights)`. Call it inside a graph.

    Adam's weight `decay` is decoupled from the loss. COCOB uses neither it nor the rates.
    """
    tf = tensorflow()

    def adam(index: Any, gradient: Any, first: Any, weight: Any, mean: Any, square: Any) -> Any:
        count = tf.cast(index + 1, tf.float32)
        rate = rates[index] * tf.sqrt(1 - 0.999**count) / (1 - 0.9**count)
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient * gradient
        kept = 1 - rates[index] * decay
        return [kept * weight - rate * mean * tf.math.rsqrt(square + 1e-14), mean, square]

    def cocob(index: Any, gradient: Any, first: Any, weight: Any, *state: Any) -> Any:
        """COCOB-Backprop (Orabona and Tommasi 2017, Algorithm 2)."""
        largest, total, reward, outcome = state
        largest = tf.maximum(tf.maximum(largest, tf.abs(gradient)), 1e-8)
        total, outcome = total + tf.abs(gradient), outcome - gradient
        reward = tf.nn.relu(reward - (weight - first) * gradient)
        bet = outcome / (largest * tf.maximum(total + largest, _COCOB_ALPHA * largest))
        return [first + bet * (largest + reward), largest, total, reward, outcome]

    update, slots = (adam, 2) if optimiser == "adam" else (cocob, 4)

    def step(index: Any, states: Any) -> Any:
        weights = [state[0] for state in states]
        gradients = tf.gradients(loss(index, weights), weights)
        parts = zip(gradients, start, states, strict=True)
        return index + 1, [
            update(index, gradient, first, *state) for gradient, first, state in parts
        ]

    states = [[weight] + [tf.zeros_like(weight)] * slots for weight in start]
    steps = tf.size(rates)
    _, states = tf.while_loop(
        lambda index, _: index < steps, step, (0, states), parallel_iterations=1
    )
    return [state[0] for state in states]


def cosine_rates(peak: float, steps: int) -> Array:
    """A short warm-up, then a cosine down to zero."""
    progress = (np.arange(steps) + 1) / steps
    return peak * np.minimum(progress / 0.05, 1) * (1 + np.cos(np.pi * progress)) / 2


def shuffled_batches(count: int, size: int, passes: int, random: np.random.Generator) -> Array:
    """Return [steps, size] indices that go through `count` examples about `passes` times."""
    size = min(size, count)
    steps = passes * -(-count // size)
    order = np.concatenate([random.permutation(count) for _ in range(-(-steps * size // count))])
    return order[: steps * size].reshape(steps, size)
