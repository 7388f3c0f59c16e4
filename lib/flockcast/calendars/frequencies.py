"""Build a calendar from a pandas-style frequency. The anchor comes from the data if it has one."""

import re
from dataclasses import dataclass

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.clock import Clock
from flockcast.calendars.grid_matching import fiscal_grid, fits_grid, month_grid, week_grid
from flockcast.calendars.grids import EvenGrid, Grid, MonthGrid, NumberedGrid, WeekGrid
from flockcast.calendars.units import DAY, HOUR, MINUTE, MONDAY, SECOND, WEEK
from flockcast.core.arrays import Array
from flockcast.errors import InputError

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
