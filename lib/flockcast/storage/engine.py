"""What runs the stages: Spark, or this process."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from os import PathLike
from typing import ClassVar

import pyarrow as pa

from flockcast.core.frame import Frame
from flockcast.storage.location import Location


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

    def write_parquet(self, frame: Frame, folder: Location) -> list[Location]:
        return [folder / name for name in frame.write(folder.files, folder.path)]

    def locate(self, place: str | PathLike[str]) -> Location:
        return Location.of(place)

    def expect(self, values_per_row: float) -> None:  # noqa: B027
        """Say how large the packed rows are, for an engine that cannot cut pieces by bytes."""
