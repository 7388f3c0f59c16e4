"""Delta without jars: Spark's executors write Parquet, and `deltalake` commits the files."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from uuid import uuid4

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from deltalake import DeltaTable, Schema
from deltalake.transaction import AddAction
from pyarrow import fs
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StringType, StructField, StructType

from flockcast.core.format_version import FORMAT_VERSION
from flockcast.errors import InputError
from flockcast.storage.delta_files import read_delta, refuse_unless_plain, spark_schema
from flockcast.storage.location import Location
from flockcast.storage.retries import retry_conflicts
from flockcast.storage.store import FORMAT_PROPERTY, Store


def create_table(folder: Location, schema: StructType) -> None:
    """Create the table unless it exists. Any column name works, without column mapping."""
    retry_conflicts(
        lambda: DeltaTable.create(
            str(folder),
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

    def describe(self, table: str) -> tuple[StructType, dict[str, str]] | None:
        folder = self.folder / table
        if not folder.exists():
            return None
        if not folder.is_folder() or not DeltaTable.is_deltatable(str(folder)):
            if not folder.is_folder() or folder.data_files():
                raise InputError(f"{folder} exists and is no Delta table. Choose another --output.")
            return None
        delta = self._open(table)
        refuse_unless_plain(delta, folder)
        return spark_schema(delta), delta.metadata().configuration

    def read(self, table: str, run_id: str | None = None) -> DataFrame:
        delta = self._open(table)
        frame = read_delta(self.spark, delta, self.folder / table, run_id)
        return frame.to(spark_schema(delta))

    def read_small(self, table: str, run_id: str | None = None) -> pa.Table:
        chosen = None if run_id is None else pc.field("run_id") == run_id
        # The default file system of deltalake calls back into Python, and can abort at exit.
        files = fs.SubTreeFileSystem((self.folder / table).path, self.folder.files)
        return self._open(table).to_pyarrow_dataset(filesystem=files).to_table(filter=chosen)

    def replace(self, table: str, run_id: str, rows: DataFrame) -> None:
        self._replace(table, run_id, rows.schema, lambda files: rows.write.parquet(files.for_spark))

    def replace_small(self, table: str, run_id: str, rows: pa.Table) -> None:
        def write(files: Location) -> None:
            files.files.create_dir(files.path)
            pq.write_table(
                rows, f"{files.path}/part.parquet", filesystem=files.files, store_schema=False
            )

        self._replace(table, run_id, from_arrow_schema(rows.schema), write)

    def delete(self, table: str, run_id: str) -> None:
        if {"run_id": run_id} in self._open(table).partitions():
            retry_conflicts(lambda: self._commit(table, run_id, [], StructType()))

    def vacuum(self, table: str) -> None:
        self._open(table).vacuum(dry_run=False)

    def _open(self, table: str) -> DeltaTable:
        return DeltaTable(self.place(table))

    def _replace(
        self, table: str, run_id: str, schema: StructType, write: Callable[[Location], None]
    ) -> None:
        create_table(self.folder / table, schema)
        files = self.folder / table / f"files-{uuid4().hex}"
        try:
            write(files)
        except BaseException:
            files.remove()
            raise
        now = int(time.time() * 1000)
        actions = []
        for file, info in files.data_files().items():
            rows = pq.read_metadata(file.path, filesystem=file.files).num_rows
            path, statistics = f"{files.name}/{file.name}", json.dumps({"numRecords": rows})
            actions.append(AddAction(path, info.size, {"run_id": run_id}, now, True, statistics))
        retry_conflicts(lambda: self._commit(table, run_id, actions, schema))

    def _commit(
        self, table: str, run_id: str, actions: list[AddAction], schema: StructType
    ) -> None:
        delta = self._open(table)
        present = spark_schema(delta).names
        if added := [field for field in schema if field.name not in present]:
            delta.alter.add_columns(_delta_schema(StructType(added)).fields)
            delta = self._open(table)
        delta.create_write_transaction(
            list(actions), "overwrite", delta.schema(), ["run_id"], [("run_id", "=", run_id)]
        )
