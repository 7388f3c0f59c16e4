"""How the periods of a forecast fall into calendar weeks, months or quarters."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from flockcast.calendars.calendar import Calendar, period_length
from flockcast.calendars.frequencies import Frequency
from flockcast.calendars.grids import EvenGrid, Grid, WeekGrid
from flockcast.calendars.numbering import DAY
from flockcast.core.arrays import Array
from flockcast.errors import InputError

_UNEVEN = 0.89  # February, as a share of an ordinary month, rounded down.


class Buckets(NamedTuple):
    """The calendar periods of one frequency that a horizon touches, from the one that has begun."""

    stamps: Array
    ahead: Array
    """[buckets, horizon] the share of each step that lies in each. Spare buckets have none."""
    before: Array
    """The same for the last periods of the history, and the first bucket."""
    complete: Array


@dataclass(frozen=True)
class CalendarSums:
    calendar: Calendar
    horizon: int
    frequencies: tuple[str, ...]

    def check(self) -> None:
        clock = self.calendar.clock
        if clock.kind in ("integer", "yyyyww") or clock.numbering:
            raise InputError(
                "--sum-by needs dates, but the time column numbers its periods. Use dates."
            )
        for text, days in zip(self.frequencies, self._days, strict=True):
            if days < _UNEVEN * period_length(self.calendar):
                raise InputError(
                    f"--sum-by {text} is finer than the data, which is {self.calendar.frequency}. Use a longer one."
                )

    @cached_property
    def counts(self) -> list[int]:
        """For each frequency, the most buckets that a horizon can touch."""
        slack = 7 * isinstance(self.calendar.grid, WeekGrid)
        span = self.horizon * period_length(self.calendar) / _UNEVEN + slack
        return [int(span / (_UNEVEN * days)) + 2 for days in self._days]

    def buckets(self, end: int) -> list[Buckets]:
        """The horizon begins with period `end`."""
        return [
            self._buckets(end, *own)
            for own in zip(self._grids, self.counts, self._days, strict=True)
        ]

    def windows(self, end: int) -> Array:
        return np.vstack([one.ahead for one in self.buckets(end)])

    def _buckets(self, end: int, grid: Grid, count: int, days: float) -> Buckets:
        back = int((days / _UNEVEN + 7) / period_length(self.calendar)) + 2
        starts, stops = self._extents(np.arange(end - back, end + self.horizon + 1))
        numbers = grid.periods(starts[back : back + 1]) + np.arange(count + 1)
        edges = grid.beginnings(numbers)[:, None]
        shares = (np.minimum(stops, edges[1:]) - np.maximum(starts, edges[:-1])).clip(0) / (
            stops - starts
        )
        stamps = self.calendar.clock.stamps(grid.labels(numbers[:-1]))
        return Buckets(stamps, shares[:, back:-1], shares[0, :back], shares[:, -1] == 0)

    def _extents(self, periods: Array) -> tuple[Array, Array]:
        """Return the wall times at which periods begin and end. A week begins on its date, unless --freq made it."""
        calendar, grid = self.calendar, self.calendar.grid
        starts = calendar.wall(periods) if calendar.elapsed else grid.beginnings(periods)
        is_even = isinstance(grid, EvenGrid | WeekGrid)
        return starts, starts + cast(EvenGrid, grid).step if is_even else grid.beginnings(
            periods + 1
        )

    @cached_property
    def _grids(self) -> list[Grid]:
        return [Frequency.parse(text).plain_grid() for text in self.frequencies]

    @cached_property
    def _days(self) -> list[float]:
        return [
            float(np.diff(one.beginnings(np.array([0, 48])))[0] / 48 / DAY) for one in self._grids
        ]
