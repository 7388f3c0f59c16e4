"""A batch as an Arrow table with one row per series: the form that is stored and shuffled.

Covariates travel as bytes, since Spark handles a list element by element. Known ones are mostly
indicators, so only those that are not 0 are kept, with their places.
"""

from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike
from scipy import sparse

from flockcast.core.arrays import Array, Arrays, offsets_of
from flockcast.core.batch import Batch

Group = TypeVar("Group", bound=Arrays)

_NUMBERS = pa.list_(pa.float64())
# A sparse row is the bytes of its entries: each a place in the row, and the value there.
_ENTRY = np.dtype([("place", "<i4"), ("value", "<f8")])
# The [N, columns] fields that are stored whole, each with a column of the table for its width.
_DENSE = {
    "past": np.float64,
    "siblings": np.float16,
    "with_events": np.float64,
    "stock": np.float32,
}
SCHEMA = pa.schema(
    [
        ("key", pa.string()),
        ("hash", pa.int64()),
        ("start", pa.int64()),
        ("length", pa.int64()),
        ("values", _NUMBERS),
        ("missing", pa.list_(pa.int64())),
        ("known", pa.binary()),
        ("future", pa.binary()),
        ("known_columns", pa.int64()),
        ("future_steps", pa.int64()),
        ("past", pa.binary()),
        ("past_columns", pa.int64()),
        ("siblings", pa.binary()),
        ("siblings_columns", pa.int64()),
        ("with_events", pa.binary()),
        ("with_events_columns", pa.int64()),
        ("stock", pa.binary()),
        ("stock_columns", pa.int64()),
        ("static", _NUMBERS),
        ("group", pa.string()),
        ("notes", pa.string()),
        ("features", _NUMBERS),
        ("actual", _NUMBERS),
        ("attributes", pa.string()),
        ("outside", _NUMBERS),
        ("actual_stock", _NUMBERS),
        ("unit_value", pa.float64()),
        ("families", pa.binary()),
        ("replaced", pa.bool_()),
    ]
)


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


def _encode_entries(places: Array, values: Array, edges: Array) -> pa.BinaryArray:
    """Return sparse rows. Row `i` has the entries from `edges[i]` up to `edges[i + 1]`."""
    entries = np.empty(len(places), _ENTRY)
    entries["place"], entries["value"] = places, values
    return byte_rows(entries, edges)


def _decode_entries(column: pa.ChunkedArray) -> tuple[Array, Array, Array]:
    """Return the places, the values and the edges that `_encode_entries` took."""
    entries = from_bytes(column, _ENTRY)
    edges = offsets_of(pc.binary_length(column).to_numpy()) // _ENTRY.itemsize
    return entries["place"], entries["value"], edges


def _sparse_rows(values: Array, offsets: Array) -> pa.BinaryArray:
    """Return a sparse row for each pair of `offsets` into the flattened `values`."""
    cells = np.flatnonzero(values != 0)
    edges = np.searchsorted(cells, offsets)
    places = cells - np.repeat(offsets[:-1], np.diff(edges))
    return _encode_entries(places, values.ravel()[cells], edges)


def _from_sparse(column: pa.ChunkedArray, offsets: Array) -> Array:
    """Return the flattened values that `_sparse_rows` took."""
    places, values, edges = _decode_entries(column)
    dense = np.zeros(offsets[-1])
    dense[np.repeat(offsets[:-1], np.diff(edges)) + places] = values
    return dense


def sparse_bytes(matrix: sparse.csr_array) -> pa.BinaryArray:
    """Return a sparse row for each row of the matrix."""
    return _encode_entries(matrix.indices, matrix.data, matrix.indptr.astype(np.int64))


def sparse_matrix(column: pa.ChunkedArray, width: int) -> sparse.csr_array:
    """Return the [rows, width] matrix that `sparse_bytes` took."""
    places, values, edges = _decode_entries(column)
    return sparse.csr_array((values.copy(), places.copy(), edges), (len(column), width))


