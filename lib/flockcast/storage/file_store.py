"""Delta without jars: the engine writes Parquet, and `deltalake` commits the files."""

import json
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from hashlib import sha256
from io import BytesIO
from uuid import uuid4

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from deltalake import CommitProperties, DeltaTable, Schema
from deltalake.transaction import AddAction

from flockcast.core.frame import Frame, joined_pieces
from flockcast.core.parameters import FORMAT_VERSION
from flockcast.engines.interface import Engine
from flockcast.storage.delta_log import (
    OpenTables,
    address,
    delta_files,
    is_table,
    open_table,
    refuse_unless_plain,
    table_schema,
)
from flockcast.storage.location import Location, storage_options
from flockcast.storage.parquet_files import read_pieces
from flockcast.storage.store import FORMAT_PROPERTY, Commit, Store, retry_conflicts
from flockcast.storage.vacuum import TableFiles, file_id, retention

# A reader replays the commits since the last checkpoint. `deltalake` would write one for every hundred.
_CHECKPOINTS = {"delta.checkpointInterval": "10"}


def create_table(folder: Location, schema: pa.Schema) -> None:
    """Create the table unless it exists. Any column name works, without column mapping."""
    retry_conflicts(
        lambda: DeltaTable.create(
            address(folder),
            Schema.from_arrow(pa.schema([("run_id", pa.string()), *schema])),
            mode="ignore",
            partition_by="run_id",
            configuration={FORMAT_PROPERTY: str(FORMAT_VERSION), **_CHECKPOINTS},
            storage_options=storage_options(str(folder)),
            raise_if_key_not_exists=False,
        )
    )


def add_columns(delta: DeltaTable, schema: pa.Schema) -> bool:
    """Add those that the table lacks, and return whether there were any."""
    present = table_schema(delta).names
    if added := [field for field in schema if field.name not in present]:
        delta.alter.add_columns(Schema.from_arrow(pa.schema(added)).fields)
    return bool(added)


