"""Find periods at the edges of the input that its rows cover only in part."""

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.clock import DAY, HOUR, MINUTE
from flockcast.calendars.grids import MonthGrid
from flockcast.calendars.inference import infer_calendar
from flockcast.core.arrays import Array
from flockcast.errors import InputError


def partial_periods(calendar: Calendar, stamps: Array) -> tuple[int, ...]:
    """Return the first and the last period, if aggregation leaves them incomplete."""
    if not calendar.aggregates or len(stamps) < 2:
        return ()
    try:
        finer = infer_calendar(stamps, calendar.clock)
    except InputError:
        step = DAY * 28 if isinstance(calendar.grid, MonthGrid) else calendar.grid.step
        reach = DAY if step > DAY else HOUR if step > HOUR else MINUTE
        outside = stamps[[0, -1]] + np.array([-reach, reach])
    else:  # A period is complete if the next row that the data could have lies outside it.
        outside = finer.stamps(finer.periods(stamps[[0, -1]]) + np.array([-1, 1]))
    edges = calendar.periods(stamps[[0, -1]])
    return tuple(sorted(set(edges[edges == calendar.periods(outside)].tolist())))
