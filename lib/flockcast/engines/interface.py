"""What runs the stages: Spark, or this process."""

import io
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from os import PathLike
from typing import ClassVar

import pyarrow as pa

from flockcast.core.frame import Frame
from flockcast.storage.location import Location

CHUNKS = pa.schema({"file": pa.int64(), "part": pa.int64(), "data": pa.binary()})
"""`file` is a place in the list of files. The parts of a file ascend."""


class Engine(ABC):
    name: ClassVar[str]

    @property
    @abstractmethod
    def cores(self) -> int: ...

    @abstractmethod
    def read_parquet(
        self, files: Sequence[Location], schema: pa.Schema, values: pa.Table | None = None
    ) -> Frame:
        """Read the columns of `schema`. `values` has a row per file, for those that are not in it."""

    @abstractmethod
    def read_chunks(self, files: Sequence[Location], whole: bool) -> Frame:
        """Read text files as `CHUNKS` of whole lines, uncompressed and not decoded.

        The chunks of a part come to one task, in order. With `whole`, each file is one part.
        """

    def write_parquet(self, frame: Frame, folder: Location) -> list[Location]:
        return [folder / name for name in frame.write(folder.files, folder.path)]

    def locate(self, place: str | PathLike[str]) -> Location:
        return Location.of(place)

    def expect(self, values_per_row: float) -> None:  # noqa: B027
        """Say how large the packed rows are, for an engine that cannot cut pieces by bytes."""


def platform_has_spark() -> bool:
    """True under spark-submit, with a Connect address, and on Databricks."""
    return any(
        name in os.environ
        for name in ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION")
    )


CHUNK_BYTES = 4_000_000


def file_chunks(number: int, file: Location, schema: pa.Schema) -> Iterator[pa.Table]:
    with io.BufferedReader(file.files.open_input_stream(file.path)) as stream:
        while data := stream.read(CHUNK_BYTES) + stream.readline():
            yield pa.table([[number], [0], [data]], schema=CHUNKS).select(schema.names)
