"""A month and a year, counted in periods."""

from collections.abc import Sequence

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.grids import MonthGrid, WeekGrid
from flockcast.calendars.units import DAY, WEEK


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
