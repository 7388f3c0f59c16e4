"""Public holidays, and the days that a period covers."""

import re
from functools import lru_cache

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.grids import MonthGrid
from flockcast.calendars.numbering import DAY, month_of
from flockcast.core.arrays import Array
from flockcast.errors import InputError

HOLIDAY_COLUMNS = 3


@lru_cache(maxsize=512)
def named_holidays(code: str, years: range) -> dict[str, Array]:
    """Return day numbers by English name, for a country such as `DE` or a part such as `DE-BY`."""
    import holidays

    country, _, part = code.upper().partition("-")
    try:
        known = holidays.country_holidays(country)
        parts = {one.upper(): one for one in (*known.subdivisions, *known.subdivisions_aliases)}
        # The package's GB holds only what all four nations share, and so lacks Easter Monday.
        part = parts.get(part, part) or ("ENG" if country in ("GB", "UK", "GBR") else "")
        found = holidays.country_holidays(
            country, subdiv=part or None, years=years, language="en_US"
        )
    except NotImplementedError:
        raise InputError(
            f"there is no holiday calendar for {code!r}. Use an ISO code such as US, DE or GB-SCT"
        ) from None
    dates: dict[str, list[object]] = {}
    for day in sorted(found):
        for name in found.get_list(day):
            dates.setdefault(re.sub(r" \(estimated\)|, estimated", "", name), []).append(day)
    return {name: np.array(days, "M8[D]").astype(np.int64) for name, days in dates.items()}


def holiday_days(code: str, years: range) -> Array:
    """Return the sorted day numbers of all holidays. Empty text is a country without any."""
    named = named_holidays(code, years).values() if code else []
    return np.unique(np.concatenate([np.empty(0, np.int64), *named]))


def is_country(code: str) -> bool:
    try:
        named_holidays(code, range(2000, 2001))
    except InputError:
        return False
    return True


def years_around(days: Array) -> range:
    years = month_of(days * DAY) // 12 + 1970
    return range(int(years.min(initial=2000)) - 1, int(years.max(initial=2000)) + 2)


def day_edges(calendar: Calendar, periods: Array, around: Array) -> Array:
    """Return [periods, around] the first day of the periods so far from each. Short ones count in days."""
    grid = calendar.grid
    if isinstance(grid, MonthGrid) or grid.step > DAY:
        return grid.beginnings(periods[:, None] + around) // DAY
    return calendar.wall(periods)[:, None] // DAY + around


def holiday_columns(code: str, calendar: Calendar, periods: Array) -> Array:
    """Return [len(periods), 3]: the holidays in each period, just before it and just after.

    Periods shorter than a day look at whole days. The neighbours also cover weeks, whose dates
    do not tell whether they name the first day or the last.
    """
    distinct, positions = np.unique(periods, return_inverse=True)
    edges = day_edges(calendar, distinct, np.arange(-1, 3))
    days = holiday_days(code, years_around(edges))
    return np.diff(np.searchsorted(days, edges))[positions].astype(float)
