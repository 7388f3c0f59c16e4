"""The three shapes of a regular time axis. Each numbers its periods consecutively."""

from datetime import date, timedelta
from typing import Literal

import numpy as np

from flockcast.calendars.numbering import (
    DAY,
    END_YEAR,
    FIRST_YEAR,
    MONDAY,
    WEEK,
    Numbering,
    month_of,
    month_start,
    on_or_after,
)
from flockcast.core.arrays import Array, offsets_of
from flockcast.core.spec import Spec

YEAR = 365.25 * DAY


class EvenGrid(Spec):
    """Periods of one length: minutes, hours, days, weeks or integer steps."""

    kind: Literal["even"] = "even"
    step: int
    begin: int = 0
    """Where period 0 begins."""
    label: int = 0
    """How far into its period the period's timestamp lies."""

    def periods(self, times: Array) -> Array:
        return (times - self.begin) // self.step

    def labels(self, periods: Array) -> Array:
        return periods * self.step + self.begin + self.label

    def beginnings(self, periods: Array) -> Array:
        return periods * self.step + self.begin

    def seasons(self) -> tuple[float, ...]:
        cycles = (DAY, WEEK) if self.step < DAY else (WEEK, YEAR)
        return tuple(round(cycle / self.step, 2) for cycle in cycles if cycle >= 2 * self.step)


class WeekGrid(Spec):
    """The same slots in every week: business days, business hours, opening hours."""

    kind: Literal["week"] = "week"
    step: int
    slots: tuple[int, ...]
    """When each period begins, counted from Monday midnight."""
    label: int = 0

    def periods(self, times: Array) -> Array:
        weeks, within = np.divmod(times - MONDAY, WEEK)
        return weeks * len(self.slots) + np.searchsorted(self.slots, within, "right") - 1

    def labels(self, periods: Array) -> Array:
        return self.beginnings(periods) + self.label

    def beginnings(self, periods: Array) -> Array:
        weeks, slot = np.divmod(periods, len(self.slots))
        return MONDAY + weeks * WEEK + np.array(self.slots)[slot]

    def seasons(self) -> tuple[float, ...]:
        week = len(self.slots)
        if self.step >= DAY:
            return (week, round(week * YEAR / WEEK, 2))
        per_day = np.unique(np.array(self.slots) // DAY, return_counts=True)[1]
        day = int(per_day[0]) if np.ptp(per_day) == 0 else week
        return tuple(sorted({day, week} - {1}))


class MonthGrid(Spec):
    """Half months, months, quarters or years."""

    kind: Literal["month"] = "month"
    months: int
    begin: int = 0
    """The month in which period 0 begins, counted from January 1970."""
    label: int = 0
    """The month of its period that the timestamp lies in."""
    days: tuple[int, ...] = (1,)
    """The day of the month, cut to the month's length. Two days make half months."""
    weekmask: str = "1111111"
    """Allowed weekdays. A day moves forward to the next one, but a month's end moves back."""
    time: int = 0

    def periods(self, times: Array) -> Array:
        months = month_of(times)
        if len(self.days) == 1:
            return (months - self.begin) // self.months
        day = (times - month_start(months)) // DAY + 1
        return 2 * months + (day >= self._second_half)

    def labels(self, periods: Array) -> Array:
        whole, part = np.divmod(periods, len(self.days))
        months = whole * self.months + self.begin + self.label
        day = np.array(self.days)[part]
        wall = np.minimum(month_start(months) + (day - 1) * DAY, month_start(months + 1) - DAY)
        roll: Literal["backward", "forward"] = "backward" if self.days[0] == 31 else "forward"
        dates = np.busday_offset((wall // DAY).astype("M8[D]"), 0, roll, self.weekmask)
        return dates.astype(np.int64) * DAY + self.time

    def beginnings(self, periods: Array) -> Array:
        whole, part = np.divmod(periods, len(self.days))
        return month_start(whole * self.months + self.begin) + part * (self._second_half - 1) * DAY

    def seasons(self) -> tuple[float, ...]:
        per_year = round(12 * len(self.days) / self.months, 2)
        return (per_year,) if per_year >= 2 else ()

    @property
    def _second_half(self) -> int:
        return self.days[0] + 1 if self.days[-1] == 31 else self.days[-1]


class ListedGrid(Spec):
    """Periods of uneven length, from a list of when each begins."""

    @property
    def listed(self) -> Array:
        raise NotImplementedError

    @property
    def step(self) -> int:
        return int(YEAR / self.seasons()[0])

    def periods(self, times: Array) -> Array:
        return np.searchsorted(self.listed, times, "right") - 1

    def labels(self, periods: Array) -> Array:
        return self.beginnings(periods)

    def beginnings(self, periods: Array) -> Array:
        return self.listed.take(periods, mode="clip")

    def seasons(self) -> tuple[float, ...]:
        raise NotImplementedError


class NumberedGrid(ListedGrid):
    kind: Literal["numbered"] = "numbered"
    numbering: Numbering

    @property
    def listed(self) -> Array:
        return self.numbering.beginnings

    def seasons(self) -> tuple[float, ...]:
        return (self.numbering.season,)


class FiscalGrid(ListedGrid):
    """Years of 52 or 53 weeks, cut into periods of whole weeks, as in 4-4-5."""

    kind: Literal["fiscal"] = "fiscal"
    weeks: tuple[int, ...]
    """The length of each period of a year."""
    weekday: int
    month: int
    offset: int | None
    """A year begins on the first `weekday` from this many days after the start of `month` (from
    0). If None, every year has 52 weeks, and `month` counts weeks of a 52-week cycle instead."""
    long_period: int = -1
    """The period that takes a 53rd week."""
    dated_last: bool = False

    @property
    def listed(self) -> Array:
        years = np.arange(FIRST_YEAR, END_YEAR) - 1970
        if self.offset is None:
            firsts = on_or_after(364 * years + 7 * self.month, self.weekday)
        else:
            firsts = month_start(12 * years + self.month) // DAY + self.offset
            firsts = on_or_after(firsts, self.weekday)
        days = np.tile(7 * np.array(self.weeks), (len(years) - 1, 1))
        days[:, self.long_period] += np.diff(firsts) - 364
        return (firsts[0] + offsets_of(days.ravel())) * DAY

    def labels(self, periods: Array) -> Array:
        return self.beginnings(periods + 1) - DAY if self.dated_last else self.beginnings(periods)

    def seasons(self) -> tuple[float, ...]:
        return (len(self.weeks),)

    def __str__(self) -> str:
        cut = "-".join(map(str, self.weeks[:3])) if len(self.weeks) == 12 else self.weeks[0]
        text = f"fiscal periods of {cut} weeks"
        if self.offset is None:
            return f"{text}, in years of 52 weeks"
        around = date(2001, self.month + 1, 1) + timedelta(self.offset + 3)
        return f"{text}, in years that begin within three days of {around.day} {around:%B}"


Grid = EvenGrid | WeekGrid | MonthGrid | NumberedGrid | FiscalGrid
