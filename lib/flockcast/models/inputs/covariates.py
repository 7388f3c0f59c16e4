"""Covariates on the scales that networks and regressions need."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.task import Task

# An event this rare has too few examples for a model to learn how it acts at every step and lag.
_RARE = 0.02


def common_columns(batch: Batch) -> Array:
    """Mark the known columns that are not 0 nearly all the time."""
    return np.count_nonzero(batch.known, axis=0) >= _RARE * len(batch.known)


def plan_covariates(batch: Batch) -> Parameters:
    plan: Parameters = {}
    for name, values in {"known": batch.known, "static": batch.static}.items():
        values = np.nan_to_num(values)
        spread = values.std(axis=0)
        plan |= {
            f"{name}_mean": values.mean(axis=0),
            f"{name}_spread": np.where(spread > 0, spread, 1),
        }
    return plan


def static_inputs(plan: Parameters, batch: Batch, task: Task, rows: Array) -> Array:
    """Return standardised numbers, and an indicator per category."""
    blocks = [np.empty((len(rows), 0))]
    for index, levels in enumerate(task.static_levels):
        column = batch.static[rows, index, None]
        scaled = (column - plan["static_mean"][index]) / plan["static_spread"][index]
        blocks.append((column == np.arange(levels)) * 1.0 if levels else np.clip(scaled, -5, 5))
    return np.nan_to_num(np.hstack(blocks))
