"""Columns on any Spark: their names, types and ids, and all that differs between 3.5 and 4, classic and Connect."""

import json
import re
from collections.abc import Iterator
from inspect import signature
from typing import Any

import numpy as np
import pyarrow as pa
import pyspark
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import (
    AtomicType,
    BinaryType,
    DataType,
    DateType,
    LongType,
    StructType,
    TimestampNTZType,
    TimestampType,
)

from flockcast.calendars.numbering import DAY
from flockcast.core.frame import joined_pieces, pack_piece, unpack_piece


def quoted_name(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def column(name: str) -> Column:
    return F.col(quoted_name(name))


MAJOR = int(pyspark.__version__.partition(".")[0])
OLDEST_JAVA = 17 if MAJOR >= 4 else 8
BATCH_BYTES_KEY = "spark.sql.execution.arrow.maxBytesPerBatch"
BATCH_ROWS_KEY = "spark.sql.execution.arrow.maxRecordsPerBatch"
LIMITS_BATCH_BYTES = MAJOR >= 4
_PIECE_ROWS = 200_000


def spark_schema(schema: pa.Schema) -> StructType:
    """Return the schema with everything nullable, as Delta has it."""
    text = from_arrow_schema(schema, prefer_timestamp_ntz=True).json()
    return StructType.fromJson(
        json.loads(re.sub(r'("nullable"|ontainsNull"):false', r"\1:true", text))
    )


def arrow_schema(schema: StructType) -> pa.Schema:
    zone: dict[str, Any] = (
        {"timezone": "UTC"} if "timezone" in signature(to_arrow_schema).parameters else {}
    )
    return pa.schema((one.name, one.type) for one in to_arrow_schema(schema, **zone))


def try_cast(name: str, kind: DataType) -> Column:
    return F.expr(f"try_cast({quoted_name(name)} AS {kind.simpleString()})")


def to_arrow(frame: DataFrame, schema: pa.Schema) -> pa.Table:
    """Collect a frame whose columns are those of `schema`, by position."""
    if MAJOR >= 4:
        return frame.toArrow().rename_columns(schema.names).cast(schema)
    pickled = frame.toDF(*positions(schema)).mapInArrow(_packed_batches, "piece binary")
    pieces = (unpack_piece(row[0]).rename_columns(schema.names) for row in pickled.collect())
    return joined_pieces(pieces, schema)


def from_arrow(spark: SparkSession, table: pa.Table) -> DataFrame:
    schema = spark_schema(table.schema)
    if MAJOR >= 4 and len(table):
        return spark.createDataFrame(table, schema)
    pieces = [
        (pack_piece(table.take(np.arange(len(table))[at : at + _PIECE_ROWS])),)
        for at in range(0, len(table), _PIECE_ROWS)
    ]
    if not pieces:
        return spark.createDataFrame([], schema)
    plain = spark_schema(pa.schema(zip(positions(table.schema), table.schema.types, strict=True)))
    exact = arrow_schema(plain)

    def unpacked(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for piece in batch.column(0).to_pylist():
                yield from unpack_piece(piece).rename_columns(exact.names).cast(exact).to_batches()

    rows = spark.createDataFrame(pieces, "piece binary")
    return rows.mapInArrow(unpacked, plain).toDF(*table.column_names)


def positions(schema: pa.Schema) -> list[str]:
    """Names that no step of Spark misreads, as some do with users' dots and spaces."""
    return [f"c{at}" for at in range(len(schema))]


def _packed_batches(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        yield pa.record_batch({"piece": [pack_piece(pa.table(batch))]})


def key_column(ids: StructType) -> Column:
    """Return the columns of `ids` as a JSON array of text."""
    return F.to_json(F.array([to_text(column(one.name), one.dataType) for one in ids]))


def id_columns(key: str, ids: StructType) -> list[Column]:
    texts = F.from_json(key, "array<string>")
    return [_from_text(texts[at], one.dataType) for at, one in enumerate(ids)]


def to_text(value: Column, kind: DataType) -> Column:
    if isinstance(kind, TimestampType):
        return F.unix_micros(value).cast("string")
    if isinstance(kind, BinaryType):
        return F.hex(value)
    return value.cast("string") if isinstance(kind, AtomicType) else F.to_json(value)


def _from_text(text: Column, kind: DataType) -> Column:
    if isinstance(kind, TimestampType):
        return F.timestamp_micros(text.cast("long"))
    if isinstance(kind, BinaryType):
        return F.unhex(text)
    return (
        text.cast(kind) if isinstance(kind, AtomicType) else F.from_json(text, kind.simpleString())
    )


def to_stamps(name: str, kind: DataType) -> Column:
    """Return null for a time that is empty, or a number that is not whole."""
    times = column(name)
    if isinstance(kind, DateType):
        return F.unix_date(times).cast("long") * DAY
    if isinstance(kind, TimestampType):
        return F.unix_micros(times)
    if isinstance(kind, TimestampNTZType):
        since = times - F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'")
        return (since.cast("decimal(18, 6)") * 1_000_000).cast("long")
    whole = try_cast(name, LongType())
    return F.when(whole == times, whole)


def timestamp_of(micros: Column, zoned: bool) -> Column:
    if zoned:
        return F.timestamp_micros(micros)
    seconds = (micros.cast("decimal(19, 0)") / 1_000_000).cast("decimal(18, 6)")
    return F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'") + F.make_dt_interval(secs=seconds)
