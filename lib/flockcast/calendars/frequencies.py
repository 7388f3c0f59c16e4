"""Find the grid that wall times lie on, from the times themselves or from a pandas-style frequency."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.clock import Clock
from flockcast.calendars.grids import EvenGrid, FiscalGrid, Grid, MonthGrid, NumberedGrid, WeekGrid
from flockcast.calendars.numbering import (
    DAY,
    HOUR,
    MINUTE,
    MONDAY,
    SECOND,
    WEEK,
    month_of,
    month_start,
)
from flockcast.core.arrays import Array
from flockcast.errors import InputError

# Slots of a week count as closed only if the open ones are at least this full.
_OPEN_SHARE = 0.8


def fits_grid(grid: Grid, times: Array) -> bool:
    return bool((grid.labels(grid.periods(times)) == times).all())


def most_frequent(values: Array) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def month_grid(wall: Array, months: int | None = None) -> MonthGrid | None:
    """Match a fixed day, month ends, first or last business days, or an nth weekday."""
    numbers = month_of(wall)
    days = (wall - month_start(numbers)) // DAY + 1
    time = int(wall[0] % DAY)
    if len(np.unique(numbers)) < len(wall):
        halves = [(1, 15), (1, 16), (15, 31)] if months is None else []
        grids = [MonthGrid(months=1, days=pair, time=time) for pair in halves]
        return next((grid for grid in grids if fits_grid(grid, wall)), None)
    months = months or int(np.gcd.reduce(np.diff(numbers)))
    anchors = [(31, "1111111"), (int(days.max()), "1111111"), (31, "1111100"), (1, "1111100")]
    if (np.diff(wall) == 5 * WEEK).any():  # Otherwise this is a cycle of whole weeks.
        mask = "".join("01"[day == int((wall[0] - MONDAY) % WEEK // DAY)] for day in range(7))
        anchors += [(day, mask) for day in (1, 8, 15, 22, 31)]
    for day, mask in anchors:
        label = months - 1 if day == 31 else 0
        begin = int(numbers[0] - label) % months
        grid = MonthGrid(
            months=months, begin=begin, label=label, days=(day,), weekmask=mask, time=time
        )
        if fits_grid(grid, wall):
            return grid
    return None


def week_grid(wall: Array, step: int) -> WeekGrid | None:
    """Match data that always skips certain weekdays or hours."""
    if DAY % step:
        return None
    within = (wall - MONDAY) % WEEK
    span = wall[-1] - wall[0]
    weekdays, times = np.unique(within // DAY), np.unique(within % DAY)
    all_days = (np.arange(wall[0] // DAY, wall[-1] // DAY + 1) - MONDAY // DAY) % 7
    skipped = set(all_days.tolist()) - set(weekdays.tolist())
    if span < 3 * WEEK:
        weekdays = np.arange(5 if skipped == {5, 6} else 7)
    if len(np.unique(wall // DAY)) < 3:
        return None
    slots = (weekdays[:, None] * DAY + times).ravel()
    if span >= 6 * WEEK:
        slots = np.unique(within)
    if len(slots) * step >= WEEK:
        return None
    label = int(times[0]) if step == DAY else 0
    grid = WeekGrid(step=step, slots=tuple((slots - label).tolist()), label=label)
    full = len(wall) >= _OPEN_SHARE * (np.ptp(grid.periods(wall)) + 1)
    return grid if full and fits_grid(grid, wall) else None


def fiscal_grid(wall: Array) -> FiscalGrid | None:
    """Match periods of whole weeks that are uneven, by their pattern or by a 53rd week."""
    gaps = np.diff(wall)
    if len(wall) < 5 or (gaps % WEEK).any() or wall[0] % DAY or np.ptp(gaps) == 0:
        return None
    usual, weekday = most_frequent(gaps) // WEEK, int((wall[0] - MONDAY) % WEEK // DAY)
    if usual not in (4, 5, 13) or gaps.min() < 4 * WEEK or not (gaps % (usual * WEEK)).any():
        return None
    patterns = (
        [(13,) * 4] if usual == 13 else [(4, 4, 5) * 4, (4, 5, 4) * 4, (5, 4, 4) * 4, (4,) * 13]
    )
    months = (0, 1, 9, 6, 3, 2, 4, 5, 7, 8, 10, 11)
    # Nearest to a month's start, up to it, or from it; then the rarer rules.
    rules: list[tuple[int | None, int, int]] = [*product((-3, -6, 0), months, [-1])]
    rules += product([None], range(52), [-1])
    rules += product((-3, -6, 0), months, (0, -2))
    rules += product(range(-15, 16), months, [-1])
    # Periods end on a Friday, Saturday or Sunday more often than they begin on one.
    ends = (True, False) if weekday in (4, 5) else (False, True)
    for (offset, month, long_period), weeks, dated_last in product(rules, patterns, ends):
        grid = FiscalGrid(
            weeks=weeks,
            weekday=(weekday + dated_last) % 7,
            month=month,
            offset=offset,
            long_period=long_period,
            dated_last=dated_last,
        )
        if fits_grid(grid, wall) and len(wall) >= _OPEN_SHARE * (np.ptp(grid.periods(wall)) + 1):
            return grid
    return None


_STEPS = {"S": SECOND, "MIN": MINUTE, "T": MINUTE, "H": HOUR, "D": DAY, "W": WEEK}
_MONTHS = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_WEEKDAYS = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"]
_MONTH_NAMES = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_PATTERN = re.compile(r"([1-9]\d{0,5})?(|S|MIN|T|H|D|W|B|BH|SM[SE]?|B?[MQYA][SE]?)(?:-(\w{3}))?")


@dataclass(frozen=True)
class Frequency:
    count: int
    unit: str
    anchor: str | None

    @classmethod
    def parse(cls, text: str) -> "Frequency":
        match = _PATTERN.fullmatch(text.strip().upper())
        if match and text.strip() not in ("", "ms"):
            count, unit, anchor = int(match[1] or 1), match[2], match[3]
            yearly = re.match("B?[QYA]", unit)
            anchors = _WEEKDAYS if unit == "W" else _MONTH_NAMES if yearly else []
            single = unit in ("B", "BH") or unit.startswith("SM")
            if anchor in (None, *anchors) and (count == 1 or not single):
                return cls(count, unit, anchor)
        raise InputError(
            f"{text!r} is not a frequency. Use one such as 15min, h, D, B, W, MS, ME, QS or YS, "
            "or a whole number for integer steps"
        )

    def calendar(self, stamps: Array, clock: Clock) -> Calendar:
        """Return the calendar for sorted, distinct `stamps`."""
        if (clock.kind == "integer") != (self.unit == ""):
            has = "whole numbers" if clock.kind == "integer" else "dates"
            raise InputError(
                f"The time column holds {has}, which --freq does not fit. Leave out --freq, and "
                "give the seasons with --season if they do not follow from the dates."
            )
        wall = np.unique(clock.wall(stamps))
        if own := self._own_periods(wall, clock):
            return Calendar(clock=clock, grid=own)
        step = self.count * _STEPS.get(self.unit, 1)
        if (
            self.unit in _STEPS
            and step < DAY
            and clock.kind not in ("naive", "zoned", "local", "unix")
        ):
            raise InputError("The time column has no time of day. Use a --freq of D or longer.")
        elapsed = clock.kind in ("zoned", "local") and self.unit in _STEPS and step <= HOUR
        times = clock.instants(stamps) if elapsed else wall
        anchored = self._anchored(times, step)
        if anchored is not None and fits_grid(anchored, times):
            return Calendar(clock=clock, grid=anchored, elapsed=elapsed)
        grid = self._conventional(int(wall[0]), step)
        if elapsed:  # Local hours need not begin with an hour of UTC.
            grid = EvenGrid(step=step, begin=int(times[0] - wall[0]) % step)
        return Calendar(clock=clock, grid=grid, elapsed=elapsed, aggregates=True)

    def plain_grid(self) -> Grid:
        """Return the periods and labels that pandas' `resample` has, whatever the data."""
        if self.unit in ("", "B", "BH"):
            raise InputError("that is no calendar period. Use one such as W, MS or QS")
        return self._conventional(0, self.count * _STEPS.get(self.unit, 1))

    def _own_periods(self, wall: Array, clock: Clock) -> Grid | None:
        """Return a firm's own calendar, if this frequency is the name that it goes by."""
        months = _MONTHS.get(self.unit.lstrip("B")[:1]) if self.unit != "MIN" else None
        per_year = (12 / months if months else 52 * (self.unit == "W")) / self.count
        if clock.numbering:
            if not 0 <= clock.numbering.season - per_year <= 1:
                raise InputError(
                    f"The time column numbers {clock.numbering}, which --freq does not fit. Leave "
                    "out --freq, or write the periods as dates."
                )
            return NumberedGrid(numbering=clock.numbering)
        fiscal = fiscal_grid(wall) if per_year in (4, 12, 13) else None
        named = fiscal and 0 <= len(fiscal.weeks) - per_year <= 1
        return fiscal if named and not month_grid(wall) else None

    def _anchored(self, times: Array, step: int) -> Grid | None:
        if self.unit == "B":
            return WeekGrid(step=DAY, slots=_slots([0]), label=int(times[0] % DAY))
        if self.unit == "BH":
            return week_grid(times, HOUR)
        if self.unit.startswith("SM"):
            grid = month_grid(times) if len(times) > 1 else None
            return grid if grid and len(grid.days) == 2 else None
        if self.unit in ("", *_STEPS):
            label = int(times[0] % DAY) if self.unit and step % DAY == 0 else 0
            return EvenGrid(step=step, begin=int(times[0] - label) % step, label=label)
        return month_grid(times, self.count * _MONTHS[self.unit.lstrip("B")[0]])

    def _conventional(self, first: int, step: int) -> Grid:
        """Periods and labels as pandas' `resample` has them."""
        if self.unit == "B":
            return WeekGrid(step=DAY, slots=_slots([0]))
        if self.unit == "BH":
            return WeekGrid(step=HOUR, slots=_slots(list(range(9, 17))))
        if self.unit.startswith("SM"):
            return MonthGrid(months=1, days=(1, 15) if self.unit == "SMS" else (15, 31))
        if self.unit == "W":
            begin = MONDAY + (_WEEKDAYS.index(self.anchor or "SUN") + 1) * DAY
            return EvenGrid(step=step, begin=first - (first - begin) % WEEK, label=step - DAY)
        if self.unit in ("", *_STEPS):
            return EvenGrid(step=step, begin=(first - first % DAY if self.unit else first) % step)
        months = self.count * _MONTHS[self.unit.lstrip("B")[0]]
        mask = "1111100" if self.unit.startswith("B") else "1111111"
        if self.unit.endswith("S"):
            begin = _MONTH_NAMES.index(self.anchor or "JAN") % months
            return MonthGrid(months=months, begin=begin, weekmask=mask)
        begin = (_MONTH_NAMES.index(self.anchor or "DEC") + 1) % 12 % months
        return MonthGrid(months=months, begin=begin, label=months - 1, days=(31,), weekmask=mask)


def _slots(hours: list[int]) -> tuple[int, ...]:
    return tuple(day * DAY + hour * HOUR for day in range(5) for hour in hours)
