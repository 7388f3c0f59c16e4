"""Pack a long table without Spark, for data that fits in memory."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.clock import Clock
from flockcast.calendars.units import DAY
from flockcast.core.arrays import Array, offsets_of
from flockcast.core.keys import key_of
from flockcast.errors import InputError
from flockcast.files.options import InputOptions
from flockcast.preparation.covariates import Covariates, choose_covariates


def stamps_of(times: pa.ChunkedArray, options: InputOptions) -> tuple[Array, Clock]:
    kind = times.type
    if times.null_count:
        raise InputError(f"Column {options.time_col!r} has empty values. Remove those rows.")
    if pa.types.is_date32(kind):
        return times.cast(pa.int32()).to_numpy().astype(np.int64) * DAY, Clock(kind="date")
    stamps = times.cast(pa.int64()).to_numpy()
    if not pa.types.is_timestamp(kind):
        return stamps, Clock(kind="integer")
    return stamps, Clock(
        kind="zoned" if kind.tz else "naive", zone=options.timezone or kind.tz or "UTC"
    )


def covariates_of(table: pa.Table, options: InputOptions) -> Covariates:
    def most_frequent(name: str, limit: int) -> list[str]:
        counts = pc.value_counts(table[name].drop_null().cast(pa.string())).to_pylist()
        counts.sort(key=lambda one: (-one["counts"], one["values"]))
        return [one["values"] for one in counts[:limit]]

    return choose_covariates(table.schema, options, most_frequent)


def rows_by_series(table: pa.Table, future: pa.Table | None, options: InputOptions) -> pa.Table:
    """Return the table that `Packer.pack` takes, as Spark's aggregation would build it."""
    past_rows = len(table)
    if future is not None:
        table = pa.concat_tables([table, future], promote_options="permissive")
    ids = pd.MultiIndex.from_arrays([table[name].to_numpy() for name in options.id_col])
    owners, distinct = ids.factorize()
    order = np.argsort(owners, kind="stable")
    offsets = pa.array(offsets_of(np.bincount(owners)), pa.int32())
    fields = {
        "time": pa.array(stamps_of(table[options.time_col], options)[0]),
        "value": table[options.target_col].cast(pa.float64(), safe=False).combine_chunks(),
        "order": pa.array(np.arange(len(table))),
        "future": pa.array(np.arange(len(table)) >= past_rows),
    }
    fields |= {f"known_{at}": table[n].combine_chunks() for at, n in enumerate(options.known_col)}
    rows = pa.StructArray.from_arrays(list(fields.values()), list(fields))
    described = options.descriptive_roles
    columns = {"rows": rows} | {
        role: table[name].cast(pa.string()).combine_chunks() for role, name in described.items()
    }
    lists = {role: pa.ListArray.from_arrays(offsets, c.take(order)) for role, c in columns.items()}
    return pa.table({"key": [key_of(one) for one in distinct]} | lists)
