"""Public holidays as known covariates."""

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.grids import MonthGrid
from flockcast.calendars.units import DAY, month_of
from flockcast.core.arrays import Array
from flockcast.errors import InputError


def holiday_days(code: str, years: range) -> Array:
    """Return sorted day numbers for a country such as `DE`, or a part of one such as `DE-BY`."""
    import holidays

    country, _, part = code.upper().partition("-")
    try:
        found = holidays.country_holidays(country, subdiv=part or None, years=years)
    except NotImplementedError:
        raise InputError(
            f"there is no holiday calendar for {code!r}. Use an ISO code such as US, DE or GB-SCT"
        ) from None
    return np.array(sorted(found), dtype="M8[D]").astype(np.int64)


def holiday_columns(code: str, calendar: Calendar, periods: Array) -> Array:
    """Return [len(periods), 3]: the holidays in each period, just before it and just after.

    Periods shorter than a day look at whole days. The neighbours also cover weeks, whose dates
    do not tell whether they name the first day or the last.
    """
    distinct, positions = np.unique(periods, return_inverse=True)
    grid = calendar.grid
    if isinstance(grid, MonthGrid) or grid.step > DAY:
        edges = grid.beginnings(distinct[:, None] + np.arange(-1, 3)) // DAY
    else:
        edges = calendar.wall(distinct)[:, None] // DAY + np.arange(-1, 3)
    years = month_of(edges * DAY) // 12 + 1970
    days = holiday_days(code, range(years.min(initial=2000), years.max(initial=2000) + 1))
    return np.diff(np.searchsorted(days, edges))[positions].astype(float)
