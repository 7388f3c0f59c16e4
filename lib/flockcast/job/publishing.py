"""Commit a run's tables. A run replaces its predecessor only once it has succeeded."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.frame import Frame
from flockcast.job.current import name_current
from flockcast.job.record import (
    Record,
    has_forecasts,
    predecessor,
    read_records,
    run_table,
    write_record,
)
from flockcast.storage.retries import retry_conflicts
from flockcast.storage.store import TABLES, Commit, Store

_RESULT_TABLES = tuple(name for name in TABLES if name != "runs")


def publish(
    store: Store,
    run_id: str,
    record: Record,
    tables: dict[str, Frame | pa.Table],
    check_owner: Callable[[], None],
    timing: Callable[[], Record],
) -> None:
    """Commit the tables and the record. The run's status is `writing` until its last table is there.

    `check_owner` raises if another attempt has taken the run over. `timing` gives the record's last fields.
    """
    commits = {name: store.stage(name, run_id, rows) for name, rows in tables.items()}

    def as_owner(commit: Commit) -> None:
        def attempt() -> None:
            check_owner()
            commit()

        retry_conflicts(attempt)

    earlier = next(iter(read_records(store, pc.field("run_id") == run_id)), None)
    kept = _last_finished(store, earlier) if earlier else None
    columns = {name: rows.schema.names for name, rows in tables.items()}
    record = record | {"details": record["details"] | {"columns": columns}}
    details = record["details"] | ({"replaces": kept} if kept else {})
    writing = record | {"status": "writing", "details": details}
    as_owner(partial(write_record, store, run_id, writing))
    try:
        for name in _RESULT_TABLES:
            if name in commits:
                as_owner(commits[name])
            elif earlier and store.schema(name):
                as_owner(partial(store.delete, name, run_id))
        as_owner(partial(write_record, store, run_id, record | timing()))
    except BaseException:
        if kept:
            with suppress(Exception):  # If this fails too, readers still follow `versions`.
                check_owner()
                roll_back(store, kept)
        raise
    if earlier or has_forecasts(record):
        name_current(store)


def roll_back(store: Store, kept: Record) -> None:
    """Restore the rows and the record of the run `kept`, whose replacement stopped halfway."""
    run_id, versions = kept["run_id"], kept["versions"]
    for name in filter(store.schema, _RESULT_TABLES):
        if name not in versions:
            store.delete(name, run_id)
        elif store.version(name) != versions[name]:
            rows = run_table(store, kept, name)
            columns = [column for column in rows.schema.names if column != "run_id"]
            store.replace(name, run_id, rows.select(*columns))
    write_record(store, run_id, kept)


def _last_finished(store: Store, record: Record) -> Record | None:
    """Return the last finished run of this id, if any, with the table `versions` that hold its rows."""
    if record["status"] != "finished":
        return predecessor(record)
    written = set(record["details"]["tables"]) - {"runs"}
    return record | {"versions": {name: store.version(name) for name in written}}
