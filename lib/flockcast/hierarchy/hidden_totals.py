"""Find the ids whose values are the sum of other ids' values, whatever they are called."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.optimize import nnls

from flockcast.core.arrays import Array

_FEWEST_PERIODS = 8
# A total may miss the sum of its rounded parts by this share of its own variation, and of its size.
_OF_VARIATION, _OF_SIZE = 0.05, 0.005
_PROPORTIONAL = 1e-6  # Parts of one shape add up to any other series of that shape, by chance.


def find_totals(sums: Array) -> list[int]:
    """Return the rows of [ids, periods] that are totals. The last row is all the small ids, and none."""
    found, is_part = [], np.zeros(len(sums), bool)
    is_part[-1] = sums[-1].any()
    for row in np.argsort(np.abs(sums[:-1]).sum(axis=1), kind="stable"):
        if _is_total(sums[row], sums[is_part]):
            found.append(int(row))
        else:
            is_part[row] = sums[row].any()
    return found


def _is_total(total: Array, smaller: Array) -> bool:
    """A subtotal's id may occur beside the grand total's too, so the parts may count several times."""
    if len(smaller) < 2 or np.count_nonzero(np.diff(total)) < _FEWEST_PERIODS:
        return False
    limit = min(_OF_VARIATION * np.abs(np.diff(total)).mean(), _OF_SIZE * np.abs(total).mean())
    for weights in _candidates(total, smaller):
        parts, times = smaller[weights > 0], weights.max()
        if len(parts) < 2 or (weights[weights > 0] != times).any():
            continue
        is_sum = np.abs(times * parts.sum(axis=0) - total).mean() <= limit
        overlap = (np.count_nonzero(parts, axis=0) > 1).sum() >= _FEWEST_PERIODS
        sizes = np.linalg.svd(parts, compute_uv=False) if is_sum and overlap else np.zeros(2)
        if sizes[1] > _PROPORTIONAL * sizes[0]:
            return True
    return False


def _candidates(total: Array, smaller: Array) -> Iterator[Array]:
    """All the smaller ones, and then the subset that least squares suggests."""
    yield np.full(len(smaller), np.round(np.abs(total).sum() / np.abs(smaller).sum()))
    with suppress(RuntimeError):  # It may not converge where no subset fits.
        yield nnls(smaller.T, total)[0].round()
