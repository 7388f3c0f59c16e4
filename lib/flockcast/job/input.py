"""Read and profile the input: everything that is known before the long work starts."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.clock import Clock
from flockcast.calendars.inference import infer_calendar
from flockcast.calendars.stamps import clock_kind
from flockcast.calendars.sums import CalendarSums
from flockcast.config.settings import Settings
from flockcast.core.frame import Frame
from flockcast.errors import InputError
from flockcast.job.drift import drift_remarks
from flockcast.job.failures import about
from flockcast.preparation.covariates import Covariates
from flockcast.preparation.packing import Packer
from flockcast.preparation.profile import InputProfile
from flockcast.stages.key_columns import KeyColumns, stored_type
from flockcast.stages.packing import pack
from flockcast.stages.panel import StoredPanel
from flockcast.stages.rows import LongRows
from flockcast.storage.workspace import Workspace
from flockcast.task import Task

_CHECKSUM_RANGE = 2**48  # Twelve hexadecimal digits keep a version short enough to read.


@dataclass(frozen=True)
class Input:
    rows: LongRows
    future: LongRows | None
    key_columns: KeyColumns
    packer: Packer
    task: Task
    version: str
    """Changes whenever the data does."""
    remarks: list[str]
    profile: InputProfile
    calendar_sums: CalendarSums | None

    @property
    def spacing(self) -> str | None:
        """The frequency that is inferred from the timestamps alone, whatever `--freq` says."""
        try:
            return infer_calendar(self.profile.stamps, self.packer.calendar.clock).frequency
        except InputError:
            return None

    @property
    def first_period(self) -> int:
        return int(self.packer.calendar.periods(self.profile.stamps[:1])[0])

    @property
    def complete_periods(self) -> range:
        """The input's periods, without one at either end that its rows cover only in part."""
        first, last = self.packer.calendar.periods(self.profile.stamps[[0, -1]]).tolist()
        partial = [edge.period for edge in self.packer.partial_periods]
        return range(first + (first in partial), last + 1 - (last in partial))

    @property
    def totals(self) -> dict[str, Any]:
        """Counts, dates and the sum of what was read, for a planner to check against the source."""
        calendar, profile = self.packer.calendar, self.profile
        first, last = map(calendar.show, calendar.periods(profile.stamps[[0, -1]]))
        return {
            "rows": profile.rows,
            "without_value": profile.rows - int(profile.values.sum()),
            "left_out": self.rows.reading.left_out,
            "first": first,
            "last": last,
            "end": int(profile.stamps[profile.values > 0].max(initial=profile.stamps[0])),
            "total": float(profile.totals.sum()),
        }

    @property
    def node_columns(self) -> KeyColumns | None:
        """The columns that name a node of the hierarchy, if there is one."""
        options, schema = self.packer.options, self.rows.schema
        named = [(name, stored_type(schema.field(name).type)) for name in options.level_columns]
        ids = pa.schema([("aggregate", pa.string()), *named])
        return KeyColumns(ids, self.key_columns.time) if options.aggregate else None

    def by_series(self) -> Frame:
        return self.rows.by_series(self.key_columns, self.future, self.profile.rows)

    def pack(self, workspace: Workspace) -> StoredPanel:
        return pack(self.by_series, self.profile, self.packer, workspace)


@dataclass(frozen=True)
class FromStoredRun:
    """What a stored run fixes, so that newer data lines up with it."""

    fingerprint: str = ""
    covariates: Covariates | None = None
    calendar: Calendar | None = None
    seasons: tuple[float, ...] = ()
    stored_rows: int = 0
    """How many stored forecasts the job will read. They count towards the choice of the engine."""
    links: list[Any] = field(default_factory=list)


