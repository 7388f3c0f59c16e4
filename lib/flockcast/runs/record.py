"""A run's row in the `runs` table."""

import json
import re
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.calendar import Calendar, periods_between
from flockcast.core.frame import Frame
from flockcast.core.parameters import check_format
from flockcast.ensemble.forecast import Outputs
from flockcast.errors import InputError, suggestion
from flockcast.input.columns import plain_header
from flockcast.storage.store import TABLES, Store

_MOMENT = pa.timestamp("us", "UTC")
_SCHEMA = pa.schema(
    {
        "command": pa.string(),
        "status": pa.string(),
        "started_at": _MOMENT,
        "finished_at": _MOMENT,
        "format_version": pa.int32(),
        "flockcast_version": pa.string(),
        "configuration": pa.string(),
        "input": pa.string(),
        "input_version": pa.string(),
        "model_run": pa.string(),
        "frequency": pa.string(),
        "series": pa.int64(),
        "series_ok": pa.int64(),
        "series_fallback": pa.int64(),
        "series_skipped": pa.int64(),
        "series_new": pa.int64(),
        "note_counts": pa.map_(pa.string(), pa.int64()),
        "stage_seconds": pa.map_(pa.string(), pa.float64()),
        "details": pa.string(),
    }
)
_JSON_COLUMNS = ("configuration", "details")
Record = dict[str, Any]
STATUSES = ("ok", "fallback", "skipped", "new")
# The records of `score` are the longest to parse. An unfinished one may stand for the run that it replaces.
NO_SCORES = (pc.field("command") != "score") | (pc.field("status") != "finished")


def write_record(store: Store, run_id: str, record: Record) -> None:
    row = record | {
        name: json.dumps(record[name], ensure_ascii=False, default=str) for name in _JSON_COLUMNS
    }
    store.replace("runs", run_id, pa.Table.from_pylist([row], _SCHEMA))


def read_records(store: Store, where: pc.Expression | None = None) -> list[Record]:
    """Return all runs, oldest first, or those `where` a condition holds. Any run of a newer format is refused."""
    if not store.schema("runs"):
        return []
    runs = store.all_runs()
    for newest in runs.sort_by([("format_version", "descending")])[:1].to_pylist():
        check_format(
            f"Run {newest['run_id']!r} in {store.place('runs')}",
            str(newest["format_version"]),
            "Upgrade flockcast, or choose another --output.",
        )
    rows = (runs if where is None else runs.filter(where)).to_pylist()
    for row in rows:
        row |= {name: json.loads(row[name]) for name in _JSON_COLUMNS}
        row["series_new"] = row.get("series_new") or 0
        row |= {name: dict(row[name] or []) for name in ("note_counts", "stage_seconds")}
    return sorted(rows, key=_latest_time)


def visible_records(store: Store, where: pc.Expression | None = None) -> list[Record]:
    """Return all runs as readers see them: a run that is being replaced has its earlier record."""
    return sorted(
        (predecessor(record) or record for record in read_records(store, where)), key=_latest_time
    )


def predecessor(record: Record) -> Record | None:
    """Return the finished run that `record` is replacing. `versions` says where its rows are."""
    kept = record["details"].get("replaces")
    if kept is None:
        return None
    return kept | {
        name: datetime.fromisoformat(kept[name]) for name in ("started_at", "finished_at")
    }


def find_record(store: Store, run_id: str | None, table: str = "series") -> Record:
    """Return the named run, or the latest finished one that wrote to `table`."""
    if run_id is not None and (named := visible_records(store, pc.field("run_id") == run_id)):
        if named[0]["status"] == "writing":
            raise InputError(
                f"Run {run_id!r} has not finished. Wait, or start it again with that --run-id."
            )
        return named[0]
    finished = [
        record
        for record in visible_records(store, None if run_id or table != "models" else NO_SCORES)
        if record["status"] == "finished" and (run_id or _is_default_source(record, table))
    ]
    if not finished:
        raise InputError(f"No finished run has written {store.place(table)}. Check --output.")
    if run_id is not None:
        names = [record["run_id"] for record in reversed(finished)]
        raise InputError(f"There is no run {run_id!r}. {suggestion(run_id, names)}")
    return finished[-1]


