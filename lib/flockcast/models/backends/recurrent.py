"""Peephole LSTM layers with residual links and an affine output without bias.

TensorFlow trains them through its fused `BlockLSTM` kernel. NumPy applies them.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import expit

from flockcast.core.arrays import Array, offsets_of
from flockcast.core.metrics import Loss
from flockcast.core.parameters import Parameters
from flockcast.models.backends.tensorflow import Optimiser, tensorflow, training_loop

_PARTS = ("kernel", "peepholes", "bias")
_FORGET_BIAS = 1.0


@dataclass(frozen=True)
class LstmNetwork:
    """A kernel's columns are the input gate, the candidate, the forget gate and the output gate."""

    layers: int
    optimiser: Optimiser
    loss: Loss = "absolute"

    @property
    def names(self) -> list[str]:
        return [*(f"{part}_{layer}" for layer in range(self.layers) for part in _PARTS), "output"]

    def initial(
        self, inputs: int, cells: int, outputs: int, spread: float, random: np.random.Generator
    ) -> Parameters:
        weights = {"output": random.normal(0, spread, (cells, outputs))}
        for layer in range(self.layers):
            weights[f"kernel_{layer}"] = random.normal(
                0, spread, ((cells if layer else inputs) + cells, 4 * cells)
            )
            weights[f"peepholes_{layer}"] = random.normal(0, spread, (3, cells))
            weights[f"bias_{layer}"] = np.zeros((1, 4 * cells))
        return weights

    def train(
        self,
        weights: Parameters,
        inputs: Array,
        targets: Array,
        sequences: tuple[Array, Array],
        settings: tuple[float, float, float],
        seed: int,
    ) -> Parameters:
        """Minimise the loss over every window of each step's sequences.

        `sequences` are [steps, size] first rows and lengths within `inputs` and `targets`.
        `settings` are the learning rate, the L2 weight and the spread of the input noise.
        """
        start = [weights[name].astype(np.float32) for name in self.names]
        # A last row without weight pads the shorter sequences.
        data = [
            np.pad(one.astype(np.float32), ((0, 1), (0, 0)))
            for one in (inputs, np.nan_to_num(targets), np.isfinite(targets))
        ]
        numbers = [one.astype(np.int32) for one in (*sequences, np.array(seed))]
        trained = _training_graph(self)(start, data, numbers, np.array(settings, np.float32))
        return {name: tensor.numpy() for name, tensor in zip(self.names, trained, strict=True)}

    def last_outputs(self, weights: Parameters, inputs: Array, counts: Array) -> Array:
        """Return the output at the end of each of the consecutive sequences in `inputs`."""
        firsts, cells = offsets_of(counts)[:-1], weights["output"].shape[0]
        hidden, memory = np.zeros((2, self.layers, len(counts), cells))
        top = np.zeros((len(counts), cells))
        for time in range(counts.max()):
            rows = np.flatnonzero(counts > time)
            signal = inputs[firsts[rows] + time]
            for layer in range(self.layers):
                kernel, peepholes, bias = (weights[f"{part}_{layer}"] for part in _PARTS)
                enter, candidate, forget, leave = np.hsplit(
                    np.hstack([signal, hidden[layer, rows]]) @ kernel + bias, 4
                )
                cell = memory[layer, rows]
                kept = expit(forget + _FORGET_BIAS + cell * peepholes[1])
                cell = kept * cell + expit(enter + cell * peepholes[0]) * np.tanh(candidate)
                output = expit(leave + cell * peepholes[2]) * np.tanh(cell)
                memory[layer, rows], hidden[layer, rows] = cell, output
                signal = output + signal if layer else output
            top[rows] = signal
        return top @ weights["output"]

    def outputs(self, weights: list[Any], signal: Any) -> Any:
        """Return [time * sequences, outputs] for [time, sequences, inputs], in TensorFlow."""
        tf = tensorflow()
        shape, cells = tf.shape(signal), tf.shape(weights[-1])[0]
        zeros = tf.zeros([shape[1], cells])
        for layer in range(self.layers):
            kernel, peepholes, bias = weights[3 * layer : 3 * layer + 3]
            gates = dict(zip(("wci", "wcf", "wco"), tf.unstack(peepholes, 3), strict=True))
            output = tf.raw_ops.BlockLSTM(
                seq_len_max=tf.cast(shape[0], tf.int64),
                x=signal,
                cs_prev=zeros,
                h_prev=zeros,
                w=kernel,
                b=bias[0],
                forget_bias=_FORGET_BIAS,
                cell_clip=-1,
                use_peephole=True,
                **gates,
            ).h
            signal = output + signal if layer else output
        return tf.reshape(signal, [-1, cells]) @ weights[-1]


@cache
def _training_graph(network: LstmNetwork) -> Any:
    tf = tensorflow()

    def train(start: Any, data: Any, numbers: Any, settings: Any) -> Any:
        (inputs, targets, known), (firsts, counts, seed) = data, numbers
        rate, l2, noise = tf.unstack(settings)

        def loss(index: Any, weights: Any) -> Any:
            time = tf.range(tf.reduce_max(counts[index]))[:, None]
            rows = tf.where(time < counts[index], firsts[index] + time, tf.shape(inputs)[0] - 1)
            signal = tf.gather(inputs, rows)
            signal += noise * tf.random.stateless_normal(tf.shape(signal), [seed, index])
            wanted, used = (tf.gather(one, tf.reshape(rows, [-1])) for one in (targets, known))
            penalty = tf.abs if network.loss == "absolute" else tf.square
            errors = tf.reduce_sum(used * penalty(network.outputs(weights, signal) - wanted))
            return errors / (tf.reduce_sum(used) + 1e-9) + l2 * sum(map(tf.nn.l2_loss, weights))

        last = rate if network.loss == "absolute" else 0.0  # Noise in the last steps is bias.
        rates = tf.linspace(rate, last, tf.shape(firsts)[0])
        return training_loop(loss, start, rates, network.optimiser)

    matrix, indices = tf.TensorSpec([None, None]), tf.TensorSpec([None, None], tf.int32)
    signature = [
        [matrix] * len(network.names),
        [matrix] * 3,
        [indices, indices, tf.TensorSpec([], tf.int32)],
        tf.TensorSpec([3]),
    ]
    return tf.function(train, input_signature=signature, autograph=False)
