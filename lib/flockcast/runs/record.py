"""A run's row in the `runs` table."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast import __version__
from flockcast.calendars.calendar import Calendar, month_ahead, periods_between
from flockcast.config.settings import Settings
from flockcast.core.parameters import FORMAT_VERSION, check_format
from flockcast.ensemble.forecast import Outputs
from flockcast.errors import InputError, suggestion
from flockcast.input.columns import plain_header
from flockcast.input.formats.inference import ways_of
from flockcast.input.options import Ways
from flockcast.storage.store import Store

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
STATUSES = ("ok", "fallback", "skipped", "new")
# The records of `score` are the longest to parse. An unfinished one may stand for the run that it replaces.
NO_SCORES = (pc.field("command") != "score") | (pc.field("status") != "finished")


@dataclass(frozen=True, kw_only=True)
class Record:
    """A field that is no column of the table is stored in its column `details`, as JSON.

    The defaults are what a record of an older format, or of another command, stands for.
    """

    run_id: str
    command: str
    status: str = "finished"
    started_at: datetime
    finished_at: datetime | None = None
    format_version: int = FORMAT_VERSION
    flockcast_version: str = __version__
    configuration: dict[str, Any]
    input: str
    input_version: str
    model_run: str | None = None
    frequency: str
    statuses: dict[str, int]
    note_counts: dict[str, int]
    stage_seconds: dict[str, float] = field(default_factory=dict)

    # What was read and written.
    calendar: Calendar
    covariates: dict[str, Any]
    seasons: Sequence[float]
    spacing: str | None = None
    remarks: Sequence[str] = ()
    read: dict[str, Any] = field(default_factory=dict)
    sources: Sequence[str] = ()
    engine: str = ""
    resumed: Sequence[str] = ()
    tables: Sequence[str] = ()
    columns: dict[str, list[str]] = field(default_factory=dict)
    replaces: dict[str, Any] | None = None
    """While a run is written: the row of the finished run that has its id."""
    versions: dict[str, int] = field(default_factory=dict)
    """Before format 5, of a run that is being replaced: the version of each table that holds its rows."""
    copied_to: str | None = None
    """Of a run that is being replaced: the id under which the tables hold a copy of its rows."""
    is_partial: bool = False
    """It has less than half the series of the run that was current, and does not displace that."""

    # Of a forecast.
    intermittent: int = 0
    validation: dict[str, Any] | None = None
    partition: Sequence[str] | None = None
    tuned: dict[str, dict[str, Any]] = field(default_factory=dict)
    links: Sequence[Any] = ()
    trained_horizon: int = 0
    """Of a prediction: that of its models."""
    succeeded: int = 0
    stock: dict[str, int] | None = None
    reconciled: str = ""
    levels: Sequence[dict[str, Any]] = ()
    launched_share: float = 0.0

    # Of an override.
    from_run: str | None = None
    changes: Sequence[dict[str, Any]] = ()

    # Of a backtest, or of scores.
    leaderboard: Sequence[dict[str, Any]] = ()
    windows: Sequence[dict[str, Any]] = ()
    comparison: dict[str, Any] | None = None
    by_step: Sequence[Sequence[float | None]] = ()
    pooled: Sequence[dict[str, Any]] = ()
    unscored_totals: int = 0
    unstocked: int = 0
    odd_runs: Sequence[str] = ()
    open_runs: Sequence[str] | None = None
    arrived: dict[str, list[float]] = field(default_factory=dict)
    """Of a score, by run: the number and the sum of the input's values in the periods that it forecasts."""
    value_added: Sequence[dict[str, Any]] = ()
    movement: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, row: dict[str, Any]) -> "Record":
        """Read a row of any format. `configuration` and `details` are parsed already."""
        given = {"sources": [row["input"]]} | row["details"] | row
        given["calendar"] = Calendar.model_validate(given["calendar"])
        given["statuses"] = {name: row.get(f"series_{name}") or 0 for name in STATUSES}
        given |= {name: dict(row[name] or []) for name in ("note_counts", "stage_seconds")}
        for name in ("started_at", "finished_at"):
            if isinstance(given[name], str):
                given[name] = datetime.fromisoformat(given[name])
        return cls(**{name: given[name] for name in cls.__dataclass_fields__ if name in given})

    def row(self) -> dict[str, Any]:
        """Undo `of`."""
        details = {name: getattr(self, name) for name in self.__dataclass_fields__}
        details["calendar"] = self.calendar.model_dump(mode="json")
        row = {f"series_{name}": count for name, count in details.pop("statuses").items()}
        row |= {name: details.pop(name) for name in ("run_id", *_SCHEMA.names) if name in details}
        return row | {"series": self.series, "details": details}

    @cached_property
    def settings(self) -> Settings:
        """The options, with defaults for those added since. Members are left as plain data."""
        return Settings.model_construct(**self.configuration)

    @property
    def outputs(self) -> Outputs:
        return self.settings.outputs_on(self.calendar)

    @property
    def ways(self) -> Ways:
        return ways_of(self.remarks, self.settings, self.calendar.clock.has_dates)

    @property
    def series(self) -> int:
        return sum(self.statuses.values())

    @property
    def target(self) -> str:
        return plain_header(self.settings.target_col)

    @property
    def season_length(self) -> int:
        return round(self.seasons[0]) if self.seasons else 1

    @property
    def month_ahead(self) -> int:
        return month_ahead(self.calendar, self.settings.horizon)

    @property
    def time(self) -> datetime:
        return self.finished_at or self.started_at

    @property
    def is_backtest(self) -> bool:
        return self.command == "backtest"

    @property
    def has_forecasts(self) -> bool:
        """Whether the run has finished forecasts of the future."""
        return self.status == "finished" and "forecasts" in self.tables

    @property
    def is_plan(self) -> bool:
        """Whether it has such forecasts, and they are no what-if."""
        return self.has_forecasts and not self.settings.scenario

    @property
    def has_reasons(self) -> bool:
        """Runs of format 1 have no anomalies, and their series have no `changes` or `last_year`."""
        return "anomalies" in self.tables

    @property
    def forecast_table(self) -> str:
        return "backtest_forecasts" if self.is_backtest else "forecasts"

    @property
    def predecessor(self) -> "Record | None":
        """The finished run that this one is replacing."""
        return Record.of(self.replaces) if self.replaces else None

    @property
    def input_end(self) -> int:
        """The wall time of the input's last value. A run that recorded none ends before any other."""
        if "end" in self.read:
            return int(self.calendar.clock.wall(np.array([self.read["end"]]))[0])
        if not self.read:
            return -(2**62)
        last = self.read["last"].removesuffix(f" {self.calendar.clock.zone}")
        period = periods_between(f"{last}..{last}", self.calendar)[0]
        return int(self.calendar.wall(np.array([period]))[0])


