"""Array types, and the portable form of anything that was learned."""

import io
import zipfile
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Parameters: TypeAlias = dict[str, Array]


def has_values(values: Array) -> Array:
    """Return [n] true where any of a row's values is finite."""
    return np.asarray(np.isfinite(values).any(axis=tuple(range(1, values.ndim))))


def plain_lists(values: Array) -> list[Any]:
    """Return nested lists for JSON, which has no NaN."""
    return np.where(np.isnan(values), np.array(None), values).tolist()


def dump_parameters(parameters: Parameters) -> bytes:
    """Return a NumPy `.npz` archive without pickles. Equal parameters give equal bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, value in parameters.items():
            entry = io.BytesIO()
            np.save(entry, value, allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), entry.getvalue(), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def load_parameters(payload: bytes) -> Parameters:
    with np.load(io.BytesIO(payload), allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}


def nested(parts: list[Parameters]) -> Parameters:
    """Keep several models' parameters as one model's."""
    return {f"{at}.{name}": value for at, part in enumerate(parts) for name, value in part.items()}


def unnested(parameters: Parameters) -> list[Parameters]:
    parts: dict[str, Parameters] = {}
    for key, value in parameters.items():
        at, dot, name = key.partition(".")
        if dot:
            parts.setdefault(at, {})[name] = value
    return list(parts.values())


def offsets_of(lengths: Array) -> Array:
    """Return [n + 1] boundaries of consecutive runs with the given [n] lengths."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def ranges(starts: Array, lengths: Array) -> Array:
    """Return `arange(start, start + length)` for every pair, concatenated."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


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
