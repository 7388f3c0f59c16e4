"""Find the grid, if any, that a sorted set of distinct wall times lies on."""

from itertools import product

import numpy as np

from flockcast.calendars.grids import FiscalGrid, Grid, MonthGrid, WeekGrid
from flockcast.calendars.units import DAY, MONDAY, WEEK, month_of, month_start
from flockcast.core.arrays import Array

# Slots of a week count as closed only if the open ones are at least this full.
_OPEN_SHARE = 0.8


def fits_grid(grid: Grid, times: Array) -> bool:
    return bool((grid.labels(grid.periods(times)) == times).all())


def most_frequent(values: Array) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def month_grid(wall: Array, months: int | None = None) -> MonthGrid | None:
    """Match a fixed day, month ends, first or last business days, or an nth weekday."""
    numbers = month_of(wall)
    days = (wall - month_start(numbers)) // DAY + 1
    time = int(wall[0] % DAY)
    if len(np.unique(numbers)) < len(wall):
        halves = [(1, 15), (1, 16), (15, 31)] if months is None else []
        grids = [MonthGrid(months=1, days=pair, time=time) for pair in halves]
        return next((grid for grid in grids if fits_grid(grid, wall)), None)
    months = months or int(np.gcd.reduce(np.diff(numbers)))
    anchors = [(31, "1111111"), (int(days.max()), "1111111"), (31, "1111100"), (1, "1111100")]
    if (np.diff(wall) == 5 * WEEK).any():  # Otherwise this is a cycle of whole weeks.
        mask = "".join("01"[day == int((wall[0] - MONDAY) % WEEK // DAY)] for day in range(7))
        anchors += [(day, mask) for day in (1, 8, 15, 22, 31)]
    for day, mask in anchors:
        label = months - 1 if day == 31 else 0
        begin = int(numbers[0] - label) % months
        grid = MonthGrid(
            months=months, begin=begin, label=label, days=(day,), weekmask=mask, time=time
        )
        if fits_grid(grid, wall):
            return grid
    return None


def week_grid(wall: Array, step: int) -> WeekGrid | None:
    """Match data that always skips certain weekdays or hours."""
    if DAY % step:
        return None
    within = (wall - MONDAY) % WEEK
    span = wall[-1] - wall[0]
    weekdays, times = np.unique(within // DAY), np.unique(within % DAY)
    all_days = (np.arange(wall[0] // DAY, wall[-1] // DAY + 1) - MONDAY // DAY) % 7
    skipped = set(all_days.tolist()) - set(weekdays.tolist())
    if span < 3 * WEEK:
        weekdays = np.arange(5 if skipped == {5, 6} else 7)
    if len(np.unique(wall // DAY)) < 3:
        return None
    slots = (weekdays[:, None] * DAY + times).ravel()
    if span >= 6 * WEEK:
        slots = np.unique(within)
    if len(slots) * step >= WEEK:
        return None
    label = int(times[0]) if step == DAY else 0
    grid = WeekGrid(step=step, slots=tuple((slots - label).tolist()), label=label)
    full = len(wall) >= _OPEN_SHARE * (np.ptp(grid.periods(wall)) + 1)
    return grid if full and fits_grid(grid, wall) else None


def fiscal_grid(wall: Array) -> FiscalGrid | None:
    """Match periods of whole weeks that are uneven, by their pattern or by a 53rd week."""
    gaps = np.diff(wall)
    if len(wall) < 5 or (gaps % WEEK).any() or wall[0] % DAY or np.ptp(gaps) == 0:
        return None
    usual, weekday = most_frequent(gaps) // WEEK, int((wall[0] - MONDAY) % WEEK // DAY)
    if usual not in (4, 5, 13) or gaps.min() < 4 * WEEK or not (gaps % (usual * WEEK)).any():
        return None
    patterns = (
        [(13,) * 4] if usual == 13 else [(4, 4, 5) * 4, (4, 5, 4) * 4, (5, 4, 4) * 4, (4,) * 13]
    )
    months = (0, 1, 9, 6, 3, 2, 4, 5, 7, 8, 10, 11)
    # Nearest to a month's start, up to it, or from it; then the rarer rules.
    rules: list[tuple[int | None, int, int]] = [*product((-3, -6, 0), months, [-1])]
    rules += product([None], range(52), [-1])
    rules += product((-3, -6, 0), months, (0, -2))
    rules += product(range(-15, 16), months, [-1])
    # Periods end on a Friday, Saturday or Sunday more often than they begin on one.
    ends = (True, False) if weekday in (4, 5) else (False, True)
    for (offset, month, long_period), weeks, dated_last in product(rules, patterns, ends):
        grid = FiscalGrid(
            weeks=weeks,
            weekday=(weekday + dated_last) % 7,
            month=month,
            offset=offset,
            long_period=long_period,
            dated_last=dated_last,
        )
        if fits_grid(grid, wall) and len(wall) >= _OPEN_SHARE * (np.ptp(grid.periods(wall)) + 1):
            return grid
    return None
