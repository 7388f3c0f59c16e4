"""All that differs between Spark 3.5 and 4, classic and Connect."""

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
from pyspark.sql.types import DataType, StructType

from flockcast.core.frame import joined_pieces, pack_piece, unpack_piece
from flockcast.engines.spark.columns import quoted_name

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
