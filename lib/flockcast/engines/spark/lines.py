"""Spark carries a text file's bytes to the executors, with its own credentials. It reads nothing into them."""

from collections.abc import Iterator, Sequence
from functools import partial
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from flockcast.core.frame import Frame
from flockcast.engines.interface import CHUNKS
from flockcast.engines.spark.frame import SparkFrame
from flockcast.engines.spark.partitions import path_of
from flockcast.engines.spark.session import cores
from flockcast.storage.location import Location

_CHUNK_BYTES = 4_000_000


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
        if held and (own != owner or sum(map(len, held)) > _CHUNK_BYTES):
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
