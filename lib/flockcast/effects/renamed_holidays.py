"""Find a stored run's holidays again, after the `holidays` package has renamed some."""

import json
from difflib import get_close_matches

import numpy as np

from flockcast.calendars.holidays import named_holidays, years_around
from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.task import Task

_SAME_DATES = 0.8  # Estimated dates of lunar feasts are corrected from release to release.
# The `difflib` similarity that allows a new spelling, but hardly another holiday.
_SAME_NAME = 0.75
_YEARS = range(1990, 2060)  # Wide enough to meet holidays that are no longer, or not yet, kept.


def todays_holidays(effects: Parameters, task: Task) -> tuple[Parameters, list[str]]:
    """Return the holidays' present names, to be added to the parameters, and a remark on each change."""
    stored = effects.get("holidays", np.empty(0, str)).tolist()
    current = {name for code in task.countries if stored for name in named_holidays(code, _YEARS)}
    names, remarks = list(stored), []
    for place, name in enumerate(stored):
        if name in current:
            continue
        if "holiday_dates" in effects:
            country, days = json.loads(effects["holiday_dates"][place])
            matches = _names_by_dates(country, np.array(days, np.int64))
        else:  # A model from before format 4 has no dates, so a similar name must do.
            matches = get_close_matches(name, sorted(current - set(stored)), 1, _SAME_NAME)
        names[place] = matches[0] if matches else name
        remarks.append(
            f"the holiday {name!r} is now called {matches[0]!r}"
            if matches
            else f"the holiday {name!r} is no longer in the calendar, so its effect is lost; train again"
        )
    return ({"holiday_names": np.array(names, str)} if remarks else {}), remarks


def _names_by_dates(country: str, days: Array) -> list[str]:
    """Return the country's holidays that fall on nearly the same days, the best match first."""
    if not len(days):
        return []
    overlaps = {}
    for name, dates in named_holidays(country, years_around(days)).items():
        dates = dates[(dates >= days.min()) & (dates <= days.max())]
        overlaps[name] = len(np.intersect1d(dates, days)) / len(np.union1d(dates, days))
    matches = [name for name, overlap in overlaps.items() if overlap >= _SAME_DATES]
    return sorted(matches, key=lambda name: -overlaps[name])
