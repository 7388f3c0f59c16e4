"""How long periods are, and a month and a year counted in them."""

from collections.abc import Sequence

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.grids import MonthGrid, WeekGrid
from flockcast.calendars.units import DAY, WEEK, month_of, month_start
from flockcast.core.arrays import Array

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
