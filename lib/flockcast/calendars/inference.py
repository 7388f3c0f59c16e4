"""Work out the calendar from the distinct timestamps of all series."""

from collections.abc import Sequence

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.clock import DAY, HOUR, MINUTE, Clock, integer_clock
from flockcast.calendars.frequencies import Frequency
from flockcast.calendars.grid_matching import fits_grid, month_grid, most_frequent, week_grid
from flockcast.calendars.grids import EvenGrid
from flockcast.core.arrays import Array
from flockcast.errors import InputError

_AGGREGATE = "Pass --freq (such as D, W or MS) to put rows into periods"


def infer_calendar(
    stamps: Array, clock: Clock, freq: str | None = None, zones: Sequence[str] = ()
) -> Calendar:
    """Return the calendar of `stamps`, or say why they have none.

    `zones` are guesses for instants that came without a zone. One is taken only if it puts
    every stamp at midnight, so the result is the same wherever the guess is wrong.
    """
    stamps = np.unique(stamps)
    if clock.kind == "integer" and not (freq and freq.isdigit()):
        clock = integer_clock(stamps)
    if clock.kind == "zoned":
        guesses = [Clock(kind="zoned", zone=zone) for zone in zones]
        clock = next((one for one in guesses if not (one.wall(stamps) % DAY).any()), clock)
        _refuse_unknown_zone(stamps, clock)
    calendar = Frequency.parse(freq).calendar(stamps, clock) if freq else _infer(stamps, clock)
    _refuse_stray_end(stamps, calendar)
    return calendar


def _infer(stamps: Array, clock: Clock) -> Calendar:
    if clock.kind == "integer":
        spacing = int(np.gcd.reduce(np.diff(stamps))) or 1
        _refuse_coded_dates(stamps, spacing)
        return Calendar(clock=clock, grid=EvenGrid(step=spacing, begin=int(stamps[0] % spacing)))
    if len(stamps) == 1:
        raise InputError(
            f"Every row is dated {clock.show(stamps[0])}, so there is no frequency to infer. "
            "Pass --freq, or check --time-col."
        )
    wall = np.unique(clock.wall(stamps))
    if len(wall) > 1 and (months := month_grid(wall)):
        return Calendar(clock=clock, grid=months)
    for elapsed in (False, True) if np.ptp(wall % DAY) == 0 else (True, False):
        times = stamps if elapsed else wall
        if len(times) > 1 and (step := _step(times)):
            if weekly := week_grid(wall, step):
                return Calendar(clock=clock, grid=weekly)
            label = int(times[0] % DAY) if step % DAY == 0 else 0
            grid = EvenGrid(step=step, begin=int(times[0] - label) % step, label=label)
            if fits_grid(grid, times):
                return Calendar(clock=clock, grid=grid, elapsed=elapsed and clock.kind == "zoned")
    raise InputError(
        f"The timestamps follow no regular frequency: see {clock.show(_odd_one(stamps))}. "
        f"{_AGGREGATE}, with --duplicates to say how, or correct the dates."
    )


def _refuse_coded_dates(stamps: Array, spacing: int) -> None:
    """Months or quarters written as numbers would pass for steps that are mostly missing."""
    if len(stamps) < 5:
        return
    if _mostly_empty(np.diff(stamps), spacing):
        cause = "are unevenly spaced, as months are in a spreadsheet's day numbers or Unix time"
    elif stamps[0] > 19000 and stamps[-1] < 22000 and np.isin(stamps % 10, range(1, 5)).all():
        cause = "look like years with a quarter"
    else:
        return
    raise InputError(
        f"The time column's numbers, such as {stamps[0]}, {stamps[1]} and {stamps[2]}, {cause}. "
        "Write them as dates, such as 2024-01-31. If they are plain steps, pass the size of one, "
        "such as --freq 1."
    )


def _step(times: Array) -> int | None:
    """Return the spacing, unless only a few stray stamps or uneven months make it so fine."""
    gaps = np.diff(times)
    usual, finest = most_frequent(gaps), int(np.gcd.reduce(gaps))
    if usual == finest:
        return usual
    on_usual = np.mean(times % usual == most_frequent(times % usual))
    if on_usual >= 0.9 or finest < MINUTE or _mostly_empty(gaps, finest):
        return None
    return finest


def _mostly_empty(gaps: Array, spacing: int) -> bool:
    """Tell whether a grid of this spacing is far finer than the data."""
    return bool(np.median(gaps) > 10 * spacing)


def _odd_one(stamps: Array) -> int:
    """Return the stamp that is least evenly spaced from its neighbours."""
    gaps = np.diff(stamps).astype(float)
    oddness = np.abs(np.log(gaps / np.median(gaps)))
    return int(stamps[(np.r_[0, oddness] + np.r_[oddness, 0]).argmax()])


def _refuse_unknown_zone(stamps: Array, clock: Clock) -> None:
    """Local days seen from another zone would pass for hourly data that is mostly missing."""
    times = np.unique(clock.wall(stamps) % DAY)
    shifted = len(times) == 2 and np.ptp(times) in (HOUR, DAY - HOUR)
    if shifted and len(stamps) > 2 and np.diff(stamps).min() >= DAY - HOUR:
        raise InputError(
            f"The timestamps shift by an hour over the year when read in {clock.zone}, as local "
            "days do at a clock change. Name their zone, such as --timezone Europe/Berlin."
        )


def _refuse_stray_end(stamps: Array, calendar: Calendar) -> None:
    periods = calendar.periods(stamps)
    if len(periods) < 10:
        return
    gaps = np.diff(periods)
    widest = int(gaps.argmax())
    before, after = widest + 1, len(periods) - widest - 1
    rest = periods[-1] - periods[0] - gaps[widest]
    if gaps[widest] > max(1000, 5 * rest) and min(before, after) <= max(2, len(periods) // 100):
        stray = stamps[widest] if before < after else stamps[widest + 1]
        raise InputError(
            f"The timestamp {calendar.clock.show(stray)} lies {gaps[widest]:,} periods from the "
            "rest of the data. Correct or remove the rows with that timestamp."
        )
