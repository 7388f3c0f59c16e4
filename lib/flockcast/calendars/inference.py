"""Work out the calendar from the distinct timestamps of all series."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.clock import Clock
from flockcast.calendars.frequencies import (
    Frequency,
    fiscal_grid,
    fits_grid,
    month_grid,
    most_frequent,
    week_grid,
)
from flockcast.calendars.grids import EvenGrid, NumberedGrid
from flockcast.calendars.numbering import (
    DAY,
    END_YEAR,
    FIRST_YEAR,
    HOUR,
    ISO_WEEKS,
    MINUTE,
    Numbering,
    month_of,
    week_numberings,
)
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


_STEPS = Clock(kind="integer")
_SERIAL_DAYS = range(29_221, 51_136)  # 1980 to 2039
_UNIX_SECONDS = range(631_152_000, 2_208_988_800)  # 1990 to 2039
_AS_STEPS = "If they are plain steps, number them from 1."


def integer_clock(stamps: Array, freq: str | None = None, seasons: Sequence[float] = ()) -> Clock:
    """Return the reading that fits all of the sorted, distinct `stamps`, or else plain steps."""
    if freq and freq.isdigit():
        return _STEPS
    weekly = "W" in (freq or "").upper().partition("-")[0]
    return next(filter(partial(_reads_all, stamps), _candidates(stamps, weekly, seasons)), _STEPS)


def _candidates(stamps: Array, weekly: bool, seasons: Sequence[float]) -> Iterator[Clock]:
    first, last = int(stamps[0]), int(stamps[-1])
    if _has_years(stamps, 10_000):
        yield Clock(kind="yyyymmdd")
    for base in (10, 100, 1000):
        if not _has_years(stamps, base):
            continue
        most, years = int((stamps % base).max()), last // base - first // base + 1
        if most in (2, 4) and (years > 1 or (base == 10 and len(stamps) == most)) and not weekly:
            yield _fixed(most, base)
        if base == 1000:
            yield from (_fixed(12, base), _fixed(13, base))
        if base == 100 and not weekly:
            yield Clock(kind="yyyymm")
            yield from [_fixed(13, base)] * (13 in seasons)
        if base == 100 and (weekly or not _like_months(stamps)):
            yield from _weeks(stamps)
    if first in _SERIAL_DAYS and last in _SERIAL_DAYS:
        yield Clock(kind="serial")
    for unit in (1, 10**3, 10**6, 10**9):
        if first // unit in _UNIX_SECONDS and last // unit in _UNIX_SECONDS:
            yield Clock(kind="unix", per_second=unit)


def _fixed(per_year: int, base: int) -> Clock:
    return Clock(kind="numbered", numbering=Numbering(rule="fixed", base=base, per_year=per_year))


def _has_years(stamps: Array, base: int) -> bool:
    return bool(stamps.min() >= FIRST_YEAR * base and stamps.max() < END_YEAR * base)


def _like_months(stamps: Array) -> bool:
    """Ledgers have up to four closing periods after the twelfth."""
    return bool((stamps % 100).max() <= 16 and stamps[-1] // 100 > stamps[0] // 100)


def _weeks(stamps: Array) -> list[Clock]:
    """Of the rules under which every week exists, take the one that leaves fewest weeks out."""
    spans = {}
    for numbering in week_numberings():
        if np.isin(stamps, numbering.codes).all():
            spans[numbering] = int(np.ptp(np.searchsorted(numbering.codes, stamps[[0, -1]]))) + 1
            if spans[numbering] == len(stamps) or spans[numbering] > 1.2 * len(stamps):
                break  # No rule does better, or the data has too many gaps to tell.
    best = min(spans, key=spans.__getitem__, default=None)
    if best is None:
        return []
    return [Clock(kind="yyyyww") if best == ISO_WEEKS else Clock(kind="numbered", numbering=best)]


def _reads_all(stamps: Array, clock: Clock) -> bool:
    return bool((clock.stamps(clock.wall(stamps)) == stamps).all())


def refuse_misread_numbers(
    stamps: Array, totals: Array | None, clock: Clock, freq: str | None
) -> None:
    """Refuse periods that cannot exist, and dates in a code that would pass for steps."""
    for base in (100, 1000):
        if _has_years(stamps, base):
            _refuse_year_totals(stamps, totals, base)
    if clock.kind != "integer" or len(stamps) < 5 or np.ptp(np.diff(stamps)) == 0:
        return
    if _has_years(stamps, 100) and _like_months(stamps):
        for odd in stamps[~np.isin(stamps % 100, range(1, 13))][:1]:
            raise InputError(
                f"The time column holds months, but {odd} would be month {odd % 100}. Remove such "
                "rows if they hold totals or closing entries. If your year has 13 periods of "
                "equal length, pass --season 13."
            )
    if len(stamps) > 0.9 * (np.ptp(stamps) + 1):
        return
    readings = {
        "dates": Clock(kind="yyyymmdd"),
        "quarters": _fixed(4, 10),
        "periods": _fixed(13, 1000),
        "months": Clock(kind="yyyymm"),
        "weeks": _fixed(53, 100),
    }
    for name, reading in readings.items():
        inside = np.clip(stamps, 0, 10**8)
        exists = (reading.stamps(reading.wall(inside)) == stamps) & np.isin(
            month_of(reading.wall(inside)) // 12 + 1970, range(FIRST_YEAR, END_YEAR)
        )
        if 0.75 <= exists.mean() < 1:
            raise InputError(
                f"The time column holds {name} such as {stamps[exists][0]}, but {stamps[~exists][0]} "
                "does not exist. Correct those rows, or remove them if they hold totals."
            )
    examples = f"The time column's numbers, such as {stamps[0]}, {stamps[1]} and {stamps[-1]},"
    restarts = (stamps % 100).max() <= 54 and stamps[-1] // 100 > stamps[0] // 100
    if restarts and np.median(np.diff(stamps)) < 10 and len(stamps) >= 10:
        raise InputError(
            f"{examples} look like dates with a short year. Write them as dates, such as "
            f"2024-01-31 or 2024-W05. {_AS_STEPS}"
        )
    if not freq and np.median(np.diff(stamps)) > 10 * np.gcd.reduce(np.diff(stamps)):
        raise InputError(
            f"{examples} are unevenly spaced, as months are in day numbers. Write them as dates, "
            f"such as 2024-01-31. {_AS_STEPS}"
        )


def _refuse_year_totals(stamps: Array, totals: Array | None, base: int) -> None:
    """A thirteenth period that equals the sum of the other twelve is none."""
    if totals is None or (stamps % base).max() != 13:
        return
    for extra in stamps[stamps % base == 13][:1]:
        year = totals[(stamps // base == extra // base) & (stamps < extra)].sum()
        if year and abs(totals[stamps == extra][0] / year - 1) < 0.02:
            raise InputError(
                f"The period {extra} holds the total of its year, not a month 13. Remove the rows "
                "of such periods."
            )
