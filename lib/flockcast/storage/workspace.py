"""Working data. Stages hand over through it, so a run that is started again can skip them.

It lies inside the output, under the run's id and a fingerprint of its input and settings.
"""

import json
import re
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from hashlib import blake2b
from pathlib import Path
from uuid import uuid4

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from flockcast.errors import RunError
from flockcast.storage.location import Location

LAYOUT = 2
"""Part of the fingerprint: working data of another layout is made again."""
_BLOB_PART = 8_000_000
_HASH = "[0-9a-f]{16}"


def short_hash(text: str) -> str:
    return blake2b(text.encode(), digest_size=8).hexdigest()


@dataclass
class Workspace(ABC):
    spark: SparkSession
    run: str
    fingerprint: str
    reused: list[str] = field(default_factory=list, init=False)
    attempt: str = field(default_factory=lambda: uuid4().hex, init=False)

    @abstractmethod
    def table(self, name: str, make: Callable[[], DataFrame]) -> DataFrame:
        """Return the stored stage, making it first unless it was finished before."""

    @abstractmethod
    def blob(self, name: str, make: Callable[[], bytes]) -> bytes:
        """The same for a small result of the driver's."""

    @abstractmethod
    def claim(self) -> None:
        """Take the run id over. Of several processes with one id, the last to start goes on."""

    @abstractmethod
    def owner(self) -> str | None:
        """Return the attempt that holds the run id."""

    @abstractmethod
    def clear(self) -> None:
        """Remove all working data of this run id, whatever its fingerprint."""

    @abstractmethod
    def activity(self) -> dict[str, tuple[datetime, datetime]]:
        """Return the first and the last write of every run that has working data in the output."""

    def check_owner(self) -> None:
        if self.owner() != self.attempt:
            raise RunError(
                "Another process has started a run with the same --run-id, and takes this one's "
                "place. Give runs that overlap different ids."
            )


@dataclass
class FolderWorkspace(Workspace):
    output: Location

    @property
    def _root(self) -> Location:
        return self.output / "_work" / self.run

    def table(self, name: str, make: Callable[[], DataFrame]) -> DataFrame:
        stages = self._root / self.fingerprint

        def write() -> bytes:
            # Each attempt has its own folder, so that two of them never mix their files.
            frame, folder = make(), stages / f"{name}-{self.attempt}"
            frame.write.parquet(folder.for_spark)
            return json.dumps([folder.name, frame.schema.jsonValue()]).encode()

        folder, schema = json.loads(self.blob(f"{name}.done", write))
        reader = self.spark.read.schema(StructType.fromJson(schema))
        return reader.parquet((stages / folder).for_spark_reading)

    def claim(self) -> None:
        (self._root / "owner").write(self.attempt.encode())

    def owner(self) -> str | None:
        file = self._root / "owner"
        return file.read().decode() if file.exists() else None

    def activity(self) -> dict[str, tuple[datetime, datetime]]:
        found = {}
        for root in (self.output / "_work").children():
            if re.fullmatch(_HASH, root.name) and root.is_folder():
                writes = [info.mtime for info in root.all_files().values()] or [root.info.mtime]
                found[root.name] = min(writes), max(writes)
        return found

    def blob(self, name: str, make: Callable[[], bytes]) -> bytes:
        file = self._root / self.fingerprint / name
        if file.exists():
            self.reused.append(name.removesuffix(".done"))
        else:
            file.write(make())
        return file.read()

    def clear(self) -> None:
        (self._root / "owner").remove()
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

    def claim(self) -> None:
        self.spark.sql(
            f"CREATE OR REPLACE VIEW {self._owner} AS SELECT '{self.attempt}' AS attempt, "
            f"{int(time.time())}L AS started"
        ).collect()

    def owner(self) -> str | None:
        if not self.spark.catalog.tableExists(self._owner):
            return None
        return self.spark.table(self._owner).collect()[0]["attempt"]

    def clear(self) -> None:
        self.spark.sql(f"DROP VIEW IF EXISTS {self._owner}").collect()
        for name in self._names(self.run):
            self.spark.sql(f"DROP TABLE IF EXISTS {self.schema}.{name}").collect()

    def activity(self) -> dict[str, tuple[datetime, datetime]]:
        writes = defaultdict(list)
        for name in self._names("*"):
            query, moment = f"DESCRIBE DETAIL {self.schema}.{name}", F.unix_seconds("lastModified")
            if name.endswith("_owner"):
                query, moment = f"TABLE {self.schema}.{name}", F.col("started")
            seconds = self.spark.sql(query).select(moment).collect()[0][0]
            writes[name.split("_")[1]].append(datetime.fromtimestamp(seconds, UTC))
        return {run: (min(moments), max(moments)) for run, moments in writes.items()}

    @property
    def _owner(self) -> str:
        return f"{self.schema}.work_{self.run}_owner"

    def _names(self, run: str) -> list[str]:
        rows = self.spark.sql(f"SHOW TABLES IN {self.schema} LIKE 'work_{run}_*'").collect()
        ours = rf"work_{_HASH}_(owner|{_HASH}_\w+)"
        return [row["tableName"] for row in rows if re.fullmatch(ours, row["tableName"])]
