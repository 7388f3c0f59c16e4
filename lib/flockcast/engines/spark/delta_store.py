"""The output on a session: Delta through `delta-spark`, and working data in a catalog.

It uses nothing that Spark Connect lacks.
"""

from __future__ import annotations

import re
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from os import PathLike

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from flockcast.core.frame import Frame
from flockcast.core.parameters import FORMAT_VERSION
from flockcast.engines.spark.columns import (
    arrow_schema,
    column,
    from_arrow,
    quoted_name,
    spark_schema,
)
from flockcast.engines.spark.engine import SparkEngine
from flockcast.engines.spark.frame import SparkFrame, dataframe
from flockcast.engines.spark.session import run_settings, setting
from flockcast.errors import InputError
from flockcast.storage.delta_log import is_table, open_table
from flockcast.storage.file_store import FileStore, add_columns, create_table
from flockcast.storage.location import Location, no_catalog, schema_name, table_name
from flockcast.storage.store import CURRENT, FORMAT_PROPERTY, Commit, Store, retry_conflicts
from flockcast.storage.vacuum import TableFiles, file_id
from flockcast.storage.workspace import HASH, Workspace

_VIEW_PROPERTY = "flockcast.viewOf"
_LISTED = 1000  # A dry run lists no more files.


def _text(value: str) -> str:
    """A SQL literal without any character that an escape or a `${variable}` could use."""
    return f"CAST(X'{value.encode().hex()}' AS STRING)"


