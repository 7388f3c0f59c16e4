"""Batches and other arrays as Arrow tables with one row per series: the form that is stored and shuffled.

Arrays travel as bytes, since Spark handles a list element by element. Known covariates are mostly
indicators, so only those that are not 0 are kept, with their places.
"""

import json
from math import prod
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike
from scipy import sparse

from flockcast.core.arrays import Array, Arrays, offsets_of, ranges
from flockcast.core.batch import BY_VALUE, Batch

Group = TypeVar("Group", bound=Arrays)

# A sparse row is the bytes of its entries: each a place in the row, and the value there.
_ENTRY = np.dtype([("place", "<i4"), ("value", "<f8")])

_PLAIN = {
    "keys": "key",
    "hashes": "hash",
    "starts": "start",
    "groups": "group",
    "notes": "notes",
    "attributes": "attributes",
}
_SPARSE = ("known", "future")
_DENSE: dict[str, DTypeLike] = {
    **dict.fromkeys(
        (
            "values",
            "past",
            "with_events",
            "static",
            "features",
            "actual",
            "outside",
            "actual_stock",
            "worth",
        ),
        np.float64,
    ),
    "observed": bool,
    "replaced": bool,
    "siblings": np.float16,
    "stock": np.float32,
}
_BARE_WITHOUT = ("known", "future", "past", "siblings", "with_events")
SCHEMA = pa.schema(
    dict.fromkeys(("hash", "start", "length"), pa.int64())
    | dict.fromkeys(("key", "group", "notes", "attributes", "shapes"), pa.string())
    | dict.fromkeys((*_DENSE, *_SPARSE, "families"), pa.binary())
)
"""`shapes` is the same in all rows: by field, the lengths of all axes but the first, as JSON."""


def lists(values: Array, offsets: Array | None = None) -> pa.ListArray:
    """Return one list per row of a matrix, or per pair of `offsets` into a buffer."""
    if offsets is None:
        offsets = np.arange(len(values) + 1) * int(np.prod(values.shape[1:]))
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), pa.array(values.ravel()))


def flat(column: pa.ChunkedArray) -> Array:
    """Return the elements of a list column as one buffer. Nulls become NaN."""
    return np.array(pc.list_flatten(column).to_numpy())


def matrix(column: pa.ChunkedArray) -> Array:
    """Return [rows, elements] from a column of lists of equal length."""
    values = flat(column)
    return values.reshape(len(column), len(values) // max(len(column), 1))


def padded(rows: pa.Table, name: str, width: int, right: bool = False) -> Array:
    """Return [rows, width or more] of a column of lists, with NaN after each list, or before it if `right`."""
    if name not in rows.column_names:
        return np.full((len(rows), width), np.nan)
    lengths = pc.list_value_length(rows[name]).fill_null(0).to_numpy()
    values = np.full((len(rows), max(width, lengths.max())), np.nan)
    places = ranges((values.shape[1] - lengths) * right, lengths)
    values[np.arange(len(rows)).repeat(lengths), places] = flat(rows[name])
    return values


def byte_rows(values: Array, offsets: Array) -> pa.BinaryArray:
    """Return the bytes of the rows of `values` between each pair of `offsets`."""
    size = values.itemsize * int(np.prod(values.shape[1:]))
    edges, data = pa.array(offsets * size, pa.int32()), pa.py_buffer(values.tobytes())
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, edges.buffers()[1], data])


def from_bytes(column: pa.ChunkedArray, kind: DTypeLike) -> Array:
    """Return the elements of a column of `byte_rows` as one writable buffer."""
    parts = [np.empty(0, np.uint8)]
    for chunk in filter(len, column.cast(pa.binary()).chunks):
        _, edges, data = chunk.buffers()
        first, end = np.frombuffer(edges, np.int32)[[chunk.offset, chunk.offset + len(chunk)]]
        parts.append(np.frombuffer(data or b"", np.uint8)[first:end])
    return np.concatenate(parts).view(kind)


def sparse_bytes(matrix: sparse.csr_array) -> pa.BinaryArray:
    """Return a sparse row for each row of the matrix."""
    entries = np.empty(matrix.nnz, _ENTRY)
    entries["place"], entries["value"] = matrix.indices, matrix.data
    return byte_rows(entries, matrix.indptr.astype(np.int64))


def sparse_matrix(column: pa.ChunkedArray, width: int = 0) -> sparse.csr_array:
    """Return the matrix that `sparse_bytes` took, with at least `width` columns."""
    entries = from_bytes(column, _ENTRY)
    edges = offsets_of(pc.binary_length(column).to_numpy()) // _ENTRY.itemsize
    shape = len(column), max(width, entries["place"].max(initial=0) + 1)
    return sparse.csr_array((entries["value"].copy(), entries["place"].copy(), edges), shape)


