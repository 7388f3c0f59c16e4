"""Remove old runs from an output, and what dead ones left behind."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from flockcast.errors import InputError
from flockcast.runs.engines import Output
from flockcast.runs.publishing import current_of, roll_back
from flockcast.runs.record import Record, read_records, visible_records, write_record
from flockcast.storage.store import CURRENT, Store
from flockcast.storage.vacuum import RETENTION
from flockcast.storage.workspace import short_hash
from flockcast.tables.definitions import TABLES


def prune(output: Output, keep: int, days: float, dry_run: bool) -> list[str]:
    """Return what was removed, or would be. A run is dead when it has not written for a week."""
    store, now = output.store, datetime.now(UTC)
    records, activity = read_records(store), output.workspace().activity()
    if not records and not activity:
        raise InputError(f"No run has written {store.place('runs')}. Check --output.")
    alive = {run: first for run, (first, last) in activity.items() if now - last < RETENTION}
    busy = {
        one.run_id
        for one in records
        if short_hash(one.run_id) in alive
        or (one.finished_at is None and now - one.started_at < RETENTION)
    }
    old = _old_runs(visible_records(store), busy, keep, now - timedelta(days=days))
    dead = sorted(set(activity) - set(alive))
    if not dry_run:
        for record in records:
            if record.run_id not in busy and (kept := record.predecessor):
                roll_back(store, kept)
        tables = list(filter(store.schema, TABLES))
        for record in old:
            _remove(store, record, tables)
        for run in dead:
            output.workspace(run).clear()
        # A run that is being replaced is read from files that vacuuming could take for dead.
        if not any(one.predecessor for one in records if one.run_id in busy):
            for table in filter(store.schema, [*tables, CURRENT]):
                store.vacuum(table, min([datetime.now(UTC), *alive.values()]))
    leftovers = [f"the working data of {len(dead)} dead run{'s' * (len(dead) > 1)}"] * bool(dead)
    return [record.run_id for record in old] + leftovers


def _old_runs(records: list[Record], busy: set[str], keep: int, oldest: datetime) -> list[Record]:
    """Return the runs before `oldest` that precede the last `keep` finished ones of their command.

    A run stays for as long as it is busy or current, or a remaining one uses its models.
    """
    kept: dict[str, Record] = {}
    current = current_of(records)
    for record in reversed(records):
        later = sum(
            one.status == "finished" and one.command == record.command for one in kept.values()
        )
        recent = record.time > oldest
        if later < keep or recent or record.run_id in busy or record is current:
            kept[record.run_id] = record
    needed = {*kept, *(record.model_run for record in kept.values())}
    return [record for record in records if record.run_id not in needed]


def _remove(store: Store, record: Record, tables: list[str]) -> None:
    # Should this stop halfway, the run must not pass for whole.
    write_record(store, replace(record, status="writing"))
    for table in tables:
        store.delete(table, record.run_id)
