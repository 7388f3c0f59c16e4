"""Shuffle the long table once, into one row per series."""

from collections.abc import Iterator
from math import ceil

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from flockcast.core.batch_table import SCHEMA, to_table
from flockcast.core.keys import show_key
from flockcast.core.panel import PanelSize
from flockcast.errors import InputError
from flockcast.preparation.packing import Packer, PackingError
from flockcast.spark.key_columns import KeyColumns
from flockcast.spark.panel import SparkPanel
from flockcast.spark.session import cores
from flockcast.storage.workspace import Workspace

_ROWS_PER_TASK = 1_500_000
_SCHEMA = SCHEMA.append(pa.field("refusal", pa.string()))


def pack(
    rows: DataFrame, count: int, key_columns: KeyColumns, packer: Packer, workspace: Workspace
) -> SparkPanel:
    """`rows` has the internal columns, and about `count` rows."""
    packed = workspace.table("packed", lambda: _packed(rows, count, key_columns, packer))
    # At least every other period of these is missing.
    thin = (F.col("length") >= 5) & (2 * F.size("missing") >= F.col("length") - 1)
    series, values, refusal, thin_series, example = packed.agg(
        F.count("*"),
        F.sum("length"),
        F.min("refusal"),
        F.count_if(thin),
        F.min(F.when(thin, F.col("key"))),
    ).collect()[0]
    if refusal:
        raise InputError(refusal)
    options = packer.options
    if 2 * thin_series > series > 1 and options.layout == "long" and not options.freq:
        raise InputError(
            f"Taken together the timestamps are {packer.calendar.frequency}, but most series, such "
            f"as {show_key(example)}, lack half or more of those periods. Pass --freq with the "
            "series' own frequency, or --fill zero if an absent period means no sales."
        )
    return SparkPanel(packed.drop("refusal"), PanelSize(series, values), workspace)


def _packed(rows: DataFrame, count: int, key_columns: KeyColumns, packer: Packer) -> DataFrame:
    ids = [name for name in rows.columns if name.startswith("id_")]
    described = [name for name in rows.columns if name.startswith(("static_", "group"))]
    fields = [name for name in rows.columns if name not in ids + described]
    width = cores(rows.sparkSession)
    tasks = width * ceil(count * (len(fields) + 2) / 4 / _ROWS_PER_TASK / width)
    grouped = (
        rows.repartition(tasks, *ids)
        .groupBy(ids)
        .agg(
            F.collect_list(F.struct(fields)).alias("rows"),
            *(F.collect_set(name).alias(name) for name in described),
        )
        .select(key_columns.key([F.col(name) for name in ids]).alias("key"), "rows", *described)
    )

    def pack_batches(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            try:
                for packed in packer.pack(pa.table(batch)):
                    table = to_table(packed).append_column(
                        "refusal", pa.nulls(len(packed), pa.string())
                    )
                    yield from table.to_batches()
            except PackingError as refusal:
                yield pa.RecordBatch.from_pylist([{"refusal": str(refusal)}], _SCHEMA)

    return grouped.mapInArrow(pack_batches, from_arrow_schema(_SCHEMA))