def read_input(
    rows: LongRows, future: LongRows | None, settings: Settings, inherited: FromStoredRun
) -> Input:
    key_columns = KeyColumns.of(rows.schema, settings)
    profile = rows.profile(key_columns)
    calendar = inherited.calendar or _calendar(rows, profile, key_columns, settings, inherited)
    covariates = inherited.covariates or rows.covariates()
    future_checksum = _check_future(future, key_columns, calendar, profile) if future else None
    remarks = [*rows.reading.remarks, *profile.remarks(calendar, settings)]
    remarks += drift_remarks(rows, covariates, "the input") if inherited.covariates else []
    remarks += drift_remarks(future, covariates, "--future") if future else []
    remarks += _option_remarks(settings, covariates, future is not None)
    task = settings.task(calendar, covariates, inherited.seasons or rows.reading.seasons)
    remarks += _check_ignored(settings, task, calendar, profile)
    return Input(
        rows=rows,
        future=future,
        key_columns=key_columns,
        packer=replace(
            settings.packer(calendar, covariates, profile, future is not None),
            unread_columns=rows.reading.unread_columns,
        ),
        task=task,
        version=_version(rows, profile, future_checksum),
        remarks=remarks,
        profile=profile,
        calendar_sums=settings.calendar_sums(calendar),
    )


def _version(rows: LongRows, profile: InputProfile, future_checksum: int | None) -> str:
    version = f"{profile.rows} rows, checksum {profile.checksum % _CHECKSUM_RANGE:x}"
    if future_checksum is not None:
        version += f", future {future_checksum % _CHECKSUM_RANGE:x}"
    return f"version {rows.version}, {version}" if rows.version else version


def _option_remarks(settings: Settings, covariates: Covariates, has_future: bool) -> list[str]:
    """Point out the options that may not do what the user expects."""
    remarks = []
    if {"GB", "UK"} & {code.upper() for code in covariates.countries(settings)[0]}:
        remarks.append(
            "the holidays of GB are England's; for others, give GB-SCT, GB-WLS or GB-NIR"
        )
    if has_future and not settings.known_col:
        remarks.append("without a --known-col, --future only names the new series")
    if settings.holidays and not settings.country_col and not settings.holidays.isupper():
        remarks.append(
            f"--holidays {settings.holidays} is a country; for a column of that name, also pass it as --static-col"
        )
    return remarks


def _check_ignored(
    settings: Settings, task: Task, calendar: Calendar, profile: InputProfile
) -> list[str]:
    """Refuse an `--ignore` that covers the whole input. Return a remark on each range that misses it."""
    if not task.ignored:
        return []
    periods = np.unique(calendar.periods(profile.stamps))
    if task.ignores(periods).all():
        raise InputError("--ignore covers the whole input. Shorten it.")
    return [
        f"--ignore {text} lies outside the input"
        for text, (first, last) in zip(settings.ignore, task.ignored, strict=True)
        if last < periods[0] or first > periods[-1]
    ]


def _calendar(
    rows: LongRows,
    profile: InputProfile,
    key_columns: KeyColumns,
    settings: Settings,
    inherited: FromStoredRun,
) -> Calendar:
    zones = (settings.timezone,) if settings.timezone else rows.zones
    clock = Clock(kind=clock_kind(key_columns.time.type) or "integer", zone=zones[0])
    calendar = profile.calendar(clock, settings, settings.season or inherited.seasons, zones)
    if settings.holidays and (calendar.clock.kind == "integer" or calendar.clock.numbering):
        raise InputError("--holidays needs dates, but the time column holds plain numbers.")
    return calendar


def _check_future(
    future: LongRows,
    key_columns: KeyColumns,
    calendar: Calendar,
    past: InputProfile,
) -> int:
    """Refuse a future table that does not continue the input. Return its checksum."""
    times = key_columns.time, KeyColumns.of(future.schema, future.options).time
    kinds = [clock_kind(column.type) for column in times]
    if kinds[0] != kinds[1] and set(kinds) != {"date", "naive"}:
        raise InputError(
            f"Column {times[0].name!r} has {kinds[0]} times in the input but {kinds[1]} times "
            "in --future. Write both in one way."
        )
    with about("--future"):
        profile = future.profile(key_columns)
    last = calendar.periods(past.stamps[-1:])[0]
    if not np.any(calendar.periods(profile.stamps) > last):
        raise InputError(
            f"--future has no row after {calendar.show(last)}, where the input ends. Give it the "
            "covariates of the periods to forecast."
        )
    return profile.checksum
