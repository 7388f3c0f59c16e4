"""Pooled regression on normalised windows, for all steps at once."""

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt

from flockcast.kernels.arrays import Array, Parameters
from flockcast.kernels.models.window_inputs import plan_inputs, training_data, window_inputs
from flockcast.kernels.models.windows import History, WindowModel, Windows

_ROUNDS = 8


class WindowRegression(WindowModel):
    """Ridge regression, reweighted towards least absolute error where the aim is the median.

    A cluster's coefficients are drawn towards those of the overall model, not towards zero.
    """

    windows: PositiveInt = 12_000
    penalty: NonNegativeFloat = 0.01

    def learn(
        self, history: History, random: np.random.Generator, start: Parameters | None
    ) -> Parameters:
        plan = start or plan_inputs(history, self.calendar)
        inputs, targets, emphasis = training_data(plan, history, self.windows, random)
        design, known = _with_intercept(inputs), emphasis > 0
        prior = start["coefficients"] if start else np.zeros((design.shape[1], targets.shape[1]))
        penalty = (self.penalty + 300 / len(history.values)) * np.eye(design.shape[1])
        coefficients = prior
        for _ in range(_ROUNDS // 2 if start else _ROUNDS):
            # Unknown targets take the current fit, so that all steps share one matrix.
            fitted = design @ coefficients
            misses, weights = (targets - fitted) * known, emphasis.max(axis=1) + 1e-12
            if history.task.aim == "median":
                typical = np.abs(misses).sum(axis=1) / np.maximum(known.sum(axis=1), 1) + 0.2
                misses = (
                    misses * typical[:, None] / np.maximum(np.abs(misses), 0.3 * typical[:, None])
                )
                weights = weights / typical
            weighted = design.T * (weights / weights.sum())
            pull = weighted @ misses - penalty @ (coefficients - prior)
            coefficients = coefficients + np.linalg.solve(weighted @ design + penalty, pull)
        return plan | {"coefficients": coefficients}

    def apply(self, parameters: Parameters, windows: Windows) -> Array:
        return _with_intercept(window_inputs(parameters, windows)) @ parameters["coefficients"]


def _with_intercept(inputs: Array) -> Array:
    return np.column_stack([np.full(len(inputs), 3.0), inputs])
