"""Open anything that `--input` takes as a long DataFrame with typed columns."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import TypeAlias

import pandas as pd
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from flockcast.errors import InputError
from flockcast.files.columns import plain_header
from flockcast.files.options import InputOptions
from flockcast.files.readers import DRIVER_ENDINGS, TEXT_ENDINGS, ending, read_file
from flockcast.files.reading import Reading
from flockcast.files.to_long import LongTable, from_pandas
from flockcast.spark.delimited import read_delimited_files
from flockcast.spark.parquet import read_parquet
from flockcast.spark.session import has_delta
from flockcast.spark.to_long import parse_text, to_long
from flockcast.storage.delta_files import read_delta
from flockcast.storage.delta_log import is_table, open_table
from flockcast.storage.input_files import input_files
from flockcast.storage.location import Location, table_name
from flockcast.storage.parquet_folders import parquet_schemas

Data: TypeAlias = DataFrame | pd.DataFrame | str | PathLike[str]
DRIVER_BYTES = 16_000_000
"""Text files up to this size are read on the driver."""


@dataclass(frozen=True)
class Source:
    frame: DataFrame
    reading: Reading
    version: str | None = None
    zone: str | None = None
    """The zone of the time column, where the source keeps one."""


def name_of(data: Data) -> str:
    return str(data) if isinstance(data, str | PathLike) else "a DataFrame"


def open_source(data: Data, options: InputOptions) -> Callable[[SparkSession], Source]:
    """Do at once what needs no Spark, so that most mistakes show before it has started."""
    if isinstance(data, pd.DataFrame):
        return _from_driver(from_pandas(data, options), options)
    if not isinstance(data, str | PathLike):
        if not hasattr(data, "sparkSession"):
            raise InputError(f"A {type(data).__name__} cannot be read. Pass a DataFrame or a path.")
        return lambda spark: _from_frame(data, options)
    place = Location.of(data)
    if not place.exists():
        name = table_name(data) if isinstance(data, str) else None
        if not name or ending(place.name) in (*TEXT_ENDINGS, *DRIVER_ENDINGS, ".parquet"):
            raise InputError(f"{place} does not exist. Check the path.")
        return lambda spark: _from_catalog(spark, name, options)
    try:
        return _open_place(place, options)
    except OSError as error:
        raise InputError(f"{place} cannot be read: {error}. Check the file.") from None


def _open_place(place: Location, options: InputOptions) -> Callable[[SparkSession], Source]:
    if is_table(place):
        return lambda spark: _from_delta(spark, place, options)
    files, remarks = input_files(place)
    first = next(iter(files))
    text = [file for file in files if ending(file.name) in TEXT_ENDINGS]
    if not text and first.read(4) == b"PAR1":
        return _open_parquet(place, list(files), options, remarks)
    if ending(place.name) == ".parquet":
        raise InputError(f"{place} is not a Parquet file. Export it again.")
    packed = place.name.endswith((".gz", ".bz2"))
    small = files[first].size * (10 if packed else 1) <= DRIVER_BYTES
    if not place.is_folder() and (small or ending(place.name) in DRIVER_ENDINGS):
        return _from_driver(read_file(place.name, place.read(), options), options)
    if place.is_folder() and (others := [file.name for file in files if file not in text]):
        raise InputError(
            f"The folder {place} holds {others[0]!r}, but a folder must hold only CSV files or only "
            "Parquet files. Move the others away."
        )

    def source(spark: SparkSession) -> Source:
        frame, found = read_delimited_files(spark, list(files), options)
        return Source(frame, Reading().remarking(*remarks, *found))

    return source


def _from_driver(long_table: LongTable, options: InputOptions) -> Callable[[SparkSession], Source]:
    schema = from_arrow_schema(long_table.table.schema, prefer_timestamp_ntz=True)
    zone = getattr(long_table.table[options.time_col].type, "tz", None)

    def source(spark: SparkSession) -> Source:
        frame = spark.createDataFrame(long_table.table, schema)
        return Source(frame, long_table.reading, zone=zone)

    return source


def _from_frame(frame: DataFrame, options: InputOptions, version: str | None = None) -> Source:
    frame, remarks = to_long(frame, options)
    frame, more = parse_text(frame, options)
    return Source(frame, Reading().remarking(*remarks, *more), version)


def _open_parquet(
    place: Location, files: list[Location], options: InputOptions, remarks: list[str]
) -> Callable[[SparkSession], Source]:
    alike = parquet_schemas(files)
    zones = {
        getattr(field.type, "tz", None)
        for schema in alike
        for field in schema
        if plain_header(field.name) == plain_header(options.time_col)
    }

    def source(spark: SparkSession) -> Source:
        frame, found = read_parquet(spark, place, alike, options)
        frame, more = parse_text(frame, options)
        zone = next(iter(zones)) if len(zones) == 1 else None
        return Source(frame, Reading().remarking(*remarks, *found, *more), zone=zone)

    return source


def _from_delta(spark: SparkSession, place: Location, options: InputOptions) -> Source:
    if has_delta(spark):
        return _from_catalog(spark, f"delta.`{place.for_spark.replace('`', '``')}`", options)
    table = open_table(place)
    return _from_frame(read_delta(spark, table, place), options, str(table.version()))


def _from_catalog(spark: SparkSession, name: str, options: InputOptions) -> Source:
    try:
        frame = spark.table(name)
        frame.schema  # noqa: B018 - Spark Connect looks the table up only now.
    except PySparkException as error:
        reason = re.sub(r"^\[\w+\] ", "", str(error)).split(". ")[0]
        raise InputError(f"There is no such file or table: {reason}. Check the name.") from None
    try:  # Pin the version, or the passes of one run could see different data.
        version = spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").collect()[0]["version"]
    except PySparkException:  # Not a Delta table.
        return _from_frame(frame, options)
    return _from_frame(spark.read.option("versionAsOf", version).table(name), options, str(version))
