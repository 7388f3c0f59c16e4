"""A ridge regression that trees start from. They would need many rounds to draw its straight lines.

Each input has one slope for all steps, and one that fades with the step.
"""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.task import Loss

_ROWS = 30_000  # Enough for a few hundred slopes.
_RIDGE = 0.002  # As a share of each input's variance.
_ROBUST_PASSES = 3
_HUBER_WIDTH = 0.5  # In mean absolute steps of the window.


def fit_linear_start(
    inputs: Array, steps: Array, targets: Array, weights: Array, used: Array, loss: Loss
) -> Parameters:
    """`inputs` is [rows, inputs] in random order, and `used` marks the columns to read."""
    steps, targets, weights = steps[:_ROWS], targets[:_ROWS], weights[:_ROWS]
    design = np.nan_to_num(inputs[:_ROWS].astype(float)) * used
    low, high, mean = design.min(axis=0), design.max(axis=0), design.mean(axis=0)
    spread = np.where(high > low, design.std(axis=0), np.inf)
    design = np.column_stack([(design - mean) / spread, np.ones(len(design))])
    design = np.hstack([design, design * _nearness(steps)[:, None]])
    counted, width = weights, design.shape[1]
    for _ in range(_ROBUST_PASSES if loss == "absolute" else 1):
        scaled = design * np.sqrt(counted)[:, None]
        normal = (
            scaled.T @ scaled + np.eye(width) * (_RIDGE + width / len(design) / 10) * counted.sum()
        )
        slopes = np.linalg.solve(normal, scaled.T @ (targets * np.sqrt(counted)))
        counted = weights / np.maximum(np.abs(targets - design @ slopes), _HUBER_WIDTH)
    slopes = slopes.reshape(2, -1)
    own = slopes[:, :-1] / spread
    return {"slopes": own, "intercepts": slopes[:, -1] - own @ mean, "reach": np.array([low, high])}


def apply_linear_start(parameters: Parameters, inputs: Array, steps: Array) -> Array:
    """No input acts beyond its range in training. Summing by column rounds each row alike."""
    sums = np.repeat(parameters["intercepts"][:, None], len(inputs), axis=1)
    for at in np.flatnonzero(parameters["slopes"].any(axis=0)):
        column = inputs[:, at]
        column = np.clip(np.where(np.isnan(column), 0, column), *parameters["reach"][:, at])
        sums += parameters["slopes"][:, at, None] * column
    return sums[0] + sums[1] * _nearness(steps)


def _nearness(steps: Array) -> Array:
    return 1 / np.sqrt(steps + 1.0)
