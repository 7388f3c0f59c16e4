"""Read and profile the input: everything that is known before the long work starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.clock import Clock, clock_kind
from flockcast.calendars.inference import infer_calendar
from flockcast.config.settings import Settings
from flockcast.core.frame import Change, Frame
from flockcast.core.panel import MemoryPanel, in_hash_order
from flockcast.engines.local.engine import Workers
from flockcast.engines.local.rows import LocalRows
from flockcast.ensemble.forecast import Outputs
from flockcast.errors import InputError
from flockcast.input.covariates import Covariate, Covariates
from flockcast.input.formats.evidence import quoted
from flockcast.input.options import InputOptions
from flockcast.input.packing import Packer
from flockcast.input.profile import InputProfile, KeyColumns, stored_type
from flockcast.input.to_long import from_pandas
from flockcast.runs.progress import about
from flockcast.stages.packing import LongRows, pack, packed_at_once
from flockcast.stages.panel import StoredPanel
from flockcast.storage.workspace import Workspace
from flockcast.task import Task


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
    outputs: Outputs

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
    def end(self) -> int:
        """The period after the last."""
        return self.packer.last_period + 1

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
            "end": profile.last_stamp(calendar),
            "total": float(profile.totals.sum()),
        }

    @property
    def node_columns(self) -> KeyColumns | None:
        """The columns that name a node of the hierarchy, if there is one."""
        options, schema = self.packer.options, self.rows.schema
        named = [(name, stored_type(schema.field(name).type)) for name in options.level_columns]
        ids = pa.schema([("aggregate", pa.string()), *named])
        return KeyColumns(ids, self.key_columns.time) if options.aggregate else None

    def restore(self, rows: Frame | pa.Table, of_nodes: bool = False) -> Frame | pa.Table:
        """Give a table by key the user's id and time columns."""
        columns = self.node_columns if of_nodes else self.key_columns
        return columns.restore(rows) if columns and isinstance(rows, Frame) else rows

    def by_series(self, tasks: int, function: Change, schema: pa.Schema) -> Frame:
        return self.rows.by_series(self.key_columns, self.future, tasks, function, schema)

    def in_memory(self) -> MemoryPanel:
        return MemoryPanel(in_hash_order(packed_at_once(self.by_series, self.packer)))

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
    links: Sequence[Any] = ()
    horizon: int = 0
    """That of the models, which may be longer than the run's."""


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
    if inherited.horizon > task.horizon:
        task = replace(task, horizon=inherited.horizon, asked=task.horizon)
    remarks += _check_strays(settings, calendar, profile)
    remarks += _check_ignored(settings, task, calendar, profile)
    return Input(
        rows=rows,
        future=future,
        key_columns=key_columns,
        packer=replace(
            settings.packer(calendar, covariates, profile, future is not None),
            unread_columns=rows.reading.unread_columns,
            horizon=task.horizon,
            unasked=task.horizon - settings.horizon,
        ),
        task=task,
        version=_version(rows, profile, future_checksum),
        remarks=remarks,
        profile=profile,
        outputs=settings.outputs_on(calendar),
    )


def _version(rows: LongRows, profile: InputProfile, future_checksum: int | None) -> str:
    version = f"{profile.rows} rows, checksum {profile.checksum % (2**48):x}"
    if future_checksum is not None:
        version += f", future {future_checksum % (2**48):x}"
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


def _check_strays(settings: Settings, calendar: Calendar, profile: InputProfile) -> list[str]:
    """Remark on a few values long after all others. Refuse them if every series would be extended to them."""
    end = profile.last_stamp(calendar)
    strays = (profile.stamps > end) & (profile.values > 0)
    last, *later = calendar.periods(np.append(end, profile.stamps[strays]))
    if not later or later[0] - last <= settings.horizon:
        return []
    count = profile.values[strays].sum()
    text = f"the input ends on {calendar.show(last)}, but for {count:,} values from {calendar.show(later[0])} on"
    is_few = 10 * count < profile.values[calendar.periods(profile.stamps) == last].sum()
    if is_few and (settings.fill == "zero" or settings.origin == "panel" or settings.aggregate):
        raise InputError(
            f"T{text[1:]}, and every series would be extended that far. Correct or remove those rows."
        )
    return [text]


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


# If the training kept only the commonest categories, unseen ones are expected until they are the majority.
_EXPECTED_UNSEEN_SHARE = 0.5


def drift_remarks(rows: LongRows, covariates: Covariates, table: str) -> list[str]:
    """Name the values that are respelled or unseen. Refuse a column that has changed its kind."""
    remarks = []
    for column in (*covariates.known, *covariates.static):
        if column.name not in rows.schema.names:
            continue
        label = f"column {column.name!r} of {table}"
        if column.levels is not None:
            counts = rows.most_frequent(column.name, 1000)
            remarks += _category_remarks(counts, column, label, covariates.is_cut_short(column))
        elif rows.schema.field(column.name).type == pa.string():
            remarks += _number_remarks(rows.most_frequent(column.name, 1000), column, label)
    for name in rows.options.past_col:
        if rows.schema.field(name).type == pa.string():
            raise InputError(
                f"Column {name!r} holds text, but a --past-col holds numbers. Convert it."
            )
    return remarks


def _number_remarks(counts: dict[str, int], column: Covariate, label: str) -> list[str]:
    """Remark on text in a column of numbers, or refuse text that is no number."""
    for text in counts:
        try:
            column.codes(pa.array([text]))
        except pa.ArrowInvalid:
            raise InputError(
                f"The {label} holds text, such as {quoted(text)}, where the models learn from numbers. "
                "Write it as in their history, or train with `flockcast forecast` on tables that agree."
            ) from None
    return [
        f"{label} holds text such as {quoted(text)}, read as a number" for text in list(counts)[:1]
    ]


def _category_remarks(
    counts: dict[str, int], column: Covariate, label: str, is_cut_short: bool
) -> list[str]:
    """Remark on respelled and unseen categories. `counts` has the rows of each of the column's values."""
    levels, codes = column.levels or (), {text: column.place_of(text) for text in counts}
    respelled = [
        f"{quoted(text)} as {quoted(levels[code])}"
        for text, code in codes.items()
        if code is not None and levels[code] != text
    ]
    remarks = [f"in {label}, read {', '.join(respelled[:5])}"] if respelled else []
    unseen = [text for text, code in codes.items() if code is None and text]
    share = sum(counts[text] for text in unseen) / max(sum(counts.values()), 1)
    if unseen and (share > _EXPECTED_UNSEEN_SHARE or not is_cut_short):
        remarks.append(
            f"{share:.1%} of the values in {label} were never seen in training, and have no effect: "
            f"{', '.join(map(quoted, unseen[:5]))}{' and more' * (len(unseen) > 5)}"
        )
    return remarks


def pack_in_memory(
    data: pd.DataFrame, settings: Settings, future: pd.DataFrame | None = None
) -> tuple[MemoryPanel, Task]:
    def rows(frame: pd.DataFrame, options: InputOptions) -> LocalRows:
        return LocalRows.of(from_pandas(frame, options), options, Workers())

    future_rows = None if future is None else rows(future, settings.for_future())
    input = read_input(rows(data, settings), future_rows, settings, FromStoredRun())
    return input.in_memory(), input.task
