"""Run the stages in this process."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import pyarrow as pa

from flockcast.core.frame import Frame
from flockcast.engines.interface import CHUNKS, Engine
from flockcast.engines.local.frame import LocalFrame
from flockcast.engines.local.workers import Workers, usable_cores
from flockcast.storage.location import Location
from flockcast.storage.parquet_files import read_pieces

_CHUNK_BYTES = 4_000_000


@dataclass(frozen=True)
class LocalEngine(Engine):
    name: ClassVar[str] = "local"
    workers: Workers = field(default_factory=Workers)

    @property
    def cores(self) -> int:
        return usable_cores()

    def read_parquet(
        self, files: Sequence[Location], schema: pa.Schema, values: pa.Table | None = None
    ) -> Frame:
        tasks = [
            partial(read_pieces, file, values=None if values is None else values[at : at + 1])
            for at, file in enumerate(files)
        ]
        return LocalFrame(schema, tasks, self.workers)

    def read_chunks(self, files: Sequence[Location], whole: bool) -> Frame:
        tasks = [partial(_chunks, at, file) for at, file in enumerate(files)]
        return LocalFrame(CHUNKS, tasks, self.workers)


def _chunks(number: int, file: Location, schema: pa.Schema) -> Iterator[pa.Table]:
    with io.BufferedReader(file.files.open_input_stream(file.path)) as stream:
        while data := stream.read(_CHUNK_BYTES) + stream.readline():
            yield pa.table([[number], [0], [data]], schema=CHUNKS).select(schema.names)
