"""Delta without jars: Spark's executors write Parquet, and `deltalake` commits the files."""

import json
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from uuid import uuid4

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from deltalake import CommitProperties, DeltaTable, Schema
from deltalake.transaction import AddAction
from pyarrow import fs
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StringType, StructField, StructType

from flockcast.core.format_version import FORMAT_VERSION
from flockcast.storage.delta_files import read_delta, spark_schema
from flockcast.storage.delta_log import (
    address,
    delta_files,
    is_table,
    open_table,
    refuse_unless_plain,
)
from flockcast.storage.location import Location
from flockcast.storage.retries import retry_conflicts
from flockcast.storage.store import FORMAT_PROPERTY, Commit, Store
from flockcast.storage.vacuum import TableFiles, file_id, retention


def create_table(folder: Location, schema: StructType) -> None:
    """Create the table unless it exists. Any column name works, without column mapping."""
    retry_conflicts(
        lambda: DeltaTable.create(
            address(folder),
            _delta_schema(StructType([StructField("run_id", StringType()), *schema])),
            mode="ignore",
            partition_by="run_id",
            configuration={FORMAT_PROPERTY: str(FORMAT_VERSION)},
            raise_if_key_not_exists=False,
        )
    )


def _delta_schema(schema: StructType) -> Schema:
    text = schema.json().replace('"nullable":false', '"nullable":true')
    return Schema.from_json(text.replace('ontainsNull":false', 'ontainsNull":true'))


@dataclass(frozen=True)
class FileStore(Store):
    spark: SparkSession
    folder: Location

    def place(self, table: str) -> str:
        return str(self.folder / table)

    def folder_of(self, table: str) -> Location:
        return self.folder / table

    def describe(self, table: str) -> tuple[StructType, dict[str, str]] | None:
        if not is_table(self.folder / table):
            return None
        delta = self._open(table)
        properties = delta.metadata().configuration
        if FORMAT_PROPERTY in properties:
            refuse_unless_plain(delta, self.folder / table)
        return spark_schema(delta), properties

    def version(self, table: str) -> int:
        return self._open(table).version()

    def read(self, table: str, run_id: str | None = None, version: int | None = None) -> DataFrame:
        return read_delta(self.spark, self._open(table, version), self.folder / table, run_id)

    def read_small(
        self, table: str, run_id: str | None = None, version: int | None = None
    ) -> pa.Table:
        chosen = None if run_id is None else pc.field("run_id") == run_id
        # The default file system of deltalake calls back into Python, and can abort at exit.
        files = fs.SubTreeFileSystem((self.folder / table).path, self.folder.files)
        dataset = self._open(table, version).to_pyarrow_dataset(filesystem=files)
        return dataset.to_table(filter=chosen)

    def stage(self, table: str, run_id: str, rows: DataFrame | pa.Table) -> Commit:
        schema = from_arrow_schema(rows.schema) if isinstance(rows, pa.Table) else rows.schema
        self.check_free(table)
        create_table(self.folder / table, schema)
        files = self.folder / table / f"files-{uuid4().hex}"
        try:
            if isinstance(rows, pa.Table):
                files.files.create_dir(files.path)
                path = f"{files.path}/part.parquet"
                pq.write_table(rows, path, filesystem=files.files, store_schema=False)
            else:
                rows.write.parquet(files.for_spark)
        except BaseException:
            files.remove()
            raise
        now, actions = int(time.time() * 1000), []
        for file, info in files.data_files().items():
            count = pq.read_metadata(file.path, filesystem=file.files).num_rows
            path, statistics = f"{files.name}/{file.name}", json.dumps({"numRecords": count})
            actions.append(AddAction(path, info.size, {"run_id": run_id}, now, True, statistics))
        return lambda: self._commit(table, run_id, actions, schema)

    def delete(self, table: str, run_id: str) -> None:
        if {"run_id": run_id} in self._open(table).partitions():
            retry_conflicts(lambda: self._commit(table, run_id, [], StructType()))

    def vacuum(self, table: str, before: datetime) -> None:
        delta = self._open(table)
        live = {file_id(file.path) for file in delta_files(delta, self.folder / table)}
        expired = datetime.now(UTC) - retention(delta.metadata().configuration)
        created = datetime.fromtimestamp((delta.metadata().created_time or 0) / 1000, UTC)
        TableFiles.of(self.folder / table, created).delete(
            lambda name, used: name not in live and used <= min(expired, before), before
        )

    def _open(self, table: str, version: int | None = None) -> DeltaTable:
        return open_table(self.folder / table, version)

    def _commit(
        self, table: str, run_id: str, actions: list[AddAction], schema: StructType
    ) -> None:
        delta = self._open(table)
        present = spark_schema(delta).names
        if added := [field for field in schema if field.name not in present]:
            delta.alter.add_columns(_delta_schema(StructType(added)).fields)
            delta = self._open(table)
        # deltalake's own retry would keep the files that another commit gave this run meanwhile.
        delta.create_write_transaction(
            list(actions),
            "overwrite",
            delta.schema(),
            ["run_id"],
            [("run_id", "=", run_id)],
            commit_properties=CommitProperties(max_commit_retries=0),
        )
