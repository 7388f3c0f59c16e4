"""What the integers in a time column mean.

Time crosses every process boundary as int64 *stamps*. Grids work on *wall* time: microseconds
since 1970 on the local clock.
"""

from typing import Literal

import numpy as np
import pandas as pd

from flockcast.core.arrays import Array
from flockcast.core.spec import Spec

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
MONDAY = 4 * DAY  # 1970-01-05

ClockKind = Literal["integer", "date", "naive", "zoned", "yyyymmdd", "yyyymm", "yyyyww"]


def month_of(wall: Array) -> Array:
    """Return months since January 1970."""
    return wall.astype("M8[us]").astype("M8[M]").astype(np.int64)


def month_start(months: Array) -> Array:
    return months.astype("M8[M]").astype("M8[us]").astype(np.int64)


class Clock(Spec):
    """Stamps are microseconds (UTC if `zoned`), plain steps, or dates written as one number."""

    kind: ClockKind
    zone: str = "UTC"

    def wall(self, stamps: Array) -> Array:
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
        if self.kind == "zoned" and self.zone != "UTC":
            local = pd.DatetimeIndex(wall.astype("M8[us]")).tz_localize(
                self.zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward"
            )
            return local.as_unit("us").asi8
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

    def show(self, stamp: int) -> str:
        if self.kind not in ("date", "naive", "zoned"):
            return str(stamp)
        text = str(self.wall(np.array([stamp]))[0].astype("M8[us]"))
        text = text.replace("T", " ").removesuffix(".000000").removesuffix(" 00:00:00")
        return f"{text} {self.zone}" if self.kind == "zoned" else text


def integer_clock(stamps: Array) -> Clock:
    """Tell plain steps from dates such as 20240131, 202401 or (a week) 202452."""
    for kind, digits in (("yyyymmdd", 10_000), ("yyyymm", 100), ("yyyyww", 100)):
        if stamps.min() >= 1900 * digits and stamps.max() < 2200 * digits:
            clock = Clock.model_validate({"kind": kind})
            if (clock.stamps(clock.wall(stamps)) == stamps).all():
                return clock
    return Clock(kind="integer")
