"""Open a source as a long DataFrame with typed columns."""

import re
from contextlib import redirect_stdout, suppress
from functools import reduce
from io import StringIO
from typing import cast

import pyarrow as pa
from deltalake.exceptions import DeltaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from flockcast.core.frame import Frame
from flockcast.engines.interface import Engine
from flockcast.engines.spark.columns import (
    arrow_schema,
    column,
    from_arrow,
    positions,
    quoted_name,
    spark_schema,
    timestamp_of,
)
from flockcast.engines.spark.engine import SparkEngine, hadoop_misses, with_partition_values
from flockcast.engines.spark.frame import SparkFrame, dataframe
from flockcast.engines.spark.rows import SparkRows
from flockcast.engines.spark.session import setting
from flockcast.errors import InputError, first_line
from flockcast.input.columns import ORDER, PLACES, UNORDERED, Reading, find_columns, numbered
from flockcast.input.options import InputOptions
from flockcast.input.to_long import LongTable, plain_column, reshape
from flockcast.stages.reading import Counted, look_at_text, read_text_files, with_parsed_text
from flockcast.storage.parquet_files import common_types
from flockcast.storage.sources import (
    CatalogTable,
    DeltaFolder,
    FileGroup,
    ParquetFiles,
    Source,
    SparkData,
    TextFiles,
    file_groups,
    naming,
    plain_delta,
)

_PLACE = "flockcast place in the file"


def read_rows(engine: SparkEngine, source: Source, options: InputOptions) -> SparkRows:
    version, zone, counted = None, None, Counted()
    if isinstance(source, LongTable):
        table = numbered(source.table, 0) if options.needs_row_order else source.table
        rows = from_arrow(engine.spark, table.rename_columns(positions(table.schema)))
        long, reading = _frame(rows, table.column_names), source.reading
        zone = getattr(source.table[options.time_name].type, "tz", None)
    elif isinstance(source, TextFiles):
        long, reading = read_text_files(engine, source.files, options)
        reading = reading.remarking(*source.remarks)
    else:
        zone = source.zone(options) if isinstance(source, ParquetFiles) else None
        long, reading, version = _typed(engine, source, options)
        seen, counted = look_at_text(long, options)
        long, remarks = with_parsed_text(long, seen, options, None, reading.width)
        counted |= dict.fromkeys(remarks)
        reading = reading.remarking(*reading.remarks, *remarks.values())
    zones = (
        (zone,) if zone else ("UTC", setting(engine.spark, "spark.sql.session.timeZone") or "UTC")
    )
    rows = dataframe(long).toDF(*positions(long.schema))
    schema = pa.schema(zip(long.schema.names, arrow_schema(rows.schema).types, strict=True))
    return SparkRows(options, schema, reading, version, zones, rows, counted)


def _frame(rows: DataFrame, names: list[str]) -> Frame:
    types = arrow_schema(rows.schema).types
    return SparkFrame.of(rows.toDF(*names), pa.schema(zip(names, types, strict=True)))


def _typed(
    engine: SparkEngine,
    source: ParquetFiles | DeltaFolder | CatalogTable | SparkData,
    options: InputOptions,
) -> tuple[Frame, Reading, str | None]:
    """Return the long form, with its text not yet parsed, and the source's version."""
    if not (
        isinstance(source, ParquetFiles)
        or (isinstance(source, DeltaFolder) and _by_files(engine, source, options))
    ):
        rows, version = _table(engine, source)
        if options.needs_row_order:
            is_ordered = options.duplicates != "last" or _has_order(rows)
            order = F.monotonically_increasing_id() if is_ordered else F.lit(UNORDERED)
            rows = rows.select("*", order.cast("long").alias(ORDER))
        return *_long(rows, options), version
    groups, version, remarks = file_groups(source, options)
    parts = []
    for group in groups:
        with naming(group.files[0] if group.files else source.place, len(groups) > 1):
            parts.append(
                _long(_read_group(engine, group, isinstance(source, DeltaFolder)), options)
            )
    long, *others = (frame for frame, _ in parts)
    if others:
        common = common_types([one.schema for one in (long, *others)])
        cast_all = (
            one.map(lambda piece: piece.select(common.names).cast(common, safe=False), common)
            for one in (long, *others)
        )
        long = reduce(lambda left, right: left.union(right), cast_all)
    return long, Reading.of_parts([reading for _, reading in parts]).remarking(*remarks), version


