"""Shuffle the long table once, into one row per series."""

from collections.abc import Iterator
from math import ceil

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from flockcast.core.batch_table import SCHEMA, to_table
from flockcast.core.panel import PanelSize
from flockcast.errors import InputError
from flockcast.preparation.packing import Packer, PackingError
from flockcast.preparation.plausibility import (
    MOST_TWINS,
    plain_keys,
    refuse_mostly_gaps,
    twin_notes,
)
from flockcast.preparation.profile import InputProfile
from flockcast.spark.key_columns import KeyColumns
from flockcast.spark.panel import SparkPanel
from flockcast.spark.session import cores
from flockcast.storage.workspace import Workspace

_ROWS_PER_TASK = 1_500_000
_SCHEMA = pa.schema([*SCHEMA, ("refusal", pa.string()), ("plain_key", pa.int64())])


def pack(
    rows: DataFrame,
    profile: InputProfile,
    key_columns: KeyColumns,
    packer: Packer,
    workspace: Workspace,
) -> SparkPanel:
    """`rows` has the internal columns."""
    packed = workspace.table("packed", lambda: _packed(rows, profile.rows, key_columns, packer))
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
    if 2 * thin_series > series:
        refuse_mostly_gaps(packer, profile.stamps, series, example)
    alike = packed.groupBy("plain_key").agg(F.collect_list("key").alias("keys"))
    twins = alike.where(F.size("keys") > 1).orderBy("plain_key").limit(MOST_TWINS).collect()
    notes = twin_notes(row["keys"] for row in twins)
    frame = packed.drop("refusal", "plain_key")
    return SparkPanel(frame, PanelSize(series, values), workspace).noted(notes)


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
                    plain = pa.array(plain_keys(packed.keys))
                    yield from table.append_column("plain_key", plain).to_batches()
            except PackingError as refusal:
                yield pa.RecordBatch.from_pylist([{"refusal": str(refusal)}], _SCHEMA)

    return grouped.mapInArrow(pack_batches, from_arrow_schema(_SCHEMA))
