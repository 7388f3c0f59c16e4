"""What one pass over the input found: its id and time columns, and the calendar that follows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.clock import Clock, clock_kind, from_stamps
from flockcast.calendars.grids import EvenGrid, FiscalGrid
from flockcast.calendars.inference import infer_calendar
from flockcast.calendars.numbering import HOUR
from flockcast.core.arrays import Array
from flockcast.core.frame import Frame
from flockcast.errors import InputError
from flockcast.input.options import InputOptions


@dataclass(frozen=True)
class KeyColumns:
    ids: pa.Schema
    time: pa.Field

    @classmethod
    def of(cls, schema: pa.Schema, options: InputOptions) -> "KeyColumns":
        *ids, time = (
            pa.field(name, stored_type(schema.field(name).type))
            for name in (*options.id_col, options.time_name)
        )
        if clock_kind(time.type) is None:
            raise InputError(
                f"Column {time.name!r} holds {time.type}, not dates, timestamps or whole numbers. "
                "Check --time-col."
            )
        return cls(pa.schema(ids), time)

    def __str__(self) -> str:
        return describe_columns([*self.ids, self.time])

    def restore(self, frame: Frame) -> Frame:
        """Turn the first column, `key`, into the ids, and `time` and `cutoff` into the user's times."""
        timed = [name in ("time", "cutoff") for name in frame.schema.names]
        kind = self.time.type
        schema = pa.schema(
            pa.field(
                self.time.name if one.name == "time" else one.name, kind if is_time else one.type
            )
            for one, is_time in zip(frame.schema, timed, strict=True)
        )

        def with_times(piece: pa.Table) -> pa.Table:
            columns = [
                from_stamps(one.to_numpy(), kind) if is_time else one
                for one, is_time in zip(piece.columns, timed, strict=True)
            ]
            return pa.table(columns, schema=schema)

        return frame.map(with_times, schema).with_ids(self.ids)


def stored_type(kind: pa.DataType) -> pa.DataType:
    """Delta keeps instants, but not their zone."""
    return pa.timestamp("us", "UTC") if getattr(kind, "tz", None) else kind


def describe_columns(fields: Iterable[pa.Field]) -> str:
    """Name columns and their types, without the names that formats give to the parts of a list."""
    return ", ".join(
        f"{one.name} ({re.sub(r'(item|element): | not null', '', str(stored_type(one.type)))})"
        for one in fields
    )


@dataclass(frozen=True)
class InputProfile:
    stamps: Array
    """[stamps] the times, sorted and distinct. Beyond two million, a sample with the first and the last."""
    totals: Array
    """[stamps] the sum of the finite values at each stamp."""
    values: Array
    """[stamps] the number of finite values at each stamp."""
    rows: int
    checksum: int

    @classmethod
    def of(cls, by_time: pa.Table, options: InputOptions, width: int) -> "InputProfile":
        """`by_time` has, per `time`: `rows`, `nameless`, `values`, `total` and `checksum`."""
        if not len(by_time):
            raise InputError("The input has no rows. Check the file or the query that made it.")
        by_time = by_time.sort_by("time")
        columns = {name: by_time[name].fill_null(0).to_numpy() for name in by_time.column_names}
        if timeless := columns["rows"][by_time["time"].is_null().to_numpy()].sum():
            raise InputError(
                f"{-(-timeless // width):,} rows have no date or whole number in {options.time_name!r}. Fill "
                "them, or remove them if they hold totals or notes. An empty cell is read as the label "
                "above it only in a pivot table, which repeats no label."
            )
        if nameless := columns["nameless"].sum():
            raise InputError(
                f"{-(-nameless // width):,} rows have no id in {', '.join(map(repr, options.id_col))}. Fill "
                "them, or remove them if they hold totals."
            )
        rows, checksum = (int(columns[name].sum()) for name in ("rows", "checksum"))
        return cls(columns["time"], columns["total"], columns["values"], rows, checksum)

    def calendar(
        self,
        clock: Clock,
        options: InputOptions,
        seasons: Sequence[float] = (),
        zones: Sequence[str] = (),
    ) -> Calendar:
        """Infer the calendar, and refuse one under which the rows make no history."""
        calendar = infer_calendar(self.stamps, clock, options.freq, zones, seasons, self.totals)
        if clock.kind == "naive" and options.timezone and options.duplicates == "error":
            calendar = self._in_timezone(calendar, options)
        self._refuse_future_history(calendar.clock)
        return calendar

    def _refuse_future_history(self, clock: Clock) -> None:
        ahead, show = clock.is_future(self.stamps), clock.show
        if ahead.all():
            raise InputError(
                f"The whole history lies in the future, from {show(self.stamps[0])} on. Check "
                "--time-col and --date-order, and write years with four digits."
            )
        if self.values[ahead].any() and not self.totals[ahead].any() and self.totals.any():
            raise InputError(
                f"The rows from {show(self.stamps[ahead][0])} on lie in the future and hold only "
                "zeros, which would be learned as a collapse. Remove the periods still to come."
            )

    def last_stamp(self, calendar: Calendar) -> int:
        """Return the time of the last value, passing over strays: at most a period's usual number of values, or
        three, which follow a gap and fill under a tenth of the time that they add.
        """
        stamps, counts = self.stamps[self.values > 0], self.values[self.values > 0]
        periods = calendar.periods(stamps)
        after = counts.sum() - counts.cumsum()
        usual = counts.cumsum() / (periods - periods[:1] + 1)
        is_end = (after <= np.maximum(usual, 3)) & (10 * after < usual * (periods[-1:] - periods))
        is_end &= (np.diff(periods, append=periods[-1:]) > 1) & (after < counts.cumsum() / 10)
        return int([*stamps[is_end], *stamps[-1:], self.stamps[0]][0])

    def remarks(self, calendar: Calendar, options: InputOptions) -> list[str]:
        """Say how the times were read, where the user may not expect it."""
        clock, remarks = calendar.clock, []
        if str(clock):
            remarks.append(f"the numbers in {options.time_name!r} are {clock}")
        if isinstance(calendar.grid, FiscalGrid):
            remarks.append(f"the dates mark {calendar.grid}")
        if clock.kind == "local":
            remarks.append(
                f"the times are local to {clock.zone}: a repeated hour is read in row order"
            )
        if (ahead := self.stamps[clock.is_future(self.stamps)]).size:
            remarks.append(f"the history from {clock.show(ahead[0])} on lies after today")
        return remarks

    def _in_timezone(self, plain: Calendar, options: InputOptions) -> Calendar:
        """Read hours without a zone as local to `--timezone`, unless one of them does not exist there."""
        clock = Clock(kind="local", zone=options.timezone or "UTC")
        hourly = isinstance(plain.grid, EvenGrid) and plain.grid.step <= HOUR
        if hourly and (clock.of_instants(clock.instants(self.stamps)) == self.stamps).all():
            local = infer_calendar(self.stamps, clock, options.freq)
            return local if local.elapsed else plain
        return plain
