"""Open a table's log with the `deltalake` package, and find its files and their order."""

import atexit
import json
import re
import shutil
import tempfile
from functools import cache
from pathlib import Path
from urllib.parse import quote, unquote

import pyarrow as pa
from deltalake import DeltaTable

from flockcast.errors import InputError
from flockcast.input.columns import PLACES, UNORDERED
from flockcast.storage.location import Location, storage_options


def is_table(folder: Location) -> bool:
    if commit_file(folder, 0).exists():  # This spares listing a long log.
        return True
    return any(one.name.endswith(".json") for one in (folder / "_delta_log").children())


def commit_file(folder: Location, version: int) -> Location:
    return folder / "_delta_log" / f"{version:020}.json"


def open_table(folder: Location, version: int | None = None) -> DeltaTable:
    return DeltaTable(address(folder), version, storage_options(str(folder)))


class OpenTables:
    """Keeps tables open while their logs stay as they are. Opening one costs more with every commit."""

    def __init__(self) -> None:
        self._tables: dict[str, tuple[DeltaTable, int | None]] = {}

    def latest(self, folder: Location) -> DeltaTable:
        """Return the latest version, for reading only."""
        table, written = self._tables.get(folder.path, (None, None))
        # The time of the last commit tells the same table from a new one in its place.
        if (
            table is None
            or commit_file(folder, table.version() + 1).exists()
            or written is None
            or commit_file(folder, table.version()).info.mtime_ns != written
        ):
            table = open_table(folder)
            self._tables[folder.path] = table, commit_file(folder, table.version()).info.mtime_ns
        return table

    def take(self, folder: Location) -> DeltaTable:
        """Return the latest version for a commit, which changes the object."""
        table = self.latest(folder)
        self._tables.pop(folder.path, None)
        return table


def address(folder: Location) -> str:
    """Return the name under which `deltalake` finds the folder's log."""
    if folder.prefix:
        scheme, _, rest = str(folder).partition("://")
        return f"{re.sub('^s3[an]$', 's3', scheme)}://{quote(rest, safe='/@:')}"
    if not re.search(r"%[0-9A-Fa-f]{2}|\\", str(Path(folder.path).resolve())):
        return str(folder)
    (Path(folder.path) / "_delta_log").mkdir(parents=True, exist_ok=True)
    return _alias(folder.path)


@cache
def _alias(path: str) -> str:
    """`deltalake` decodes `%20` in a local path, and resolves a link to the folder before that."""
    alias = tempfile.mkdtemp(prefix="flockcast-")
    atexit.register(shutil.rmtree, alias, ignore_errors=True)
    Path(alias, "_delta_log").symlink_to(Path(path, "_delta_log"))
    return alias


_PLAIN_FEATURES = {
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "columnMapping",
}


def refuse_unless_plain(table: DeltaTable, folder: Location) -> None:
    """Refuse tables whose files do not say the same as the table."""
    features = set(table.protocol().reader_features or []) - _PLAIN_FEATURES
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if features:
        words = {"deletionVectors": "deletion vectors", "columnMapping": "column mapping"}
        raise InputError(
            f"The Delta table {folder} uses {' and '.join(words.get(f, f) for f in sorted(features))}, "
            "which only delta-spark handles. Run on a Spark that has it: see docs/deployment.md."
        )


def add_actions(table: DeltaTable) -> pa.Table:
    """Return the log's entry of each file. deltalake 1.2 panics if it is asked where there is none."""
    return pa.table(table.get_add_actions(flatten=True) if table.file_uris() else {})


def delta_files(table: DeltaTable, folder: Location) -> tuple[list[Location], pa.Schema, pa.Table]:
    """Return the files, the schema, and a row per file with the partition values that it does not hold."""
    actions, schema = add_actions(table), table_schema(table)
    keys = table.metadata().partition_columns
    partitions = pa.schema(map(schema.field, keys))
    if not len(actions):
        return [], schema, partitions.empty_table()
    paths = map(unquote, actions["path"].to_pylist())
    files = [Location.of(path) if re.match(r"\w+:/", path) else folder / path for path in paths]
    values = actions.select([f"partition.{key}" for key in keys]).rename_columns(keys)
    return files, schema, values.cast(partitions)


def table_schema(table: DeltaTable) -> pa.Schema:
    return pa.schema(table.schema().to_arrow())


# These move older rows into new files, in no particular order: the first kind only where it also removes files.
_REWRITES, _COPIES = (
    {"OPTIMIZE", "MERGE", "UPDATE", "DELETE", "REORG"},
    {"RESTORE", "CLONE", "CONVERT"},
)


def first_rows(folder: Location, version: int) -> list[int]:
    """Return the order of the first row of each of `delta_files`.

    Files whose commit has expired from the log come first. They may have been rewritten, so they have no order.
    """
    actions = add_actions(open_table(folder, version))
    if not len(actions):
        return []
    paths = list(map(unquote, actions["path"].to_pylist()))
    commits = _commits(folder, version, set(paths))
    keys = [(*commits.get(path, (-1, True)), path) for path in paths]
    ranks = {key: rank for rank, key in enumerate(sorted(keys))}
    return [ranks[key] * PLACES + UNORDERED * key[1] for key in keys]


def _commits(folder: Location, version: int, paths: set[str]) -> dict[str, tuple[int, bool]]:
    """Return by path the commit that wrote it, and whether that moved older rows into it."""
    found: dict[str, tuple[int, bool]] = {}
    for number in range(version, -1, -1):
        log = commit_file(folder, number)
        if len(found) == len(paths) or not log.exists():
            break
        actions = [json.loads(line) for line in log.read().splitlines() if line.strip()]
        removed = {one["remove"]["path"] for one in actions if "remove" in one}
        operations = {one.get("commitInfo", {}).get("operation") for one in actions}
        is_moved = bool(operations & _COPIES or (removed and operations & _REWRITES))
        for added in (one["add"] for one in actions if "add" in one):
            is_new = added.get("dataChange", True)
            # Row tracking and statistics add a file again, as it is.
            if unquote(added["path"]) in paths and (
                is_new or (removed and added["path"] not in removed)
            ):
                found.setdefault(unquote(added["path"]), (number, is_moved or not is_new))
    return found
