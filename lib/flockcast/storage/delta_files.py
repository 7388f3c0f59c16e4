"""Read a Delta table on a Spark that has no Delta: `deltalake` lists the files, Spark reads them."""

import json
import posixpath
import re
from urllib.parse import unquote

import pyarrow as pa
from deltalake import DeltaTable
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from flockcast.storage.delta_log import delta_files, partition_values, refuse_unless_plain
from flockcast.storage.location import Location

_FILE = "flockcast_file"


def spark_schema(table: DeltaTable) -> StructType:
    return StructType.fromJson(json.loads(table.schema().to_json()))


def read_delta(
    spark: SparkSession, table: DeltaTable, folder: Location, run_id: str | None = None
) -> DataFrame:
    """Return the version that `table` has loaded, or one run's partition of it."""
    refuse_unless_plain(table, folder)
    schema, files, values = spark_schema(table), delta_files(table, folder), partition_values(table)
    if run_id is not None:
        chosen = [at for at, one in enumerate(values["run_id"].to_pylist()) if one == run_id]
        files, values = [files[at] for at in chosen], values.take(pa.array(chosen, pa.int64()))
    if not files:
        return spark.createDataFrame([], schema)
    stored = StructType([field for field in schema if field.name not in values.column_names])
    frame = spark.read.schema(stored).parquet(*(file.for_spark_reading for file in files))
    frame = with_partition_values(frame, files, values)
    return frame.select([frame[f"`{name.replace('`', '``')}`"] for name in schema.names])


def with_partition_values(frame: DataFrame, files: list[Location], values: pa.Table) -> DataFrame:
    """Add to the rows of each file its row of `values`.

    They go to Spark as Arrow: a Python literal would pass through the machine's time zone.
    """
    if not values.num_columns:
        return frame
    if values.schema.types == [pa.string()] and len(values.column(0).unique()) == 1:
        return frame.withColumn(
            values.column_names[0], F.lit(values.column(0)[0].as_py()).cast("string")
        )
    frame = frame.select("*", F.col("_metadata.file_path").alias(_FILE))
    uris = [row[0] for row in frame.select(_FILE).distinct().collect()]
    rows = {_path_of(file.for_spark): at for at, file in enumerate(files)}
    known = values.take(pa.array([rows[_path_of(unquote(uri))] for uri in uris], pa.int64()))
    known = known.append_column(_FILE, pa.array(uris, pa.string()))
    schema = from_arrow_schema(known.schema, prefer_timestamp_ntz=True)
    lookup = frame.sparkSession.createDataFrame(known, schema)
    return frame.join(F.broadcast(lookup), _FILE).drop(_FILE)


def _path_of(uri: str) -> str:
    return posixpath.normpath(re.sub(r"^\w+:/*", "/", uri))