def _is_default_source(record: Record, table: str) -> bool:
    """Tell whether a run may supply `table` when no run is named. A what-if never supplies models."""
    return table in record["details"]["tables"] and not (table == "models" and scenario_of(record))


def target_of(record: Record) -> str:
    return plain_header(record["configuration"]["target_col"])


def scenario_of(record: Record) -> str | None:
    return record["configuration"].get("scenario")


def has_forecasts(record: Record) -> bool:
    """Tell whether a run has finished forecasts of the future that are no what-if."""
    is_finished = record["status"] == "finished" and "forecasts" in record["details"]["tables"]
    return is_finished and not scenario_of(record)


def input_end(record: Record) -> int:
    """Return the wall time of the input's last value. Older runs recorded only its period, or nothing."""
    read, calendar = record["details"].get("read"), calendar_of(record)
    if not read:
        return -(2**62)
    if "end" in read:
        return int(calendar.clock.wall(np.array([read["end"]]))[0])
    last = read["last"].removesuffix(f" {calendar.clock.zone}")
    period = periods_between(f"{last}..{last}", calendar)[0]
    return int(calendar.wall(np.array([period]))[0])


def calendar_of(record: Record) -> Calendar:
    return Calendar.model_validate(record["details"]["calendar"])


def _latest_time(record: Record) -> datetime:
    return record["finished_at"] or record["started_at"]


def check_table(name: str) -> None:
    if name not in TABLES:
        raise InputError(f"There is no table {name!r}. Choose from {', '.join(sorted(TABLES))}.")


def run_table(store: Store, record: Record, name: str) -> Frame:
    """Return a run's rows of a table, with the columns of all runs."""
    check_table(name)
    if name not in (written := record["details"]["tables"]):
        raise InputError(
            f"Run {record['run_id']!r} has no table {name!r}. Choose from {', '.join(sorted(written))}."
        )
    store.schema(name)  # Refuses a newer format.
    return store.read(name, [record["run_id"]], record.get("versions", {}).get(name))


def own_table(store: Store, record: Record, name: str) -> Frame:
    """Return `run_table` with only the columns that this run wrote, in its order."""
    rows = run_table(store, record, name)
    written = record["details"].get("columns", {}).get(name)
    if written is None:
        written = _inferred_columns(record, name, rows.schema.names)
    return rows.select("run_id", *written)


def _inferred_columns(record: Record, table: str, stored: list[str]) -> list[str]:
    """A run before format 4 did not record its columns, so they are inferred from its settings."""
    has_actual = record["command"] == "backtest" or table == "anomalies"
    columns = [column for column in stored if column != "run_id" and _may_have(record, column)]
    if has_actual or "actual" in record["configuration"]["id_col"]:
        return columns
    return [column for column in columns if column != "actual"]


def _may_have(record: Record, column: str) -> bool:
    settings = record["configuration"]
    if column in (*settings["id_col"], settings["time_col"]):
        return True
    if re.fullmatch(r"(lo|hi|q)_[\d_]+", column):
        return (
            column in Outputs(tuple(settings["level"]), tuple(settings.get("quantile", ()))).names
        )
    if column in ("window", "cutoff", "scored_run"):
        return bool(record["command"] == ("score" if column == "scored_run" else "backtest"))
    return column not in ("model_forecast", "aggregate_values", "unit_value")


def small_table(store: Store, record: Record, name: str) -> pa.Table:
    """Bring a run's rows of a small table to the driver."""
    return store.read_small(name, [record["run_id"]], record.get("versions", {}).get(name))
