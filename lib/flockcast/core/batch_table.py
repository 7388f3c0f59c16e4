"""A batch as an Arrow table with one row per series: the form that is stored and shuffled."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array, offsets_of
from flockcast.core.batch import Batch

_NUMBERS = pa.list_(pa.float64())
SCHEMA = pa.schema(
    [
        ("key", pa.string()),
        ("hash", pa.int64()),
        ("start", pa.int64()),
        ("length", pa.int64()),
        ("values", _NUMBERS),
        ("missing", pa.list_(pa.int64())),
        ("known", _NUMBERS),
        ("future", _NUMBERS),
        ("known_columns", pa.int64()),
        ("past", _NUMBERS),
        ("past_columns", pa.int64()),
        ("static", _NUMBERS),
        ("group", pa.string()),
        ("notes", pa.string()),
        ("features", _NUMBERS),
        ("actual", _NUMBERS),
        ("attributes", pa.string()),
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
    values = flat(column)
    return values.reshape(len(column), len(values) // max(len(column), 1))


def to_table(batch: Batch) -> pa.Table:
    missing = np.flatnonzero(~batch.observed)
    columns = batch.known.shape[1]
    arrays = [
        batch.keys,
        batch.hashes,
        batch.starts,
        batch.lengths,
        lists(batch.values, batch.offsets),
        lists(
            missing - batch.offsets[batch.owners[missing]], np.searchsorted(missing, batch.offsets)
        ),
        lists(batch.known, batch.offsets * columns),
        lists(batch.future),
        np.full(len(batch), columns),
        lists(batch.past, batch.offsets * batch.past.shape[1]),
        np.full(len(batch), batch.past.shape[1]),
        lists(batch.static),
        batch.groups,
        batch.notes,
        lists(batch.features),
        lists(batch.actual),
        batch.attributes,
    ]
    return pa.table(arrays, schema=SCHEMA)


def from_table(table: pa.Table) -> Batch:
    offsets = offsets_of(table["length"].to_numpy())
    observed = np.ones(offsets[-1], bool)
    gaps = pc.list_value_length(table["missing"]).to_numpy()
    observed[np.repeat(offsets[:-1], gaps) + flat(table["missing"]).astype(np.int64)] = False
    columns, past = (
        table[name][0].as_py() if len(table) else 0 for name in ("known_columns", "past_columns")
    )
    future = matrix(table["future"])
    return Batch(
        keys=table["key"].to_numpy(),
        hashes=table["hash"].to_numpy(),
        starts=table["start"].to_numpy(),
        offsets=offsets,
        values=flat(table["values"]),
        observed=observed,
        known=flat(table["known"]).reshape(offsets[-1], columns),
        future=future.reshape(len(table), future.shape[1] // max(columns, 1), columns),
        past=flat(table["past"]).reshape(offsets[-1], past),
        static=matrix(table["static"]),
        groups=table["group"].to_numpy(),
        notes=table["notes"].to_numpy(),
        features=matrix(table["features"]),
        actual=matrix(table["actual"]),
        attributes=table["attributes"].to_numpy(),
    )


def nullable(values: Array) -> pa.Array:
    """Users' tables hold null, not NaN."""
    return pa.array(values, from_pandas=True)
