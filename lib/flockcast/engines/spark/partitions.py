"""Columns whose values are in a table's log or in the names of folders, not in the files."""

import posixpath
import re
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flockcast.engines.spark.compatibility import from_arrow
from flockcast.storage.location import Location

_FILE = "flockcast_file"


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
    rows = {path_of(file.for_spark): at for at, file in enumerate(files)}
    known = values.take(pa.array([rows[path_of(unquote(uri))] for uri in uris], pa.int64()))
    known = known.append_column(_FILE, pa.array(uris, pa.string()))
    return frame.join(F.broadcast(from_arrow(frame.sparkSession, known)), _FILE).drop(_FILE)


def path_of(uri: str) -> str:
    return posixpath.normpath(re.sub(r"^\w+:/*", "/", uri))
