"""The array type, and operations on ragged and incomplete arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Arrays:
    """Named arrays that have one row each per item. A field may also be such a group, or a constant."""

    def __len__(self) -> int:
        return len(next(iter(self.named().values())))

    def named(self, prefix: str = "") -> dict[str, Array]:
        """Return every array. Those of a group have its name and `_` in front."""
        arrays: dict[str, Array] = {}
        for name in self.__dataclass_fields__:
            value = getattr(self, name)
            if isinstance(value, Arrays):
                arrays |= value.named(f"{prefix}{name}_")
            elif isinstance(value, np.ndarray):
                arrays[prefix + name] = value
        return arrays

    def with_arrays(self, arrays: Mapping[str, Array], prefix: str = "") -> Self:
        """Undo `named`, with the constants of this one."""
        changed: dict[str, Any] = {}
        for name in self.__dataclass_fields__:
            value = getattr(self, name)
            if isinstance(value, Arrays):
                changed[name] = value.with_arrays(arrays, f"{prefix}{name}_")
            elif isinstance(value, np.ndarray):
                changed[name] = arrays[prefix + name]
        return replace(self, **changed)

    def take(self, rows: Array | slice) -> Self:
        return self.with_arrays({name: array[rows] for name, array in self.named().items()})

    def put(self, rows: Array, other: Self) -> None:
        for array, values in zip(self.named().values(), other.named().values(), strict=True):
            array[rows] = values

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        named = [part.named() for part in parts]
        return parts[0].with_arrays(
            {name: np.concatenate([arrays[name] for arrays in named]) for name in named[0]}
        )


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


def running_mean(values: Array, lag: float) -> Array:
    """Return the exponentially weighted mean along the last axis, with that mean `lag`."""
    from scipy.signal import lfilter

    rate = 1 / (1 + lag)
    return np.asarray(lfilter([rate], [1, rate - 1], values))
