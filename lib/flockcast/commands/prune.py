"""Remove old runs from an output."""

from datetime import UTC, datetime, timedelta

from flockcast.job.record import Record, find_record, read_records, write_record
from flockcast.storage.store import TABLES, Store


def old_runs(store: Store, keep: int, days: float) -> list[Record]:
    """Return the runs older than `days` that precede the last `keep` finished ones of their command.

    A run stays for as long as a remaining one uses its models.
    """
    find_record(store, None, "runs")
    records, oldest = read_records(store), datetime.now(UTC) - timedelta(days=days)
    kept: dict[str, Record] = {}
    for record in reversed(records):
        later = sum(
            one["status"] == "finished" and one["command"] == record["command"]
            for one in kept.values()
        )
        if later < keep or (record["finished_at"] or record["started_at"]) > oldest:
            kept[record["run_id"]] = record
    needed = {*kept, *(record["model_run"] for record in kept.values())}
    return [record for record in records if record["run_id"] not in needed]


def remove_runs(store: Store, records: list[Record]) -> None:
    tables = [table for table in TABLES if store.schema(table)]
    for record in records:
        # Should this stop halfway, the run must not pass for whole.
        write_record(
            store,
            record["run_id"],
            {name: value for name, value in record.items() if name != "run_id"}
            | {"status": "writing"},
        )
        for table in tables:
            store.delete(table, record["run_id"])
    for table in tables:
        store.vacuum(table)
