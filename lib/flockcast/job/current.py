"""The current run: of those with forecasts, the one whose input ends latest, and then the last to finish."""

import pyarrow as pa

from flockcast.errors import InputError
from flockcast.job.record import NO_SCORES, Record, has_forecasts, input_end, visible_records
from flockcast.storage.retries import retry_conflicts
from flockcast.storage.store import CURRENT, Store

_SCHEMA = pa.schema({"command": pa.string(), "finished_at": pa.timestamp("us", "UTC")})
_TABLES_WITHOUT_VIEW = ("runs", "models", "artifacts")


def current_of(records: list[Record]) -> Record | None:
    return max(
        filter(has_forecasts, records),
        key=lambda record: (input_end(record), record["finished_at"]),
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
        wanted = [{name: record[name] for name in ("run_id", *_SCHEMA.names)}] if record else []
        if named == wanted:
            return
        if not record:
            store.delete(CURRENT, named[0]["run_id"])
            continue
        row = pa.Table.from_pylist(wanted, _SCHEMA)
        retry_conflicts(store.stage(CURRENT, record["run_id"], row, alone=True))
        tables = record["details"]["tables"]
        store.show_current([table for table in tables if table not in _TABLES_WITHOUT_VIEW])
