"""Run the stages in this process."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import pyarrow as pa

from flockcast.core.frame import Frame
from flockcast.local.frame import LocalFrame
from flockcast.local.workers import Workers, usable_cores
from flockcast.storage.engine import Engine
from flockcast.storage.location import Location
from flockcast.storage.parquet_files import read_pieces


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
