"""Open a source as a long DataFrame with typed columns."""

import re
from contextlib import suppress
from functools import reduce
from typing import cast

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from flockcast.errors import InputError, first_line
from flockcast.files.options import InputOptions
from flockcast.files.reading import Reading
from flockcast.files.to_long import LongTable
from flockcast.spark.columns import column, quoted_name
from flockcast.spark.compatibility import arrow_schema, from_arrow, spark_schema
from flockcast.spark.delimited import read_delimited_files
from flockcast.spark.engine import SparkEngine
from flockcast.spark.frame import SparkFrame, dataframe
from flockcast.spark.partitions import with_partition_values
from flockcast.spark.rows import SparkRows
from flockcast.spark.session import setting
from flockcast.spark.stamps import timestamp_of
from flockcast.spark.to_long import parse_text, to_long
from flockcast.storage.engine import Engine
from flockcast.storage.parquet_files import common_types
from flockcast.storage.sources import (
    CatalogTable,
    DeltaFolder,
    ParquetFiles,
    Source,
    SparkData,
    TextFiles,
    naming,
    plain_delta,
)


def read_rows(engine: SparkEngine, source: Source, options: InputOptions) -> SparkRows:
    spark, version, zone = engine.spark, None, None
    if isinstance(source, LongTable):
        frame, reading = from_arrow(spark, source.table), source.reading
        zone = getattr(source.table[options.time_col].type, "tz", None)
    elif isinstance(source, TextFiles):
        frame, remarks = read_delimited_files(spark, source.files, options)
        reading = Reading().remarking(*source.remarks, *remarks)
    else:
        if isinstance(source, ParquetFiles):
            (frame, remarks), zone = _parquet(spark, source, options), source.zone(options)
        else:
            frame, version = _table(engine, source)
            frame, remarks = to_long(frame, options)
        frame, more = parse_text(frame, options)
        reading = Reading().remarking(*remarks, *more)
    zones = (zone,) if zone else ("UTC", setting(spark, "spark.sql.session.timeZone") or "UTC")
    return SparkRows(options, arrow_schema(frame.schema), reading, version, zones, frame)


def _parquet(
    spark: SparkSession, source: ParquetFiles, options: InputOptions
) -> tuple[DataFrame, list[str]]:
    frames, remarks = [], list(source.remarks)
    for schema, files, values in source.groups():
        frame = spark.read.parquet(*(file.for_spark_reading for file in files))
        frame = with_partition_values(frame, files, values)
        for name, kind in frame.dtypes:
            stored = schema.field(name).type if schema.names.count(name) == 1 else pa.null()
            if kind == "bigint" and pa.types.is_timestamp(stored):  # Nanoseconds come as a number.
                micros = F.call_function("div", column(name), F.lit(1000))
                frame = frame.withColumn(name, timestamp_of(micros, zoned=bool(stored.tz)))
        with naming(files[0], len(source.alike) > 1):
            frame, found = to_long(frame, options)
        frames.append(frame)
        remarks += found
    if len(frames) > 1:
        common = spark_schema(common_types([arrow_schema(frame.schema) for frame in frames]))
        casts = [column(one.name).cast(one.dataType).alias(one.name) for one in common]
        frames = [frame.select(casts) for frame in frames]
    return reduce(lambda left, right: left.union(right), frames), remarks


def _table(
    engine: SparkEngine, source: DeltaFolder | CatalogTable | SparkData
) -> tuple[DataFrame, str | None]:
    if isinstance(source, SparkData):
        return source.frame, None
    if isinstance(source, CatalogTable):
        return _pinned(engine.spark, source.name)
    if engine.has_delta:
        return _pinned(engine.spark, f"delta.{quoted_name(source.place.for_spark)}")
    files, version = plain_delta(source.place)
    return dataframe(engine.read_parquet(*files)), version


def collect_table(engine: Engine, source: DeltaFolder | CatalogTable | SparkData) -> pa.Table:
    return SparkFrame.of(_table(cast(SparkEngine, engine), source)[0]).collect()


def _pinned(spark: SparkSession, name: str) -> tuple[DataFrame, str | None]:
    """Pin the version, or the passes of one run could see different data."""
    try:
        frame = spark.table(name)
        frame.schema  # noqa: B018 - Spark Connect looks the table up only now.
    except PySparkException as error:
        reason = re.sub(r"^\[\w+\] ", "", first_line(error)).split(". ")[0]
        raise InputError(f"There is no such file or table: {reason}. Check the name.") from None
    # Views, other formats, and tables with row filters or column masks have no history to read.
    with suppress(PySparkException):
        version = spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").collect()[0]["version"]
        pinned = spark.read.option("versionAsOf", version).table(name)
        pinned.limit(0).collect()
        return pinned, str(version)
    return frame, None
