"""Run the stages on a SparkSession, and take names as that session means them."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, cast

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from flockcast.core.frame import Frame
from flockcast.engines.interface import Engine
from flockcast.engines.spark.columns import column
from flockcast.engines.spark.compatibility import (
    BATCH_ROWS_KEY,
    LIMITS_BATCH_BYTES,
    from_arrow,
    spark_schema,
)
from flockcast.engines.spark.frame import SparkFrame, dataframe
from flockcast.engines.spark.hadoop_files import hadoop_location
from flockcast.engines.spark.lines import read_chunks
from flockcast.engines.spark.partitions import with_partition_values
from flockcast.engines.spark.session import cores, is_embedded, setting
from flockcast.errors import InputError
from flockcast.storage.location import Location

_BATCH_VALUES = 1_000_000


@dataclass(frozen=True)
class SparkEngine(Engine):
    name: ClassVar[str] = "spark"
    spark: SparkSession

    @property
    def cores(self) -> int:
        return cores(self.spark)

    @property
    def is_remote(self) -> bool:
        return "connect" in type(self.spark).__module__

    @cached_property
    def is_one_machine(self) -> bool:
        master = "" if self.is_remote else setting(self.spark, "spark.master") or ""
        return bool(re.fullmatch(r"local(\[.*)?", master)) and not self.is_databricks

    @cached_property
    def is_databricks(self) -> bool:
        if "DATABRICKS_RUNTIME_VERSION" in os.environ:
            return True
        with suppress(PySparkException):  # Only Databricks has this function.
            return self.is_remote and bool(self.spark.sql("SELECT current_version()").schema)
        return False

    @cached_property
    def has_delta(self) -> bool:
        extensions = setting(self.spark, "spark.sql.extensions") or ""
        return "DeltaSparkSessionExtension" in extensions or self.is_databricks

    def frame(self, table: pa.Table) -> Frame:
        return SparkFrame.of(from_arrow(self.spark, table), table.schema)

    def read_parquet(
        self, files: Sequence[Location], schema: pa.Schema, values: pa.Table | None = None
    ) -> Frame:
        if not files:
            return self.frame(schema.empty_table())
        given = [] if values is None else values.column_names
        stored = spark_schema(pa.schema(one for one in schema if one.name not in given))
        rows = self.spark.read.schema(stored).parquet(*(file.for_spark_reading for file in files))
        if values is not None:
            rows = with_partition_values(rows, list(files), values).select(
                [*map(column, schema.names)]
            )
        return SparkFrame.of(rows, schema)

    def read_chunks(self, files: Sequence[Location], whole: bool) -> Frame:
        return read_chunks(self.spark, files, whole)

    def write_parquet(self, frame: Frame, folder: Location) -> list[Location]:
        # Where Python's workers surely see the folder, they write, and spare the JVM every row.
        if self.is_one_machine and not folder.prefix and cast(SparkFrame, frame).steps:
            return super().write_parquet(frame, folder)
        dataframe(frame).write.parquet(folder.for_spark)
        return list(folder.data_files())

    def expect(self, values_per_row: float) -> None:
        if not LIMITS_BATCH_BYTES:
            with suppress(PySparkException):
                self.spark.conf.set(
                    BATCH_ROWS_KEY, int(min(max(_BATCH_VALUES / values_per_row, 1), 10_000))
                )

    def locate(self, place: str | PathLike[str], reading: bool = True) -> Location:
        """A file to read that the driver has is that file, as a spreadsheet beside a script is."""
        text = os.fspath(place)
        plain = not re.match(r"\w\w+:/", text)
        if plain and reading and Path(text).expanduser().exists() and not text.startswith("/mnt/"):
            return Location.of(text)
        if self.is_databricks and (plain or text.startswith("dbfs:")):
            return self._on_databricks(text, reading)
        if self.is_remote or text.startswith("file:"):
            return Location.of(text)
        default = cast(Any, self.spark)._jsc.hadoopConfiguration().get("fs.defaultFS")
        if plain and default.startswith("file:"):
            return Location.of(text)
        # Without Delta, the driver's own clients must reach the output anyway, to commit.
        return (
            Location.of(text)
            if not plain and is_embedded(self.spark, text)
            else hadoop_location(self.spark, text)
        )

    def _on_databricks(self, text: str, reading: bool) -> Location:
        path = re.sub(r"^(dbfs:|/dbfs(?=/))", "", text)
        if reading and (not path.startswith("/") or path.startswith("/Workspace/")):
            return Location.of(text)
        if not path.startswith("/") or path.startswith("/Workspace/"):
            raise InputError(
                f"On Databricks, {text} is on the driver or in the workspace, where executors cannot "
                "write. Use catalog.schema, or a path in /Volumes."
            )
        if "DATABRICKS_RUNTIME_VERSION" not in os.environ:
            raise InputError(
                f"Through Databricks Connect, this machine cannot reach {text}. Use a table and "
                "catalog.schema, or pass a DataFrame."
            )
        return Location.of(f"dbfs:{path}")