@dataclass(frozen=True)
class FileStore(Store):
    engine: Engine
    folder: Location
    _tables: OpenTables = field(default_factory=OpenTables, repr=False, compare=False)

    def place(self, table: str) -> str:
        return str(self.folder / table)

    def folder_of(self, table: str) -> Location:
        return self.folder / table

    def describe(self, table: str) -> tuple[pa.Schema, dict[str, str]] | None:
        if not is_table(self.folder / table):
            return None
        delta = self._open(table)
        properties = delta.metadata().configuration
        if FORMAT_PROPERTY in properties:
            refuse_unless_plain(delta, self.folder / table)
        return table_schema(delta), properties

    def version(self, table: str) -> int:
        return self._open(table).version()

    def read(
        self, table: str, run_ids: Sequence[str] | None = None, version: int | None = None
    ) -> Frame:
        delta = self._open(table, version)
        return self.engine.read_parquet(*self._files(delta, table, run_ids))

    def read_small(self, table: str, run_ids: Sequence[str] | None = None) -> pa.Table:
        files, schema, values = self._files(self._open(table), table, run_ids)
        pieces = (
            piece
            for at, file in enumerate(files)
            for piece in read_pieces(file, schema, values[at : at + 1])
        )
        return joined_pieces(pieces, schema)

    def all_runs(self) -> pa.Table:
        return read_through_cache(
            self.folder / "runs", *self._files(self._open("runs"), "runs", None)
        )

    def _files(
        self, delta: DeltaTable, table: str, run_ids: Sequence[str] | None
    ) -> tuple[list[Location], pa.Schema, pa.Table]:
        files, schema, values = delta_files(delta, self.folder / table)
        owners = values["run_id"].to_pylist()
        chosen = [at for at, one in enumerate(owners) if run_ids is None or one in run_ids]
        return [files[at] for at in chosen], schema, values.take(pa.array(chosen, pa.int64()))

    def stage(self, table: str, run_id: str, rows: Frame | pa.Table, alone: bool = False) -> Commit:
        self.check_free(table)
        if not is_table(self.folder / table):
            create_table(self.folder / table, rows.schema)
        folder = self.folder / table / f"files-{uuid4().hex}"
        try:
            if isinstance(rows, pa.Table):
                files = [folder / "part.parquet"]
                with files[0].writing() as stream:
                    pq.write_table(rows, stream, store_schema=False)
            else:
                files = self.engine.write_parquet(rows, folder)
        except BaseException:
            folder.remove()
            raise
        now, actions = int(time.time() * 1000), []
        for file in files:
            count = pq.read_metadata(file.path, filesystem=file.files).num_rows
            path, statistics = f"{folder.name}/{file.name}", json.dumps({"numRecords": count})
            actions.append(
                AddAction(path, file.info.size, {"run_id": run_id}, now, True, statistics)
            )
        return lambda: self._commit(table, None if alone else run_id, actions, rows.schema)

    def delete(self, table: str, run_id: str) -> None:
        if {"run_id": run_id} in self._open(table).partitions():
            retry_conflicts(lambda: self._commit(table, run_id, [], pa.schema([])))

    def vacuum(self, table: str, before: datetime) -> None:
        delta = self._open(table)
        files, _, _ = delta_files(delta, self.folder / table)
        live = {file_id(file.path) for file in files}
        expired = datetime.now(UTC) - retention(delta.metadata().configuration)
        created = datetime.fromtimestamp((delta.metadata().created_time or 0) / 1000, UTC)
        TableFiles.of(self.folder / table, created).delete(
            lambda name, used: name not in live and used <= min(expired, before), before
        )

    def _open(self, table: str, version: int | None = None) -> DeltaTable:
        folder = self.folder / table
        return self._tables.latest(folder) if version is None else open_table(folder, version)

    def _commit(
        self, table: str, run_id: str | None, actions: list[AddAction], schema: pa.Schema
    ) -> None:
        """Replace one run's files, or all."""
        delta = self._tables.take(self.folder / table)
        if add_columns(delta, schema):
            delta = self._tables.take(self.folder / table)
        # deltalake's own retry would keep the files that another commit gave this run meanwhile.
        delta.create_write_transaction(
            list(actions),
            "overwrite",
            delta.schema(),
            ["run_id"],
            None if run_id is None else [("run_id", "=", run_id)],
            commit_properties=CommitProperties(max_commit_retries=0),
        )


_NAME = "_flockcast_cache"
_FILE = "flockcast file"
_MOST_UNCACHED = 8


def read_through_cache(
    folder: Location, files: list[Location], schema: pa.Schema, values: pa.Table
) -> pa.Table:
    """`values` has a row per file, with the columns that are not in it.

    `runs` has a file per run, and every command reads it all. A copy of the older rows spares opening those
    files. A data file never changes, so its rows are cached under its name, and the table's log says which
    names count. The cache begins with its checksum, and may be deleted at any time.
    Delta ignores it, since its name begins with an underscore.
    """
    names, labelled = (
        ["/".join(file.path.split("/")[-2:]) for file in files],
        schema.append(pa.field(_FILE, pa.string())),
    )
    cached = labelled.empty_table()
    with suppress(OSError, ValueError):
        stored = (folder / _NAME).read()
        if stored[:32] == sha256(stored[32:]).digest():
            cached = pq.ParquetFile(pa.BufferReader(stored[32:])).read().cast(labelled)
    cached = cached.filter(pc.is_in(cached[_FILE], pa.array(names, pa.string())))
    known = set(cached[_FILE].to_pylist())
    fresh = [
        piece.append_column(_FILE, pa.repeat(name, len(piece)))
        for at, name in enumerate(names)
        if name not in known
        for piece in read_pieces(files[at], schema, values[at : at + 1])
    ]
    rows = joined_pieces([cached, *fresh], labelled)
    if len(fresh) > _MOST_UNCACHED:
        buffer = BytesIO()
        pq.write_table(rows, buffer)
        with suppress(OSError):  # A reader may have no right to write.
            (folder / _NAME).write(sha256(buffer.getvalue()).digest() + buffer.getvalue())
    return rows.drop_columns(_FILE)
