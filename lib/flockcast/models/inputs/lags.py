"""Read lagged values and covariates out of a batch, on the scales that models need.

An *origin* counts the values of a series that a window may see; lag 1 is the last of them.
"""

import numpy as np

from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.models.base import TooShort
from flockcast.task import Task


def values_at(batch: Batch, values: Array, rows: Array, positions: Array) -> Array:
    """Return `values` at [windows, k] positions within the [windows] series; NaN outside."""
    inside = (positions >= 0) & (positions < batch.lengths[rows, None])
    found = values[np.where(inside, batch.offsets[rows, None] + positions, 0)]
    found[~inside] = np.nan
    return found


def targets_at(batch: Batch, values: Array, rows: Array, positions: Array) -> Array:
    """Like `values_at`, but NaN for filled gaps too: nothing is trained to predict those."""
    return values_at(batch, np.where(batch.observed, values, np.nan), rows, positions)


def padded_lags(batch: Batch, values: Array, rows: Array, origins: Array, count: int) -> Array:
    """Return [windows, count] values before each origin, oldest first, padded with the first."""
    return values_at(batch, values, rows, np.maximum(origins[:, None] - np.arange(count, 0, -1), 0))


def all_windows(
    batch: Batch, before: int, after: int, limit: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Return series and origins of the complete windows, or a random `limit` of them."""
    counts = np.maximum(batch.lengths - before - after + 1, 0)
    rows = np.repeat(np.arange(len(batch)), counts)
    origins = ranges(np.full(len(batch), before), counts)
    if not len(rows):
        raise TooShort
    chosen = np.sort(random.permutation(len(rows))[:limit])
    return rows[chosen], origins[chosen]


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


class VarianceTransform:
    """A batch's values on a scale where errors are relative, and the way back."""

    def __init__(self, batch: Batch, task: Task) -> None:
        size = batch.mean(np.abs(batch.values))
        self.batch, self.size = batch, np.where(size > 0, size, 1.0)
        lowest = batch.reduce(np.minimum)
        # The median survives a logarithm; the mean does not.
        self.logged = (lowest >= 0) & (task.aim == "median")
        smallest = batch.reduce(np.minimum, np.where(batch.values > 0, batch.values, np.inf))
        floor = np.maximum(np.where(np.isfinite(smallest), smallest, 1) / self.size, 0.02)
        self.shift = np.where(lowest > 0.02 * self.size, 0.0, floor)
        self.values = batch.values / self.size[batch.owners]
        logged = self.logged[batch.owners]
        self.values[logged] = np.log(self.values[logged] + self.shift[batch.owners[logged]])

    def restore(self, values: Array) -> Array:
        """Return [n, steps] values on the original scale."""
        raised = np.exp(np.minimum(values, 30)) - self.shift[:, None]
        return np.where(self.logged[:, None], raised, values) * self.size[:, None]
