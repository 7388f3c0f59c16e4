"""The array type, and operations on ragged and incomplete arrays."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]


def has_values(values: Array) -> Array:
    """Return [n] true where any of a row's values is finite."""
    return np.asarray(np.isfinite(values).any(axis=tuple(range(1, values.ndim))))


def plain_lists(values: Array) -> list[Any]:
    """Return nested lists for JSON, which has no NaN."""
    return np.where(np.isnan(values), np.array(None), values).tolist()


def offsets_of(lengths: Array) -> Array:
    """Return [n + 1] boundaries of consecutive runs with the given [n] lengths."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def ranges(starts: Array, lengths: Array) -> Array:
    """Return `arange(start, start + length)` for every pair, concatenated."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def as_sparse(matrix: Array) -> sparse.csr_array:
    """Several times faster than SciPy's own conversion."""
    places, (rows, width) = np.flatnonzero(matrix != 0), matrix.shape
    edges = np.searchsorted(places, np.arange(rows + 1) * width).astype(np.int32)
    return sparse.csr_array(
        (matrix.ravel()[places], (places % max(width, 1)).astype(np.int32), edges), matrix.shape
    )


def mean_of_finite(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return the mean of the finite values, or NaN where there is none, without a warning."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0.0).sum(axis) / finite.sum(axis)


def median_of_finite(values: Array, axis: int = -1) -> Array:
    """Return the median ignoring NaN. Faster than `nanmedian` along a short axis."""
    ordered = np.sort(values, axis)
    count = np.expand_dims((~np.isnan(values)).sum(axis), axis)
    low = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis)
    high = np.take_along_axis(ordered, count // 2, axis)
    return ((low + high) / 2).squeeze(axis)


def chunks(sizes: Array, budget: int) -> list[slice]:
    """Cut rows into consecutive slices whose `sizes` sum to at most `budget` plus one row."""
    labels = offsets_of(sizes)[:-1] // budget
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(sizes)]
    return [slice(a, b) for a, b in pairwise(edges) if b > a]