def write_record(store: Store, record: Record) -> None:
    row = record.row()
    for name in ("configuration", "details"):
        row[name] = json.dumps(row[name], ensure_ascii=False, default=str)
    store.replace("runs", record.run_id, pa.Table.from_pylist([row], _SCHEMA))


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
    records = (
        Record.of(row | {name: json.loads(row[name]) for name in ("configuration", "details")})
        for row in (runs if where is None else runs.filter(where)).to_pylist()
    )
    return sorted(records, key=lambda record: record.time)


def visible_records(store: Store, where: pc.Expression | None = None) -> list[Record]:
    """Return all runs as readers see them: a run that is being replaced has its earlier record."""
    records = (record.predecessor or record for record in read_records(store, where))
    return sorted(records, key=lambda record: record.time)


def find_record(store: Store, run_id: str | None, table: str = "series") -> Record:
    """Return the named run, or the latest finished one that wrote to `table`. A what-if supplies no models."""
    if run_id is not None and (named := visible_records(store, pc.field("run_id") == run_id)):
        if named[0].status == "writing":
            raise InputError(
                f"Run {run_id!r} has not finished. Wait, or start it again with that --run-id."
            )
        return named[0]
    records = visible_records(store, None if run_id or table != "models" else NO_SCORES)
    finished = [record for record in records if record.status == "finished"]
    if run_id is not None and store.schema("runs"):
        names = [record.run_id for record in reversed(finished)]
        raise InputError(f"There is no run {run_id!r}. {suggestion(run_id, names)}")
    for record in reversed(finished):
        if table in record.tables and not (table == "models" and record.settings.scenario):
            return record
    raise InputError(f"No finished run has written {store.place(table)}. Check --output.")
