"""Remove old runs from an output, and what dead ones left behind."""

from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from flockcast.errors import InputError
from flockcast.runs.engines import Output
from flockcast.runs.publishing import copy_id, current_of, delete_rows, name_current, roll_back
from flockcast.runs.record import Record, find_record, read_records, visible_records, write_record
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
    dead = sorted(set(activity) - set(alive) - set(map(short_hash, busy)))
    if not dry_run:
        for record in records:
            if record.run_id not in busy and (kept := record.predecessor):
                roll_back(store, kept)
        _remove(store, old)
        for run in dead:
            delete_rows(store, copy_id(run))
            output.workspace(run).clear()
        # A run that an older release is replacing is read from files that vacuuming could take for dead.
        if not any(
            one.predecessor and one.predecessor.versions for one in records if one.run_id in busy
        ):
            for table in filter(store.schema, [*TABLES, CURRENT]):
                store.vacuum(table, min([datetime.now(UTC), *alive.values()]))
    leftovers = [f"the working data of {len(dead)} dead run{'s' * (len(dead) > 1)}"] * bool(dead)
    return [record.run_id for record in old] + leftovers


def prune_one(output: Output, run_id: str, dry_run: bool) -> list[str]:
    """Remove one run, even the current one."""
    records = visible_records(output.store)
    record = next((one for one in records if one.run_id == run_id), None) or find_record(
        output.store, run_id
    )
    for user in (
        one for one in reversed(records) if _models_of(one) == run_id and one is not record
    ):
        raise InputError(
            f"Run {user.run_id!r} uses the models of {run_id!r}. Remove that run first."
        )
    if not dry_run:
        output.workspace(short_hash(run_id)).clear()
        _remove(output.store, [record])
    return [run_id]


def _old_runs(records: list[Record], busy: set[str], keep: int, oldest: datetime) -> list[Record]:
    """Return the runs before `oldest` that precede the last `keep` finished ones of their kind.

    A run stays for as long as it is busy or current, or a remaining one has its models or scores there.
    """
    kept, current, later = list[Record](), current_of(records), Counter[tuple[str, bool]]()
    for record in reversed(records):
        kind = record.command, bool(record.settings.scenario or record.is_partial)
        is_half_removed = record.status == "writing" and record.finished_at
        is_wanted = (later[kind] < keep or record.time > oldest) and not is_half_removed
        if is_wanted or record.run_id in busy or record is current:
            kept.append(record)
            later[kind] += record.status == "finished"
    needed = {name for record in kept for name in (record.run_id, _models_of(record))}
    scores = [one for one in records if one.command == "score" and one.status == "finished"]
    needed |= {
        one.run_id for one in scores if any(entry["name"] in needed for entry in one.leaderboard)
    }
    return [record for record in records if record.run_id not in needed]


def _models_of(record: Record) -> str | None:
    return None if "models" in record.tables else record.model_run


def _remove(store: Store, records: list[Record]) -> None:
    """Readers and the table `current` lose sight of a run before its rows go."""
    for record in records:
        write_record(store, replace(record, status="writing"))
    name_current(store)
    for record in records:
        for run_id in (record.run_id, copy_id(short_hash(record.run_id))):
            delete_rows(store, run_id)
        store.delete("runs", record.run_id)
