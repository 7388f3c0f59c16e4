"""Read a Delta table on a Spark that has no Delta: `deltalake` lists the files, Spark reads them."""

import json
from collections import defaultdict
from functools import reduce
from urllib.parse import unquote

import pyarrow as pa
from deltalake import DeltaTable
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from flockcast.errors import InputError
from flockcast.storage.location import Location

_PLAIN_FEATURES = {
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "columnMapping",
}
_MOST_UNIONS = 64


def spark_schema(table: DeltaTable) -> StructType:
    return StructType.fromJson(json.loads(table.schema().to_json()))


def refuse_unless_plain(table: DeltaTable, folder: Location) -> None:
    """Refuse tables whose files do not say the same as the table."""
    features = set(table.protocol().reader_features or []) - _PLAIN_FEATURES
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if features:
        words = {"deletionVectors": "deletion vectors", "columnMapping": "column mapping"}
        raise InputError(
            f"The Delta table {folder} uses {' and '.join(words.get(f, f) for f in sorted(features))}, "
            "which only delta-spark handles. Run on a Spark that has it: see docs/deployment.md."
        )


def read_delta(
    spark: SparkSession, table: DeltaTable, folder: Location, run_id: str | None = None
) -> DataFrame:
    """Return the version that `table` has loaded, or one run's partition of it."""
    refuse_unless_plain(table, folder)
    schema, keys = spark_schema(table), table.metadata().partition_columns
    partitions = defaultdict(list)
    for action in pa.table(table.get_add_actions(flatten=True)).to_pylist():
        values = tuple(action[f"partition.{key}"] for key in keys)
        path = unquote(action["path"])
        if run_id is None or values == (run_id,):
            partitions[values].append(Location.of(path) if ":/" in path else folder / path)
    if not partitions:
        return spark.createDataFrame([], schema)
    files = [file for group in partitions.values() for file in group]
    if len(partitions) > _MOST_UNIONS and all(f"/{keys[0]}=" in file.path for file in files):
        reader = spark.read.schema(schema).option("basePath", folder.for_spark)
        return reader.parquet(*(file.for_spark_reading for file in files))
    stored = StructType([field for field in schema if field.name not in keys])
    parts = [
        spark.read.schema(stored)
        .parquet(*(file.for_spark_reading for file in group))
        .withColumns(
            {k: F.lit(v).cast(schema[k].dataType) for k, v in zip(keys, values, strict=True)}
        )
        for values, group in partitions.items()
    ]
    return reduce(lambda left, right: left.union(right), parts)
