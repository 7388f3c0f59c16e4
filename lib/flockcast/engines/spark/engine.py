"""Run the stages on a SparkSession, and take names as that session means them."""

import json
import logging
import os
import posixpath
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, cast
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from flockcast import __version__
from flockcast.core.frame import Frame
from flockcast.engines.interface import CHUNK_BYTES, CHUNKS, Engine, file_chunks
from flockcast.engines.spark.columns import (
    BATCH_ROWS_KEY,
    LIMITS_BATCH_BYTES,
    column,
    from_arrow,
    spark_schema,
)
from flockcast.engines.spark.frame import SparkFrame, dataframe
from flockcast.engines.spark.hadoop_files import hadoop_location
from flockcast.engines.spark.session import cores, is_embedded, setting
from flockcast.errors import InputError, RunError, missing_package
from flockcast.input.columns import numbered
from flockcast.storage.location import Location
from flockcast.storage.parquet_files import read_pieces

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
        if not self.is_remote:
            return False
        silenced = logging.root.manager.disable
        logging.disable(logging.ERROR)  # PySpark would log the refusal, with a stack trace.
        try:  # Only Databricks has this function.
            return bool(self.spark.sql("SELECT current_version()").schema)
        except PySparkException:
            return False
        finally:
            logging.disable(silenced)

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
        if hadoop_misses(files):
            return self._by_file(files, lambda at, file: file_chunks(at, file, CHUNKS), CHUNKS)
        return read_chunks(self.spark, files, whole)

    def read_unlisted(
        self, files: Sequence[Location], schema: pa.Schema, values: pa.Table, firsts: list[int]
    ) -> Frame:
        """Read Parquet files that Hadoop misses. With `firsts`, number their rows."""

        def read(at: int, file: Location) -> Iterator[pa.Table]:
            done = 0
            for piece in read_pieces(file, schema, values[at : at + 1]):
                yield numbered(piece, firsts[at] + done) if firsts else piece
                done += len(piece)

        return self._by_file(
            files, read, numbered(schema.empty_table(), 0).schema if firsts else schema
        )

    def _by_file(
        self,
        files: Sequence[Location],
        read: Callable[[int, Location], Iterator[pa.Table]],
        schema: pa.Schema,
    ) -> Frame:
        numbers = SparkFrame.of(self.spark.range(len(files), numPartitions=len(files)))
        return numbers.map(
            lambda rows: (piece for at in rows[0].to_pylist() for piece in read(at, files[at])),
            schema,
        )

    def write_parquet(self, frame: Frame, folder: Location) -> list[Location]:
        # Where Python's workers surely see the folder, they write, and spare the JVM every row.
        if self.is_one_machine and not folder.prefix and cast(SparkFrame, frame).steps:
            return super().write_parquet(frame, folder)
        dataframe(frame).write.parquet(folder.for_spark)
        # Databricks leaves a lost attempt's files in the folder, and hides them only from Spark.
        written = self.spark.read.schema(spark_schema(frame.schema)).parquet(
            folder.for_spark_reading
        )
        return [folder / uri.rpartition("/")[2] for uri in sorted(written.inputFiles())]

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


def hadoop_misses(files: Sequence[Location]) -> bool:
    """Spark passes over a file whose name begins with `_` or `.`, and fails on one with `:`. Python reads those."""
    return any(re.search(r"^[_.]|:", file.name) for file in files)


def read_chunks(spark: SparkSession, files: Sequence[Location], whole: bool) -> Frame:
    text = spark.read.option("lineSep", "\n").text([file.for_spark_reading for file in files])
    lines = text.select(
        F.col("_metadata.file_path").alias("path"),
        F.col("_metadata.file_block_start").alias("part"),
        F.col("value").cast("binary").alias("line"),
    )
    if whole:
        lines = (
            lines.withColumn("place", F.monotonically_increasing_id())
            .repartition(min(len(files), 4 * cores(spark)), "path")
            .sortWithinPartitions("path", "part", "place")
            .select("path", F.lit(0).cast("long").alias("part"), "line")
        )
    numbers = {path_of(file.for_spark): at for at, file in enumerate(files)}
    return SparkFrame.of(lines).pipe(partial(_joined, numbers), CHUNKS)


def _joined(numbers: dict[str, int], pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """Spark's batches are small, so the lines of several make one chunk."""
    held: list[bytes] = []
    owner = (0, 0)
    for path, part, data in _runs(pieces):
        own = numbers[path_of(unquote(path))], part
        if held and (own != owner or sum(map(len, held)) > CHUNK_BYTES):
            yield pa.table([[owner[0]], [owner[1]], [b"".join(held)]], schema=CHUNKS)
            held = []
        owner, held = own, [*held, data]
    if held:
        yield pa.table([[owner[0]], [owner[1]], [b"".join(held)]], schema=CHUNKS)


def _runs(pieces: Iterator[pa.Table]) -> Iterator[tuple[str, int, bytes]]:
    for piece in filter(len, pieces):
        paths, parts, lines = (one.combine_chunks() for one in piece.columns)
        changes = pc.or_(pc.not_equal(paths[1:], paths[:-1]), pc.not_equal(parts[1:], parts[:-1]))
        edges = [0, *(np.flatnonzero(changes.to_numpy(zero_copy_only=False)) + 1), len(piece)]
        texts = pc.binary_join(pa.ListArray.from_arrays(pa.array(edges, pa.int32()), lines), b"\n")
        for first, text in zip(edges[:-1], texts.to_pylist(), strict=True):
            yield paths[first].as_py(), parts[first].as_py(), text + b"\n"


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


def check_executors(
    engine: SparkEngine, packages: Mapping[str, str], paths: Mapping[str, str]
) -> None:
    """`packages` maps each module to who needs it, and `paths` each local path to its refusal."""
    modules, places, own = list(packages), list(paths), __version__

    # It is pickled by value, and so runs where flockcast is missing.
    def probe(batches: Iterator[Any]) -> Iterator[Any]:
        import json
        from importlib import import_module
        from importlib.util import find_spec
        from pathlib import Path

        import pyarrow

        for _ in batches:
            pass
        version = import_module("flockcast").__version__ if find_spec("flockcast") else None
        lacking = [name for name in modules if not find_spec(name)]
        unseen = [place for place in places if not Path(place).exists()]
        if version == own and not lacking:
            import_module("flockcast.ensemble.warm_up").start_compiling()
        yield pyarrow.record_batch({"found": [json.dumps([version, lacking, unseen])]})

    tasks = min(engine.cores, 16)
    rows = engine.spark.range(tasks, numPartitions=tasks).mapInArrow(probe, "found string")
    for version, lacking, unseen in (json.loads(row[0]) for row in rows.collect()):
        if version != __version__:
            raise RunError(
                f"The driver has flockcast {__version__}, but the executors have {version or 'none'}. "
                "Install the same wheel on the cluster: see docs/deployment.md."
            )
        for name in lacking:
            raise missing_package(name, packages[name], "the executors' Python")
        for place in unseen:
            raise InputError(paths[place])