def to_table(batch: Batch) -> pa.Table:
    """Return a table of `SCHEMA`."""
    columns, steps = batch.known.shape[1], batch.future.shape[1]
    dense = []
    for name, kind in _DENSE.items():
        values = getattr(batch, name).astype(kind, copy=False)
        dense += [byte_rows(values, batch.offsets), np.full(len(batch), values.shape[1])]
    arrays = [
        batch.keys,
        batch.hashes,
        batch.starts,
        batch.lengths,
        lists(batch.values, batch.offsets),
        _missing_positions(batch),
        _sparse_rows(batch.known, batch.offsets * columns),
        _sparse_rows(batch.future, np.arange(len(batch) + 1) * steps * columns),
        np.full(len(batch), columns),
        np.full(len(batch), steps),
        *dense,
        lists(batch.static),
        batch.groups,
        batch.notes,
        lists(batch.features),
        lists(batch.actual),
        batch.attributes,
        lists(batch.outside if batch.outside.size else np.zeros(batch.actual.shape)),
        lists(batch.actual_stock if batch.actual_stock.size else np.empty((len(batch), 0))),
        batch.unit_values,
        batch.families[:, 0] if batch.families.size else pa.repeat(b"", len(batch)),
        batch.is_replaced,
    ]
    return pa.table(arrays, schema=SCHEMA)


def _missing_positions(batch: Batch) -> pa.ListArray:
    """Return for each series the positions that are not observed, counted from its start."""
    missing = np.flatnonzero(~batch.observed)
    positions = missing - batch.offsets[batch.owners[missing]]
    return lists(positions, np.searchsorted(missing, batch.offsets))


def _observed(missing: pa.ChunkedArray, offsets: Array) -> Array:
    """Return [N] `Batch.observed` from the `_missing_positions`."""
    observed = np.ones(offsets[-1], bool)
    counts = pc.list_value_length(missing).to_numpy()
    observed[np.repeat(offsets[:-1], counts) + flat(missing).astype(np.int64)] = False
    return observed


def from_table(table: pa.Table, bare: bool = False) -> Batch:
    """Undo `to_table`. A `bare` batch is without covariates and siblings, and far faster to make."""
    offsets = offsets_of(table["length"].to_numpy())

    def count(name: str) -> int:
        """Return a width, which all rows share, or 0 for a field that is left out."""
        is_read = not bare or name == "stock_columns"
        return table[name][0].as_py() if len(table) and is_read else 0

    columns, steps = count("known_columns"), count("future_steps")
    if bare:
        nothing = pa.chunked_array([pa.repeat(b"", len(table))])
        for name in ("known", "future", "past", "siblings", "with_events"):
            table = table.set_column(table.column_names.index(name), name, nothing)
    future = _from_sparse(table["future"], np.arange(len(table) + 1) * steps * columns)
    dense = {
        name: from_bytes(table[name], kind).reshape(offsets[-1], count(f"{name}_columns"))
        for name, kind in _DENSE.items()
    }
    return Batch(
        keys=table["key"].to_numpy(),
        hashes=table["hash"].to_numpy(),
        starts=table["start"].to_numpy(),
        offsets=offsets,
        values=flat(table["values"]),
        observed=_observed(table["missing"], offsets),
        known=_from_sparse(table["known"], offsets * columns).reshape(offsets[-1], columns),
        future=future.reshape(len(table), steps, columns),
        static=matrix(table["static"]),
        groups=table["group"].to_numpy(),
        notes=table["notes"].to_numpy(),
        features=matrix(table["features"]),
        actual=matrix(table["actual"]),
        attributes=table["attributes"].to_numpy(),
        outside=matrix(table["outside"]),
        actual_stock=matrix(table["actual_stock"]),
        worth=table["unit_value"].to_numpy()[:, None],
        families=table["families"].to_numpy()[:, None],
        replaced=table["replaced"].to_numpy()[:, None],
        **dense,
    )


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