def _by_files(engine: SparkEngine, source: DeltaFolder, options: InputOptions) -> bool:
    """delta-spark does not say which commit a row is from, so that takes the table's own log."""
    if engine.has_delta and options.duplicates == "last":
        with suppress(InputError, OSError, DeltaError):
            return bool(plain_delta(source.place))
    return not engine.has_delta


def _has_order(rows: DataFrame) -> bool:
    """A DataFrame has an order if it was sorted last, or made from rows in memory."""
    with redirect_stdout(StringIO()) as printed:
        rows.explain(extended=True)
    plan = printed.getvalue().partition("== Optimized Logical Plan ==")[2]
    steps = re.findall(r"(?m)^[-+: ]*([A-Z]\w+)", plan)
    first = next((one for one in steps if one not in ("Project", "Filter")), "")
    return first in ("Sort", "LocalRelation", "LogicalRDD", "Range")


def _read_group(engine: SparkEngine, group: FileGroup, is_delta: bool) -> DataFrame:
    files, schema, values, firsts = group
    if not files:
        return dataframe(engine.read_parquet(files, schema))
    if hadoop_misses(files):
        plain = pa.schema(
            (one.name, plain_column(pa.chunked_array([], one.type)).type) for one in schema
        )
        return dataframe(engine.read_unlisted(files, plain, values, firsts))
    reader = engine.spark.read
    # A Delta table's older files may lack columns. Plain types spare Spark a job to find them out.
    if is_delta or _is_plain(schema):
        reader = reader.schema(
            spark_schema(
                pa.schema(
                    (one.name, _undone(one.type))
                    for one in schema
                    if one.name not in values.column_names
                )
            )
        )
    rows = reader.parquet(*(file.for_spark_reading for file in files))
    if firsts:
        rows = rows.select("*", F.col("_metadata.row_index").alias(_PLACE), "_metadata")
        values = pa.table(
            [*values.columns, pa.array(firsts, pa.int64())], [*values.column_names, ORDER]
        )
    rows = with_partition_values(rows, files, values)
    if firsts:
        order = F.col(ORDER) + F.when(F.col(ORDER) % PLACES == 0, F.col(_PLACE)).otherwise(0)
        rows = rows.withColumn(ORDER, order).drop(_PLACE, "_metadata")
    for name, kind in rows.dtypes:
        stored = schema.field(name).type if schema.names.count(name) == 1 else pa.null()
        if kind == "bigint" and pa.types.is_timestamp(stored):  # Nanoseconds come as a number.
            micros = F.call_function("div", column(name), F.lit(1000))
            rows = rows.withColumn(name, timestamp_of(micros, zoned=bool(stored.tz)))
    return rows


def _undone(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _is_plain(schema: pa.Schema) -> bool:
    plain = {
        pa.string(),
        pa.bool_(),
        pa.int32(),
        pa.int64(),
        pa.float32(),
        pa.float64(),
        pa.date32(),
    }
    return set(map(_undone, schema.types)) <= plain and len(
        {name.lower() for name in schema.names}
    ) == len(schema)


def _long(rows: DataFrame, options: InputOptions) -> tuple[Frame, Reading]:
    """Spark drops the columns that no option names. Any reshaping is the readers' own."""
    headers = [name for name in rows.columns if name != ORDER]
    found = find_columns(headers, options)
    names = {at: name for name, at in found.named.items()} | {
        at: headers[at] for at in found.value_columns
    }
    names |= {len(headers): ORDER} if ORDER in rows.columns else {}
    kinds, rows = rows.dtypes, rows.toDF(*(f"c{at}" for at in range(len(rows.columns))))
    used = [F.col(f"c{at}").cast("string") if kinds[at][1] == "void" else f"c{at}" for at in names]
    frame = _frame(rows.select(used), list(names.values()))
    if found.value_columns or options.hour_col or options.time_parts[1:]:
        schema = reshape(frame.schema.empty_table(), options).table.schema
        frame = frame.map(lambda piece: reshape(piece, options).table, schema)
    return frame, found.reading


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
