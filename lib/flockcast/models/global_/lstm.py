"""The stacked LSTM of Godahewa et al. 2021, section 3.2, and Bandara et al. 2017."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from flockcast.core.arrays import Array, chunks, offsets_of, ranges
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.models.backends.recurrent import LstmNetwork
from flockcast.models.backends.tensorflow import Optimiser, shuffled_batches
from flockcast.models.base import Range, TooShort
from flockcast.models.inputs.preprocessing import PreprocessedModel, Seasonality
from flockcast.task import Task

_CELLS = 20_000_000


class StackedLstm(PreprocessedModel):
    """Reads a series' moving windows in order, carrying its state, and gives a horizon at each."""

    seasonality: Seasonality = "stl"
    normalise: Literal["none", "trend", "mean"] = "trend"
    cells: PositiveInt = 32
    layers: PositiveInt = 1
    epochs: PositiveInt = 12
    epoch_size: PositiveInt = 5
    """Passes over the series in one epoch."""
    batch_size: PositiveInt | None = None
    """Series per step. By default a sixth of them, from 2 to 40."""
    noise: NonNegativeFloat = 0.0004
    l2: NonNegativeFloat = 0.0004
    initial_spread: PositiveFloat = 0.0004
    optimiser: Optimiser = "cocob"
    learning_rate: PositiveFloat = 0.003
    """For Adam only."""
    windows: PositiveInt = 400
    """The most windows that are read from the end of a series."""

    ranges: ClassVar[dict[str, Range]] = {
        "cells": (20, 50),
        "layers": (1, 2),
        "epochs": (2, 30),
        "epoch_size": (2, 10),
        "batch_size": (5, 50),
        "noise": (0.0001, 0.0008),
        "l2": (0.0001, 0.0008),
        "initial_spread": (0.0001, 0.0008),
    }

    def packages(self) -> tuple[str, ...]:
        return ("tensorflow",)

    def fit(self, batch: Batch, task: Task, seed: int, start: Parameters | None) -> Parameters:
        plan, random = self.plan(batch, task, task.horizon), np.random.default_rng(seed)
        data = self.preprocess(plan, batch, task)
        width = data.latest()[0].shape[1]
        last = batch.lengths - task.horizon
        most = min(self.windows, max(_CELLS // (width + task.horizon) // len(batch), 1))
        counts = np.clip(last - plan["lags"] + 1, 0, most)
        if not counts.any():
            raise TooShort
        inputs, targets = data.examples(*_sequences(np.arange(len(batch)), last, counts))
        counts = counts[counts > 0]
        size = self.batch_size or min(max(len(counts) // 6, 2), 40)
        batches = shuffled_batches(len(counts), size, self.epochs * self.epoch_size, random)
        # On squared errors, COCOB's last step lands too far from the mean.
        optimiser: Optimiser = self.optimiser if task.aim == "median" else "adam"
        network = LstmNetwork(self.layers, optimiser, task.loss)
        weights = network.initial(width, self.cells, task.horizon, self.initial_spread, random)
        sequences = offsets_of(counts)[batches], counts[batches]
        settings = self.learning_rate, self.l2, self.noise
        return plan | network.train(weights, inputs, targets, sequences, settings, seed)

    def predict(self, parameters: Parameters, batch: Batch, task: Task) -> Array:
        data = self.preprocess(parameters, batch, task)
        network = LstmNetwork(self.layers, self.optimiser)
        latest, level = data.latest()
        counts = np.clip(batch.lengths - parameters["lags"] + 1, 1, self.windows)
        outputs = []
        for part in chunks(counts, _CELLS // 4 // latest.shape[1] + 1):
            windows = _sequences(np.arange(len(batch))[part], batch.lengths[part], counts[part])
            outputs.append(network.last_outputs(parameters, data.inputs(*windows)[0], counts[part]))
        return data.restore(np.vstack(outputs) + level)


def _sequences(rows: Array, last: Array, counts: Array) -> tuple[Array, Array]:
    """Return series and origins of `counts` consecutive windows that end at the `last` origins."""
    return np.repeat(rows, counts), ranges(last - counts + 1, counts)
