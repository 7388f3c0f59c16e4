"""Read and profile the input: everything that is known before the long work starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.clock import Clock
from flockcast.calendars.inference import infer_calendar
from flockcast.config.settings import Settings
from flockcast.errors import InputError
from flockcast.preparation.covariates import Covariates
from flockcast.preparation.packing import Packer
from flockcast.preparation.profile import InputProfile
from flockcast.spark.key_columns import KeyColumns
from flockcast.spark.packing import pack
from flockcast.spark.panel import SparkPanel
from flockcast.spark.rows import internal_rows, profile_covariates, profile_input
from flockcast.spark.sources import Source
from flockcast.spark.stamps import clock_kind
from flockcast.storage.workspace import Workspace
from flockcast.task import Task


@dataclass(frozen=True)
class Input:
    rows: DataFrame
    key_columns: KeyColumns
    packer: Packer
    task: Task
    version: str
    """Changes whenever the data does."""
    remarks: list[str]
    profile: InputProfile
    left_out: int

    @property
    def spacing(self) -> str | None:
        """The frequency that the timestamps have of themselves, whatever `--freq` says."""
        try:
            return infer_calendar(self.profile.stamps, self.packer.calendar.clock).frequency
        except InputError:
            return None

    @property
    def complete_periods(self) -> range:
        """The input's periods, without one at either end that its rows cover only in part."""
        first, last = self.packer.calendar.periods(self.profile.stamps[[0, -1]]).tolist()
        partial = [one.period for one in self.packer.partial_periods]
        return range(first + (first in partial), last + 1 - (last in partial))

    @property
    def totals(self) -> dict[str, Any]:
        """What a planner can hold against the source."""
        calendar, profile = self.packer.calendar, self.profile
        first, last = map(calendar.show, calendar.periods(profile.stamps[[0, -1]]))
        return {
            "rows": profile.rows,
            "without_value": profile.rows - int(profile.values.sum()),
            "left_out": self.left_out,
            "first": first,
            "last": last,
            "total": float(profile.totals.sum()),
        }

    def pack(self, workspace: Workspace) -> SparkPanel:
        return pack(self.rows, self.profile, self.key_columns, self.packer, workspace)


@dataclass(frozen=True)
class FromStoredRun:
    """What a stored run fixes, so that newer data lines up with it."""

    fingerprint: str = ""
    covariates: Covariates | None = None
    calendar: Calendar | None = None
    seasons: tuple[float, ...] = ()


def read_input(
    source: Source, future: Source | None, settings: Settings, inherited: FromStoredRun
) -> Input:
    key_columns = KeyColumns.of(source.frame.schema, settings)
    rows = internal_rows(source.frame, settings, key_columns)
    profile = profile_input(rows, settings)
    calendar = inherited.calendar or _calendar(source, profile, key_columns, settings, inherited)
    covariates = inherited.covariates or profile_covariates(source.frame, settings)
    version = f"{profile.rows} rows, checksum {profile.checksum % 2**48:x}"
    if future:
        ahead, checksum = _future_rows(future, rows, key_columns, settings, calendar, profile)
        rows = rows.withColumn("future", F.lit(False)).unionByName(ahead, allowMissingColumns=True)
        version += f", future {checksum % 2**48:x}"
    return Input(
        rows=rows,
        key_columns=key_columns,
        packer=settings.packer(calendar, covariates, profile, future is not None),
        task=settings.task(calendar, covariates, inherited.seasons or source.reading.seasons),
        version=f"version {source.version}, {version}" if source.version else version,
        remarks=[*source.reading.remarks, *profile.remarks(calendar, settings)],
        profile=profile,
        left_out=source.reading.left_out,
    )


def _calendar(
    source: Source,
    profile: InputProfile,
    key_columns: KeyColumns,
    settings: Settings,
    inherited: FromStoredRun,
) -> Calendar:
    zone = settings.timezone or source.zone
    clock = Clock(kind=clock_kind(key_columns.time.dataType) or "integer", zone=zone or "UTC")
    session_zone = source.frame.sparkSession.conf.get("spark.sql.session.timeZone") or "UTC"
    guesses = [] if zone else ["UTC", session_zone]
    calendar = profile.calendar(clock, settings, settings.season or inherited.seasons, guesses)
    if settings.holidays and (calendar.clock.kind == "integer" or calendar.clock.numbering):
        raise InputError("--holidays needs dates, but the time column holds plain numbers.")
    return calendar


def _future_rows(
    future: Source,
    rows: DataFrame,
    key_columns: KeyColumns,
    settings: Settings,
    calendar: Calendar,
    past: InputProfile,
) -> tuple[DataFrame, int]:
    options = settings.for_future()
    kinds = [
        clock_kind(one.time.dataType)
        for one in (key_columns, KeyColumns.of(future.frame.schema, options))
    ]
    if kinds[0] != kinds[1] and set(kinds) != {"date", "naive"}:
        raise InputError(
            f"Column {settings.time_col!r} has {kinds[0]} times in the input but {kinds[1]} times "
            "in --future. Write both in one way."
        )
    ahead = internal_rows(future.frame, options, key_columns)
    for at, name in enumerate(settings.known_col):
        if ahead.schema[f"known_{at}"].dataType != rows.schema[f"known_{at}"].dataType:
            raise InputError(
                f"Column {name!r} holds numbers in one table and text in --future. Use one kind."
            )
    try:
        profile = profile_input(ahead, options)
    except InputError as error:
        raise InputError(f"--future: {error}") from None
    last = calendar.periods(past.stamps[-1:])[0]
    if not np.any(calendar.periods(profile.stamps) > last):
        raise InputError(
            f"--future has no row after {calendar.show(last)}, where the input ends. Give it the "
            "covariates of the periods to forecast."
        )
    return ahead.withColumn("future", F.lit(True)), profile.checksum
