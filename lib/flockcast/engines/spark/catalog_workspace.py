"""Working data as tables named `work_*` in the output's schema."""

from __future__ import annotations

import re
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from flockcast.core.frame import Frame
from flockcast.engines.spark.engine import SparkEngine
from flockcast.engines.spark.frame import SparkFrame, dataframe
from flockcast.storage.workspace import HASH, Workspace

_BLOB_PART = 8_000_000


@dataclass
class CatalogWorkspace(Workspace):
    engine: SparkEngine
    schema: str

    @property
    def spark(self) -> SparkSession:
        return self.engine.spark

    def table(self, name: str, make: Callable[[], Frame]) -> Frame:
        table = f"{self.schema}.work_{self.run}_{self.fingerprint}_{name}"
        if self.spark.catalog.tableExists(table):
            self.reused.append(name)
        else:
            dataframe(make()).write.format("delta").mode("overwrite").saveAsTable(table)
        return SparkFrame.of(self.spark.table(table))

    def blob(self, name: str, make: Callable[[], bytes]) -> bytes:
        def parts() -> Frame:
            data = make()
            rows = [(at, data[at : at + _BLOB_PART]) for at in range(0, len(data), _BLOB_PART)]
            return SparkFrame.of(self.spark.createDataFrame(rows, "position long, part binary"))

        return b"".join(self.table(name, parts).collect().sort_by("position")["part"].to_pylist())

    def claim(self) -> None:
        if not self.spark.catalog.databaseExists(self.schema):
            self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {self.schema}").collect()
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
        ours = rf"work_{HASH}_(owner|{HASH}_\w+)"
        return [row["tableName"] for row in rows if re.fullmatch(ours, row["tableName"])]
