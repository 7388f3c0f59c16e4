"""The time axis that all series of a run share, and spans and stretches of time on it."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from flockcast.calendars.clock import Clock
from flockcast.calendars.grids import EvenGrid, FiscalGrid, Grid, MonthGrid, NumberedGrid, WeekGrid
from flockcast.calendars.numbering import DAY, HOUR, MINUTE, SECOND, WEEK, month_of, month_start
from flockcast.core.arrays import Array
from flockcast.core.spec import Spec
from flockcast.errors import InputError


class Calendar(Spec):
    clock: Clock
    grid: Grid
    elapsed: bool = False
    """The grid counts elapsed time, so a repeated hour at a clock change is two periods."""
    aggregates: bool = False
    """Rows lie anywhere within their periods."""

    def periods(self, stamps: Array) -> Array:
        """Return the number of the period that holds each stamp."""
        codes, distinct = pd.factorize(stamps)
        return self.grid.periods(self._on_grid(distinct))[codes]

    def stamps(self, periods: Array) -> Array:
        """Return the stamp that stands for each period, in any shape."""
        codes, distinct = pd.factorize(periods.ravel())
        labels = self.grid.labels(distinct)
        stamps = self.clock.of_instants(labels) if self.elapsed else self.clock.stamps(labels)
        return stamps[codes].reshape(periods.shape)

    def wall(self, periods: Array) -> Array:
        return self.clock.wall(self.stamps(periods).ravel()).reshape(periods.shape)

    def misplaced(self, stamps: Array) -> Array:
        """Mark stamps that belong to no period."""
        periods = self.periods(stamps)
        if not self.aggregates:
            return self.stamps(periods) != stamps
        if isinstance(self.grid, WeekGrid):
            return self.clock.wall(stamps) - self.grid.beginnings(periods) >= self.grid.step
        return np.zeros(len(stamps), bool)

    def show(self, period: int) -> str:
        return self.clock.show(int(self.stamps(np.array([period]))[0]))

    @property
    def seasons(self) -> tuple[float, ...]:
        return () if self.clock.kind == "integer" else self.grid.seasons()

    @property
    def frequency(self) -> str:
        """The frequency in words, without its anchor."""
        grid = self.grid
        if isinstance(grid, MonthGrid):
            names = {1: "monthly", 3: "quarterly", 12: "yearly"}
            name = names.get(grid.months, f"every {grid.months} months")
            return "twice a month" if len(grid.days) == 2 else name
        if isinstance(grid, NumberedGrid | FiscalGrid):
            count = round(grid.seasons()[0])
            names = {4: "quarterly", 12: "monthly", 52: "weekly", 53: "weekly"}
            return names.get(count, f"{count} periods a year")
        if self.clock.kind == "integer":
            return f"integer steps of {grid.step}"
        if isinstance(grid, EvenGrid):
            return _every(grid.step)
        return f"{_every(grid.step)}, {len(grid.slots)} periods a week"

    def _on_grid(self, stamps: Array) -> Array:
        return self.clock.instants(stamps) if self.elapsed else self.clock.wall(stamps)


def _every(step: int) -> str:
    if name := {WEEK: "weekly", DAY: "daily", HOUR: "hourly"}.get(step):
        return name
    units = {WEEK: "weeks", DAY: "days", HOUR: "hours", MINUTE: "minutes", SECOND: "seconds"}
    size = next((size for size in units if step % size == 0), 1)
    return f"every {step // size} {units.get(size, 'microseconds')}"


_DAYS_BY_SEASON = {4: 91.3, 5: 1.4, 7: 1.0, 24: 1 / 24, 48: 1 / 48, 52: 7.0, 96: 1 / 96}


def period_length(calendar: Calendar | None) -> float:
    """Return the mean days from one period to the next, or infinity where there are no dates."""
    if calendar is None or calendar.clock.kind == "integer":
        return np.inf
    grid = calendar.grid
    if isinstance(grid, MonthGrid):
        return 30.44 * grid.months / len(grid.days)
    return (WEEK / len(grid.slots) if isinstance(grid, WeekGrid) else grid.step) / DAY


def month_ahead(calendar: Calendar | None, horizon: int) -> int:
    """Return the periods of about four weeks: at least one, and at most the horizon."""
    return min(max(round(28 / period_length(calendar)), 1), horizon)


def year_back(calendar: Calendar | None, seasons: Sequence[float]) -> int:
    """Return the periods of a year that keeps the weekday; without dates, the longest season; or 0."""
    days = period_length(calendar)
    return round(364 / days if np.isfinite(days) else max(seasons, default=0))


def period_days(calendar: Calendar | None) -> float:
    """Return the days in a period, at least 1, or infinity where there are no dates."""
    if calendar is None or calendar.clock.kind == "integer":
        return np.inf
    grid = calendar.grid
    return (
        30.44 * grid.months / len(grid.days)
        if isinstance(grid, MonthGrid)
        else max(grid.step / DAY, 1)
    )


def day_of_year(days: Array) -> Array:
    months = month_of(days * DAY)
    return 100 * (months % 12 + 1) + days - month_start(months) // DAY + 1


def duration_days(calendar: Calendar | None, season_length: int) -> float:
    """Return how long a period lasts. Without dates it is told from the season, or taken for a month."""
    days = period_length(calendar)
    return days if np.isfinite(days) else _DAYS_BY_SEASON.get(season_length, 30.44)


def check_stretch(text: str) -> str:
    if not re.fullmatch(r"[^.]+\.\.[^.]+", text):
        raise ValueError(f"{text!r} is not FROM..TO. Write it like 2020-03-01..2020-06-30")
    return text


def periods_between(text: str, calendar: Calendar, option: str = "--ignore") -> tuple[int, int]:
    """Return the first and the last period that a stretch touches. `2020-06` is all of that month."""
    ends, clock = [one.strip() for one in text.split("..")], calendar.clock
    if not clock.has_dates and all(re.fullmatch(r"-?\d{1,18}", one) for one in ends):
        stamps = np.array(ends, np.int64)
        if clock.kind != "integer" and (clock.stamps(clock.wall(stamps)) != stamps).any():
            raise InputError(
                f"{option} {text} is not written as the time column is, whose numbers are {clock}."
            )
        first, last = calendar.periods(stamps)
    elif clock.kind == "integer":
        raise InputError(
            f"{option} {text} holds dates, but the time column holds plain numbers. Give two of those."
        )
    else:
        wall = np.array(
            [
                _moment(ends[0], f"{option} {text}", 0),
                _moment(ends[1], f"{option} {text}", 1) - SECOND,
            ]
        )
        first, last = calendar.periods(clock.stamps(wall))
        if isinstance(
            calendar.grid, WeekGrid
        ):  # It may begin between two periods, as on a weekend.
            first += wall[0] - calendar.grid.beginnings(np.array([first]))[0] >= calendar.grid.step
        if wall[0] > wall[1]:
            first = last + 1
    if first > last:
        raise InputError(f"{option} {text} holds no period. Put the earlier end first.")
    return int(first), int(last)


def period_ending(text: str, calendar: Calendar, option: str) -> int:
    """Return the last period that a year, month, day or time touches."""
    moment = text.removesuffix(f" {calendar.clock.zone}")
    try:
        return periods_between(f"{moment}..{moment}", calendar, option)[1]
    except InputError as error:
        raise InputError(
            str(error).replace(f"{moment}..{moment}", moment).replace("two of", "one of")
        ) from None


def _moment(end: str, text: str, later: int) -> int:
    """Return when a year, month, day or time begins, or when the next one does."""
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}(-\d\d(-\d\d([ T]\d\d(:\d\d){0,2})?)?)?", end):
            return int((np.datetime64(end) + later).astype("M8[us]").astype(np.int64))
    raise InputError(f"{text}: {end!r} is not a date. Write it like 2020-03-01.")
