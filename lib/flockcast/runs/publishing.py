"""Commit a run's tables, and name the current run. A run replaces its predecessor only once it has succeeded."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.frame import Frame
from flockcast.core.panel import concurrently
from flockcast.errors import InputError
from flockcast.runs.progress import Progress
from flockcast.runs.record import NO_SCORES, Record, read_records, visible_records, write_record
from flockcast.runs.stored import run_table
from flockcast.storage.store import CURRENT, Commit, Store, retry_conflicts
from flockcast.storage.workspace import Workspace, short_hash
from flockcast.tables.definitions import TABLES

_RESULT_TABLES = tuple(name for name in TABLES if name != "runs")


def publish(
    store: Store,
    record: Record,
    tables: dict[str, Frame | pa.Table],
    workspace: Workspace,
    progress: Progress,
) -> None:
    """Commit the tables and the record. The run's status is `writing` until its last table is there."""
    run_id, started = record.run_id, time.monotonic()

    def as_owner(commit: Commit) -> None:
        def attempt() -> None:
            workspace.check_owner()
            commit()

        retry_conflicts(attempt)

    with progress.stage("write"):
        staged = concurrently(
            [partial(store.stage, name, run_id, rows) for name, rows in tables.items()]
        )
        commits = dict(zip(tables, staged, strict=True))
        records = read_records(store, NO_SCORES | (pc.field("run_id") == run_id))
        earlier = next((one for one in records if one.run_id == run_id), None)
        kept = (
            earlier if earlier and earlier.status == "finished" else earlier and earlier.predecessor
        )
        if kept and not kept.copied_to:
            workspace.check_owner()
            _copy(store, kept, copy_id(short_hash(run_id)))
            kept = replace(kept, versions={}, copied_to=copy_id(short_hash(run_id)))
        if record.command == "predict":
            current = current_of(
                [one.predecessor or one for one in records if one.run_id != run_id]
            )
            record = replace(
                record, is_partial=bool(current and 2 * record.series < current.series)
            )
        columns = {name: rows.schema.names for name, rows in tables.items()}
        record = replace(record, tables=[*tables, "runs"], columns=columns)
        writing = replace(record, status="writing", replaces=kept.row() if kept else None)
        as_owner(partial(write_record, store, writing))
        try:
            for name in set(_RESULT_TABLES) - set(commits) if earlier else ():
                if store.schema(name):
                    commits[name] = partial(store.delete, name, run_id)
            last = commits.pop("forecasts", None)  # It appears only when all else is there.
            concurrently([partial(as_owner, commit) for commit in commits.values()])
            if last:
                as_owner(last)
            seconds = progress.seconds | {"write": round(time.monotonic() - started, 2)}
            record = replace(record, finished_at=datetime.now(UTC), stage_seconds=seconds)
            as_owner(partial(write_record, store, record))
        except BaseException:
            if kept:
                with suppress(Exception):  # If this fails too, readers still take the copy.
                    workspace.check_owner()
                    roll_back(store, kept)
            raise
        if earlier or record.is_plan:
            name_current(store)
        if earlier:
            delete_rows(store, copy_id(short_hash(run_id)))


def copy_id(hashed_id: str) -> str:
    """Return the id that keeps a run's rows while it is replaced. An old version would not survive a VACUUM."""
    return f"replaced-{hashed_id}"


def _copy(store: Store, record: Record, run_id: str) -> None:
    def copy(name: str) -> None:
        rows = run_table(store, record, name)
        store.replace(
            name,
            run_id,
            rows.select(*(column for column in rows.schema.names if column != "run_id")),
        )

    concurrently([partial(copy, name) for name in record.tables if name != "runs"])


def delete_rows(store: Store, run_id: str, spared: Sequence[str] = ()) -> None:
    names = [name for name in _RESULT_TABLES if name not in spared and store.schema(name)]
    concurrently([partial(store.delete, name, run_id) for name in names])


def roll_back(store: Store, kept: Record) -> None:
    """Restore the rows and the record of the run `kept`, whose replacement stopped halfway."""
    delete_rows(store, kept.run_id, kept.tables)
    _copy(store, kept, kept.run_id)
    write_record(store, replace(kept, versions={}, copied_to=None))
    delete_rows(store, copy_id(short_hash(kept.run_id)))


_SCHEMA = pa.schema({"command": pa.string(), "finished_at": pa.timestamp("us", "UTC")})
_TABLES_WITHOUT_VIEW = ("runs", "models", "artifacts")


def current_of(records: list[Record]) -> Record | None:
    return max(
        (record for record in records if record.is_plan),
        key=lambda record: (not record.is_partial, record.input_end, record.time),
        default=None,
    )


def find_current(store: Store) -> Record:
    if record := current_of(visible_records(store, NO_SCORES)):
        return record
    raise InputError(
        f"No forecast, prediction or override has finished in {store.place('runs')}. Check --output."
    )


def name_current(store: Store) -> None:
    """Update the `current` table. Another run may finish meanwhile, so look again after each commit."""
    seen, record = None, None
    while True:
        if (version := store.version("runs")) != seen:
            seen, record = version, current_of(visible_records(store, NO_SCORES))
        named = store.read_small(CURRENT).to_pylist() if store.schema(CURRENT) else []
        wanted = (
            [{name: getattr(record, name) for name in ("run_id", *_SCHEMA.names)}] if record else []
        )
        if named == wanted:
            return
        if not record:
            store.delete(CURRENT, named[0]["run_id"])
            continue
        row = pa.Table.from_pylist(wanted, _SCHEMA)
        retry_conflicts(store.stage(CURRENT, record.run_id, row, alone=True))
        tables = record.tables
        store.show_current([table for table in tables if table not in _TABLES_WITHOUT_VIEW])
