"""Parquet files, however they are cut into folders, and whatever types each part was saved with."""

from functools import reduce

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from flockcast.errors import InputError
from flockcast.files.options import InputOptions
from flockcast.spark.columns import column
from flockcast.spark.stamps import timestamp_of
from flockcast.spark.to_long import to_long
from flockcast.storage.delta_files import with_partition_values
from flockcast.storage.location import Location
from flockcast.storage.parquet_folders import common_types, folder_values


def read_parquet(
    spark: SparkSession,
    place: Location,
    alike: dict[pa.Schema, list[Location]],
    options: InputOptions,
) -> tuple[DataFrame, list[str]]:
    """Return the long table, with its text not yet parsed, and remarks."""
    values = folder_values(place, [file for files in alike.values() for file in files])
    frames, remarks, first = [], [], 0
    for schema, files in alike.items():
        frame = spark.read.parquet(*(file.for_spark_reading for file in files))
        own = values.select([one for one in values.column_names if one not in schema.names])
        frame = with_partition_values(frame, files, own[first : first + len(files)])
        first += len(files)
        for name, kind in frame.dtypes:
            stored = schema.field(name).type if schema.names.count(name) == 1 else pa.null()
            if kind == "bigint" and pa.types.is_timestamp(stored):  # Nanoseconds come as a number.
                micros = F.call_function("div", column(name), F.lit(1000))
                frame = frame.withColumn(name, timestamp_of(micros, zoned=bool(stored.tz)))
        try:
            frame, found = to_long(frame, options)
        except InputError as error:
            raise InputError(f"{files[0].name}: {error}" if len(alike) > 1 else error) from None
        frames.append(frame)
        remarks += found
    common = common_types([to_arrow_schema(frame.schema) for frame in frames])
    casts = [
        column(one.name).cast(one.dataType).alias(one.name)
        for one in from_arrow_schema(common, prefer_timestamp_ntz=True)
    ]
    parts = [frame.select(casts) for frame in frames] if len(frames) > 1 else frames
    return reduce(lambda left, right: left.union(right), parts), remarks
