"""Working data. Stages hand over through it, so a run that is started again can skip them.

It lies inside the output, under the run's id and a fingerprint of its input and settings.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

from flockcast.storage.location import Location

_BLOB_PART = 8_000_000


def short_hash(text: str) -> str:
    return blake2b(text.encode(), digest_size=8).hexdigest()


@dataclass
class Workspace(ABC):
    spark: SparkSession
    run: str
    fingerprint: str
    reused: list[str] = field(default_factory=list, init=False)

    @abstractmethod
    def table(self, name: str, make: Callable[[], DataFrame]) -> DataFrame:
        """Return the stored stage, making it first unless it was finished before."""

    @abstractmethod
    def blob(self, name: str, make: Callable[[], bytes]) -> bytes:
        """The same for a small result of the driver's."""

    @abstractmethod
    def clear(self) -> None:
        """Remove all working data of this run id, whatever its fingerprint."""


@dataclass
class FolderWorkspace(Workspace):
    output: Location

    @property
    def _root(self) -> Location:
        return self.output / "_work" / self.run

    def table(self, name: str, make: Callable[[], DataFrame]) -> DataFrame:
        folder = self._root / self.fingerprint / name

        def write() -> bytes:
            frame = make()
            frame.write.mode("overwrite").parquet(folder.for_spark)
            return ", ".join(
                f"`{f.name}` {f.dataType.simpleString()}" for f in frame.schema
            ).encode()

        schema = self.blob(f"{name}.done", write).decode()
        return self.spark.read.schema(schema).parquet(folder.for_spark_reading)

    def blob(self, name: str, make: Callable[[], bytes]) -> bytes:
        file = self._root / self.fingerprint / name
        if file.exists():
            self.reused.append(name.removesuffix(".done"))
        else:
            file.write(make())
        return file.read()

    def clear(self) -> None:
        self._root.remove()
        if not self.output.prefix:
            with suppress(OSError):  # Another run is at work.
                Path((self.output / "_work").path).rmdir()


@dataclass
class CatalogWorkspace(Workspace):
    schema: str

    def table(self, name: str, make: Callable[[], DataFrame]) -> DataFrame:
        table = f"{self.schema}.work_{self.run}_{self.fingerprint}_{name}"
        if self.spark.catalog.tableExists(table):
            self.reused.append(name)
        else:
            make().write.format("delta").mode("overwrite").saveAsTable(table)
        return self.spark.table(table)

    def blob(self, name: str, make: Callable[[], bytes]) -> bytes:
        def parts() -> DataFrame:
            data = make()
            rows = [(at, data[at : at + _BLOB_PART]) for at in range(0, len(data), _BLOB_PART)]
            return self.spark.createDataFrame(rows, "position long, part binary")

        return b"".join(bytes(part) for _, part in sorted(self.table(name, parts).collect()))

    def clear(self) -> None:
        for row in self.spark.sql(
            f"SHOW TABLES IN {self.schema} LIKE 'work_{self.run}_*'"
        ).collect():
            self.spark.sql(f"DROP TABLE IF EXISTS {self.schema}.`{row['tableName']}`").collect()
