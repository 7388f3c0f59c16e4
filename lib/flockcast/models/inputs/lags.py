"""Reading lagged values out of a batch, and choosing where training windows end.

An *origin* counts the values of a series that a window may see; lag 1 is the last of them.
"""

import numpy as np

from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch
from flockcast.models.base import TooShort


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
