"""Find a stored run's holidays again, after the `holidays` package has renamed some."""

import json
from difflib import get_close_matches

import numpy as np

from flockcast.calendars.holidays import named_holidays, years_around
from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.task import Task

_SAME_DATES = 0.8  # Estimated dates of lunar feasts are corrected from release to release.
_YEARS = range(1990, 2060)


def todays_holidays(effects: Parameters, task: Task) -> tuple[Parameters, list[str]]:
    """Return what to add to the parameters, and remarks.

    A holiday is known by its dates, or in a run before format 4 by a like name.
    """
    stored = effects.get("holidays", np.empty(0, str)).tolist()
    known = {name for code in task.countries if stored for name in named_holidays(code, _YEARS)}
    names, remarks = list(stored), []
    for at, name in enumerate(stored):
        if name in known:
            continue
        if "holiday_dates" in effects:
            code, days = json.loads(effects["holiday_dates"][at])
            found = _by_dates(code, np.array(days, np.int64))
        else:
            found = get_close_matches(name, sorted(known - set(stored)), 1, 0.75)
        names[at] = found[0] if found else name
        remarks.append(
            f"the holiday {name!r} is now called {found[0]!r}"
            if found
            else f"the holiday {name!r} is no longer in the calendar, so its effect is lost; train again"
        )
    return ({"holiday_names": np.array(names, str)} if remarks else {}), remarks


def _by_dates(code: str, days: Array) -> list[str]:
    if not len(days):
        return []
    shares = {}
    for name, own in named_holidays(code, years_around(days)).items():
        own = own[(own >= days.min()) & (own <= days.max())]
        shares[name] = len(np.intersect1d(own, days)) / len(np.union1d(own, days))
    return sorted(
        (name for name in shares if shares[name] >= _SAME_DATES), key=lambda name: -shares[name]
    )
