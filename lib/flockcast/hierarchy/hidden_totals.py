"""Find the ids whose values are the sum of other ids' values, whatever they are called."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy  # It loads `optimize` on first use, which few runs need.

from flockcast.core.arrays import Array

_FEWEST_PERIODS = 8  # Over fewer periods, series may add up by coincidence.
# A total may miss the sum of its rounded parts by this share of its own variation, and of its size.
_OF_VARIATION, _OF_SIZE = 0.05, 0.005
# Parts count as proportional if their second singular value is below this share of the first.
_PROPORTIONAL = 1e-6


def find_totals(sums: Array) -> list[int]:
    """Return the rows of [ids, periods] that are totals. The last row pools the small ids, and is never one."""
    totals, is_part = [], np.zeros(len(sums), bool)
    is_part[-1] = sums[-1].any()
    for row in np.argsort(np.abs(sums[:-1]).sum(axis=1), kind="stable"):
        if _is_total(sums[row], sums[is_part]):
            totals.append(int(row))
        else:
            is_part[row] = sums[row].any()
    return totals


def _is_total(total: Array, smaller: Array) -> bool:
    """Return whether [periods] `total` is the sum of some rows of [ids, periods] `smaller`.

    An id's sum may hold subtotals as well as the grand total, so it may be a multiple of that sum.
    """
    if len(smaller) < 2 or np.count_nonzero(np.diff(total)) < _FEWEST_PERIODS:
        return False
    tolerance = min(_OF_VARIATION * np.abs(np.diff(total)).mean(), _OF_SIZE * np.abs(total).mean())
    for weights in _candidates(total, smaller):
        parts, multiple = smaller[weights > 0], weights.max()
        if len(parts) < 2 or (weights[weights > 0] != multiple).any():
            continue
        is_sum = np.abs(multiple * parts.sum(axis=0) - total).mean() <= tolerance
        overlap = (np.count_nonzero(parts, axis=0) > 1).sum() >= _FEWEST_PERIODS
        if is_sum and overlap and _differ_in_shape(parts):
            return True
    return False


def _differ_in_shape(parts: Array) -> bool:
    """Proportional parts prove nothing: they may add up to any series of their shape by chance."""
    singular_values = np.linalg.svd(parts, compute_uv=False)
    return bool(singular_values[1] > _PROPORTIONAL * singular_values[0])


def _candidates(total: Array, smaller: Array) -> Iterator[Array]:
    """Yield [ids] whole weights to try: equal ones, then those of non-negative least squares."""
    yield np.full(len(smaller), np.round(np.abs(total).sum() / np.abs(smaller).sum()))
    with suppress(RuntimeError):  # It may not converge where no subset fits.
        yield scipy.optimize.nnls(smaller.T, total)[0].round()
