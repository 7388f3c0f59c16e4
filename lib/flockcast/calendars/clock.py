"""What the integers in a time column mean, and Arrow's time columns as such integers.

Time crosses every process boundary as int64 *stamps*. Grids work on *wall* time: microseconds
since 1970 on the local clock.
"""

import time
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.numbering import (
    DAY,
    MONDAY,
    SECOND,
    WEEK,
    Numbering,
    month_of,
    month_start,
)
from flockcast.core.arrays import Array
from flockcast.core.spec import Spec

ClockKind = Literal[
    "integer",
    "date",
    "naive",
    "zoned",
    "yyyymmdd",
    "yyyymm",
    "yyyyww",
    "numbered",
    "serial",
    "unix",
    "local",
]
_SERIAL_EPOCH = 25_569  # A spreadsheet's number for 1970-01-01.


_READINGS = {
    "yyyymmdd": "dates, as in 20240131",
    "yyyymm": "a year and its month",
    "yyyyww": "ISO weeks",
    "serial": "a spreadsheet's day numbers",
    "unix": "Unix time",
}


class Clock(Spec):
    """Stamps are microseconds (UTC if `zoned`), plain steps, or dates written as one number.

    `local` stamps are wall times whose zone is known, so an hour of them repeats each autumn.
    """

    kind: ClockKind
    zone: str = "UTC"
    numbering: Numbering | None = None
    per_second: int = 1
    """The unit of Unix time."""

    @property
    def has_dates(self) -> bool:
        """Whether the column holds dates or times, and not numbers."""
        return self.kind in ("date", "naive", "zoned", "local")

    def instants(self, stamps: Array, repeat: bool = False) -> Array:
        """Return elapsed time. Of a local hour that occurs twice, `repeat` takes the second."""
        if self.kind != "local":
            return stamps
        local = pd.DatetimeIndex(stamps.astype("M8[us]")).tz_localize(
            self.zone, ambiguous=np.full(len(stamps), not repeat), nonexistent="shift_forward"
        )
        return local.as_unit("us").asi8

    def of_instants(self, instants: Array) -> Array:
        local = self.kind == "local"
        return Clock(kind="zoned", zone=self.zone).wall(instants) if local else instants

    def wall(self, stamps: Array) -> Array:
        if self.numbering:
            found = np.searchsorted(self.numbering.codes, stamps)
            return self.numbering.beginnings.take(found, mode="clip")
        if self.kind == "serial":
            return (stamps - _SERIAL_EPOCH) * DAY
        if self.kind == "unix":
            return stamps // self.per_second * SECOND
        if self.kind == "zoned" and self.zone != "UTC":
            instants = pd.DatetimeIndex(stamps.astype("M8[us]"), tz="UTC")
            return instants.tz_convert(self.zone).tz_localize(None).as_unit("us").asi8
        if self.kind == "yyyymmdd":
            return Clock(kind="yyyymm").wall(stamps // 100) + (stamps % 100 - 1) * DAY
        if self.kind == "yyyymm":
            return month_start((stamps // 100 - 1970) * 12 + stamps % 100 - 1)
        if self.kind == "yyyyww":
            fourth = month_start((stamps // 100 - 1970) * 12) + 3 * DAY
            return fourth - (fourth - MONDAY) % WEEK + (stamps % 100 - 1) * WEEK
        return stamps

    def stamps(self, wall: Array) -> Array:
        if self.numbering:
            found = np.searchsorted(self.numbering.beginnings, wall, "right") - 1
            return self.numbering.codes.take(found, mode="clip")
        if self.kind == "serial":
            return wall // DAY + _SERIAL_EPOCH
        if self.kind == "unix":
            return wall // SECOND * self.per_second
        if self.kind == "zoned" and self.zone != "UTC":
            return Clock(kind="local", zone=self.zone).instants(wall)
        if self.kind == "yyyymmdd":
            day = (wall - month_start(month_of(wall))) // DAY + 1
            return Clock(kind="yyyymm").stamps(wall) * 100 + day
        if self.kind == "yyyymm":
            months = month_of(wall)
            return (months // 12 + 1970) * 100 + months % 12 + 1
        if self.kind == "yyyyww":
            thursday = wall - (wall - MONDAY) % WEEK + 3 * DAY
            years = month_of(thursday) // 12
            return (years + 1970) * 100 + (thursday - month_start(years * 12)) // WEEK + 1
        return wall

    def is_future(self, stamps: Array) -> Array:
        """Mark stamps after today. Numbered periods may be of a fiscal year, which runs ahead."""
        margin = 366 * DAY if self.kind in ("numbered", "yyyymm", "yyyyww") else 2 * DAY
        return (self.wall(stamps) > time.time() * SECOND + margin) & (self.kind != "integer")

    def show(self, stamp: int) -> str:
        if not self.has_dates:
            return str(stamp)
        text = str(self.wall(np.array([stamp]))[0].astype("M8[us]"))
        text = text.replace("T", " ").removesuffix(".000000").removesuffix(" 00:00:00")
        return f"{text} {self.zone}" if self.kind == "zoned" else text

    def __str__(self) -> str:
        """How whole numbers were read."""
        return str(self.numbering) if self.numbering else _READINGS.get(self.kind, "")


def clock_kind(kind: pa.DataType) -> ClockKind | None:
    if pa.types.is_timestamp(kind):
        return "zoned" if kind.tz else "naive"
    if pa.types.is_date32(kind):
        return "date"
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return "integer" if numeric else None


def stamps_of(times: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return null for a time that is empty, or a number that is not whole."""
    if pa.types.is_date32(times.type):
        return pc.multiply(times.cast(pa.int32()).cast(pa.int64()), DAY)
    if pa.types.is_floating(times.type) or pa.types.is_decimal(times.type):
        whole = pc.and_(pc.equal(pc.floor(times), times), pc.is_finite(times.cast(pa.float64())))
        times = pc.if_else(whole, times, None)
    return times.cast(pa.int64(), safe=False)


def from_stamps(stamps: Array, kind: pa.DataType) -> pa.Array:
    if pa.types.is_date32(kind):
        return pa.array((stamps // DAY).astype(np.int32)).cast(kind)
    if pa.types.is_decimal(kind):
        return pa.array(stamps).cast(pa.decimal128(19, 0)).cast(kind)
    return pa.array(stamps).cast(kind)