def to_table(batch: Batch) -> pa.Table:
    """Return a table of `SCHEMA`."""
    count, arrays = len(batch), dict(vars(batch))
    # Series and nodes share a table, so what only one kind has gets its default in the other.
    arrays |= {"worth": batch.unit_values[:, None], "replaced": batch.is_replaced[:, None]}
    arrays["outside"] = batch.outside if batch.outside.size else np.zeros(batch.actual.shape)
    columns = {column: arrays[name] for name, column in _PLAIN.items()} | {"length": batch.lengths}
    shapes = {name: arrays[name].shape[1:] for name in (*_DENSE, *_SPARSE)}
    for name, shape in shapes.items():
        values, offsets = arrays[name], batch.offsets if name in BY_VALUE else np.arange(count + 1)
        if name in _DENSE:
            columns[name] = byte_rows(values.astype(_DENSE[name], copy=False), offsets)
            continue
        cells, offsets = np.flatnonzero(values != 0), offsets * prod(shape)
        edges, entries = np.searchsorted(cells, offsets), np.empty(len(cells), _ENTRY)
        entries["place"], entries["value"] = (
            cells - np.repeat(offsets[:-1], np.diff(edges)),
            values.ravel()[cells],
        )
        columns[name] = byte_rows(entries, edges)
    columns["shapes"] = pa.repeat(json.dumps(shapes), count)
    columns["families"] = batch.families[:, 0] if batch.families.size else pa.repeat(b"", count)
    return pa.table(columns, schema=SCHEMA)


def columns_for(*names: str) -> list[str]:
    """Return the columns from which `from_table` makes a batch that has these fields."""
    return ["key", "hash", "start", "length", "shapes", *names]


def from_table(table: pa.Table, bare: bool = False) -> Batch:
    """Undo `to_table`. A `bare` batch is without covariates and siblings. Fields without a column are empty."""
    names = set(table.column_names) - set(_BARE_WITHOUT if bare else ())
    if not len(table):
        return Batch.of([])
    count, offsets = len(table), offsets_of(table["length"].to_numpy())
    nothing = np.full(count, "", object)
    arrays = {
        name: table[column].to_numpy() if column in names else nothing
        for name, column in _PLAIN.items()
    }
    for name, shape in json.loads(table["shapes"][0].as_py()).items():
        edges = offsets if name in BY_VALUE else np.arange(count + 1)
        if name not in names:
            arrays[name] = np.empty((edges[-1], *(0 for _ in shape or [0])))
        elif name in _DENSE:
            arrays[name] = from_bytes(table[name], _DENSE[name]).reshape(edges[-1], *shape)
        else:
            entries, arrays[name] = from_bytes(table[name], _ENTRY), np.zeros((edges[-1], *shape))
            firsts = np.repeat(
                edges[:-1] * prod(shape),
                pc.binary_length(table[name]).to_numpy() // _ENTRY.itemsize,
            )
            arrays[name].ravel()[firsts + entries["place"]] = entries["value"]
    if "families" in names:
        arrays["families"] = table["families"].to_numpy()[:, None]
    return Batch(offsets=offsets, **arrays)


def with_column(rows: pa.Table, name: str, values: pa.Array | Array) -> pa.Table:
    return rows.set_column(rows.schema.get_field_index(name), name, [values])


def nullable(values: Array) -> pa.Array:
    """Return the values with null for NaN, as users' tables hold them."""
    return pa.array(values, from_pandas=True)


def arrays_table(group: Arrays) -> pa.Table:
    """Return a column for each array: of text, numbers or flags, or of bytes if it has further axes."""
    columns = {}
    for name, array in group.named().items():
        if array.ndim > 1 and array.dtype != object:
            columns[name] = byte_rows(array, np.arange(len(array) + 1))
        elif array.ndim > 1:
            columns[name] = pa.array(array[:, 0], pa.binary())
        else:
            columns[name] = pa.array(array, pa.string() if array.dtype == object else None)
    return pa.table(columns)


def arrays_of(table: pa.Table, like: Group) -> Group:
    """Undo `arrays_table`, given any group of the same shapes. An array that the table lacks has no columns."""
    arrays = {}
    for name, pattern in like.named().items():
        shape = (len(table), *pattern.shape[1:])
        if name not in table.column_names:
            arrays[name] = np.empty((len(table), 0))
        elif pattern.ndim > 1 and pattern.dtype != object:
            arrays[name] = from_bytes(table[name], pattern.dtype).reshape(shape)
        else:
            arrays[name] = table[name].to_numpy().reshape(shape)
    return like.with_arrays(arrays)