@dataclass(frozen=True)
class SparkStore(Store):
    engine: SparkEngine
    home: Location | str
    """A folder, or a schema's quoted name."""

    @property
    def spark(self) -> SparkSession:
        return self.engine.spark

    def place(self, table: str) -> str:
        if isinstance(self.home, str):
            return f"{self.home}.{table}".replace("`", "")
        return str(self.home / table)

    def describe(self, table: str) -> tuple[pa.Schema, dict[str, str]] | None:
        if isinstance(self.home, str):
            if not self.spark.catalog.tableExists(self._name(table)):
                return None
        elif not is_table(self.home / table):
            return None
        properties = self.spark.sql(f"SHOW TBLPROPERTIES {self._name(table)}").collect()
        return self.read(table).schema, {row[0]: row[1] for row in properties}

    def folder_of(self, table: str) -> Location | None:
        return None if isinstance(self.home, str) else self.home / table

    def version(self, table: str) -> int:
        return self.spark.sql(f"DESCRIBE HISTORY {self._name(table)} LIMIT 1").collect()[0][
            "version"
        ]

    def read(
        self, table: str, run_ids: Sequence[str] | None = None, version: int | None = None
    ) -> Frame:
        options = {} if version is None else {"versionAsOf": version}
        frame = self.spark.read.options(**options).table(self._name(table))
        # Connect resolves a plan anew for each action, when the table may have gained a column.
        schema = arrow_schema(frame.schema)
        frame = frame.select(*map(column, schema.names))
        return SparkFrame.of(
            frame if run_ids is None else frame.where(F.col("run_id").isin(*run_ids)), schema
        )

    def stage(self, table: str, run_id: str, rows: Frame | pa.Table, alone: bool = False) -> Commit:
        """delta-spark writes and commits in one call, so all of it is left to the commit."""
        small = isinstance(rows, pa.Table)
        frame = from_arrow(self.spark, rows).coalesce(1) if small else dataframe(rows)
        retry_conflicts(partial(self._prepare, table, rows.schema))
        writer = (
            frame.withColumn("run_id", F.lit(run_id))
            .write.format("delta")
            .mode("overwrite")
            .options(
                replaceWhere="run_id IS NOT NULL" if alone else f"run_id = {_text(run_id)}",
                mergeSchema="true",
            )
        )
        if folder := self.folder_of(table):
            return partial(writer.save, folder.for_spark)
        return partial(writer.saveAsTable, self._name(table))

    def show_current(self, tables: Sequence[str]) -> None:
        """A view is altered, not replaced, so that it keeps its grants. One that is not ours is left alone."""
        for table in tables if isinstance(self.home, str) else ():
            view, source = self._name(f"{CURRENT}_{table}"), self._name(table)
            query = (
                f"SELECT * FROM {source} WHERE run_id IN (SELECT run_id FROM {self._name(CURRENT)})"
            )
            if not (found := self.describe(f"{CURRENT}_{table}")):
                marked = f"TBLPROPERTIES ('{_VIEW_PROPERTY}' = '{table}')"
                self.spark.sql(f"CREATE VIEW IF NOT EXISTS {view} {marked} AS {query}").collect()
            elif _VIEW_PROPERTY in found[1] and found[0].names != self.spark.table(source).columns:
                self.spark.sql(f"ALTER VIEW {view} AS {query}").collect()

    def warning(self) -> str | None:
        scheme = "" if isinstance(self.home, str) else self.home.prefix.partition(":")[0]
        keys = (f"spark.delta.logStore.{scheme}.impl", "spark.delta.logStore.class")
        chosen = [setting(self.spark, key) or "S3SingleDriverLogStore" for key in keys if scheme]
        if not scheme.startswith("s3") or self.engine.is_databricks:
            return None
        if not all(one.endswith("S3SingleDriverLogStore") for one in chosen):
            return None
        return (
            "on S3, delta-spark's default log store can lose commits if two drivers write at once. Let "
            f"only one run write to {self.home} at a time, or set {keys[0]} to "
            "io.delta.storage.S3DynamoDBLogStore in all of them"
        )

    def delete(self, table: str, run_id: str) -> None:
        statement = f"DELETE FROM {self._name(table)} WHERE run_id = {_text(run_id)}"
        retry_conflicts(lambda: self.spark.sql(statement).collect())

    def vacuum(self, table: str, before: datetime) -> None:
        with run_settings(self.spark):
            self._vacuum(table, before)

    def _vacuum(self, table: str, before: datetime) -> None:
        name, folder = self._name(table), self.folder_of(table)
        if folder is None:  # The folder of a managed table holds nothing else.
            self.spark.sql(f"VACUUM {name}").collect()
            return
        detail = self.spark.sql(f"DESCRIBE DETAIL {name}")
        created = detail.select(F.unix_micros("createdAt")).collect()[0][0] or 0
        files = TableFiles.of(folder, datetime.fromtimestamp(created / 1e6, UTC))

        def delete_listed() -> bool:
            dead = {file_id(row[0]) for row in self.spark.sql(f"VACUUM {name} DRY RUN").collect()}
            return files.delete(lambda one, _: one in dead, before) > 0 and len(dead) > _LISTED // 2

        while delete_listed():
            pass

    def _name(self, table: str) -> str:
        if isinstance(self.home, str):
            return f"{self.home}.{table}"
        return f"delta.{quoted_name((self.home / table).for_spark)}"

    def _prepare(self, table: str, schema: pa.Schema) -> None:
        """Create the table, or add the columns that it lacks.

        `mergeSchema` would not enable the features that they need, and through Connect it
        names a collation in their type, which the `deltalake` package cannot read.
        """
        if not (present := self.schema(table)):
            self.check_free(table)
        added = pa.schema(one for one in schema if not present or one.name not in present.names)
        if not added:
            return
        if isinstance(self.home, Location) and self.home.for_spark.startswith("file:"):
            if not present:
                create_table(self.home / table, schema)
            add_columns(open_table(self.home / table), schema)
            return
        # Deletion vectors would close the table to the embedded Spark.
        first = {FORMAT_PROPERTY: FORMAT_VERSION, "delta.enableDeletionVectors": "false"}
        properties = {} if present else first
        if any(re.search(r"[ ,;{}()\n\t=]", name) for name in schema.names):
            properties["delta.columnMapping.mode"] = "name"
        if any(pa.types.is_timestamp(kind) and not kind.tz for kind in added.types):
            properties["delta.feature.timestampNtz"] = "supported"
        columns = ", ".join(
            f"{quoted_name(f.name)} {f.dataType.simpleString()}" for f in spark_schema(added)
        )
        listed = ", ".join(f"'{key}' = '{value}'" for key, value in properties.items())
        name = self._name(table)
        if not present:
            self.spark.sql(
                f"CREATE TABLE IF NOT EXISTS {name} (run_id string, {columns}) "
                f"USING delta PARTITIONED BY (run_id) TBLPROPERTIES ({listed})"
            ).collect()
            return
        if properties:
            self.spark.sql(f"ALTER TABLE {name} SET TBLPROPERTIES ({listed})").collect()
        self.spark.sql(f"ALTER TABLE {name} ADD COLUMNS ({columns})").collect()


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


def open_on_spark(engine: SparkEngine, output: str | PathLike[str]) -> tuple[Store, Location | str]:
    """Return the store, and its folder or the quoted name of its schema."""
    schema, name = schema_name(output), table_name(output) if isinstance(output, str) else None
    if name and engine.is_databricks:  # There, a name without a slash is never a folder.
        if name.count("`.`") == 2:
            raise InputError(
                f"--output {output} names a table, but a run writes several. Pass their schema, "
                f"such as {str(output).rpartition('.')[0]}."
            )
        schema = name
    if schema and not engine.has_delta:
        raise no_catalog(output)
    home = schema or engine.locate(output, reading=False)
    if isinstance(home, Location) and not engine.has_delta:
        return FileStore(engine, home), home
    return SparkStore(engine, home), home
