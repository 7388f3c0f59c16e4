"""Work out the calendar from the distinct timestamps of all series."""

from collections.abc import Sequence

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.clock import Clock
from flockcast.calendars.frequencies import Frequency
from flockcast.calendars.grid_matching import (
    fiscal_grid,
    fits_grid,
    month_grid,
    most_frequent,
    week_grid,
)
from flockcast.calendars.grids import EvenGrid, NumberedGrid
from flockcast.calendars.number_clocks import integer_clock, refuse_misread_numbers
from flockcast.calendars.units import DAY, HOUR, MINUTE
from flockcast.core.arrays import Array
from flockcast.errors import InputError

_AGGREGATE = "Pass --freq (such as D, W or MS) to put rows into periods"


def infer_calendar(
    stamps: Array,
    clock: Clock,
    freq: str | None = None,
    zones: Sequence[str] = (),
    seasons: Sequence[float] = (),
    totals: Array | None = None,
) -> Calendar:
    """Return the calendar of `stamps`, or say why they have none.

    `zones` are guesses for instants that came without a zone. One is taken only if it puts
    every stamp at midnight, so the result is the same wherever the guess is wrong. The user's
    `seasons`, and the `totals` of the target at each distinct stamp, help to read whole numbers.
    """
    stamps = np.unique(stamps)
    if clock.kind == "integer":
        clock = integer_clock(stamps, freq, seasons)
        refuse_misread_numbers(stamps, totals, clock, freq)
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
        return Calendar(clock=clock, grid=EvenGrid(step=spacing, begin=int(stamps[0] % spacing)))
    if clock.numbering:
        return Calendar(clock=clock, grid=NumberedGrid(numbering=clock.numbering))
    if len(stamps) == 1:
        raise InputError(
            f"Every row is dated {clock.show(stamps[0])}, so there is no frequency to infer. "
            "Pass --freq, or check --time-col."
        )
    wall = np.unique(clock.wall(stamps))
    if len(wall) > 1 and (months := month_grid(wall) or fiscal_grid(wall)):
        return Calendar(clock=clock, grid=months)
    for elapsed in (False, True) if np.ptp(wall % DAY) == 0 else (True, False):
        times = clock.instants(stamps) if elapsed else wall
        if len(times) > 1 and (step := _step(times)):
            if weekly := week_grid(wall, step):
                return Calendar(clock=clock, grid=weekly)
            label = int(times[0] % DAY) if step % DAY == 0 else 0
            grid = EvenGrid(step=step, begin=int(times[0] - label) % step, label=label)
            if fits_grid(grid, times):
                zoned = clock.kind in ("zoned", "local")
                return Calendar(clock=clock, grid=grid, elapsed=elapsed and zoned)
    raise InputError(
        f"The timestamps follow no regular frequency: see {clock.show(_odd_one(stamps))}. "
        f"{_AGGREGATE}, with --duplicates to say how, or correct the dates."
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
    ahead = after < before and calendar.clock.is_future(stamps[widest + 1 :]).all()
    far = gaps[widest] > (max(10 * np.median(gaps), rest / 4) if ahead else max(1000, 5 * rest))
    if far and min(before, after) <= max(2, len(periods) // 100):
        stray = stamps[widest] if before < after else stamps[widest + 1]
        raise InputError(
            f"The timestamp {calendar.clock.show(stray)} lies {gaps[widest]:,} periods from the "
            "rest of the data. Correct or remove the rows with that timestamp."
        )
