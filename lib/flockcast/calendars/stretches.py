"""A stretch of time as users write it: `FROM..TO`, both ends included."""

import re
from contextlib import suppress

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.grids import WeekGrid
from flockcast.calendars.units import SECOND
from flockcast.errors import InputError


def check_stretch(text: str) -> str:
    if not re.fullmatch(r"[^.]+\.\.[^.]+", text):
        raise ValueError(f"{text!r} is not FROM..TO. Write it like 2020-03-01..2020-06-30")
    return text


def periods_between(text: str, calendar: Calendar, option: str = "--ignore") -> tuple[int, int]:
    """Return the first and the last period that a stretch touches. `2020-06` is all of that month."""
    ends, clock = [one.strip() for one in text.split("..")], calendar.clock
    numbers = clock.kind not in ("date", "naive", "zoned", "local")
    if numbers and all(re.fullmatch(r"-?\d{1,18}", one) for one in ends):
        stamps = np.array(ends, np.int64)
        if clock.kind != "integer" and (clock.stamps(clock.wall(stamps)) != stamps).any():
            raise InputError(
                f"{option} {text} is not written as the time column is, whose numbers are {clock}."
            )
        first, last = calendar.periods(stamps)
    elif clock.kind == "integer":
        raise InputError(
            f"{option} {text} holds dates, but the time column holds plain numbers. Give two of those."
        )
    else:
        wall = np.array(
            [
                _moment(ends[0], f"{option} {text}", 0),
                _moment(ends[1], f"{option} {text}", 1) - SECOND,
            ]
        )
        first, last = calendar.periods(clock.stamps(wall))
        if isinstance(
            calendar.grid, WeekGrid
        ):  # It may begin between two periods, as on a weekend.
            first += wall[0] - calendar.grid.beginnings(np.array([first]))[0] >= calendar.grid.step
        if wall[0] > wall[1]:
            first = last + 1
    if first > last:
        raise InputError(f"{option} {text} holds no period. Put the earlier end first.")
    return int(first), int(last)


def _moment(end: str, text: str, later: int) -> int:
    """Return when a year, month, day or time begins, or when the next one does."""
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}(-\d\d(-\d\d([ T]\d\d(:\d\d){0,2})?)?)?", end):
            return int((np.datetime64(end) + later).astype("M8[us]").astype(np.int64))
    raise InputError(f"{text}: {end!r} is not a date. Write it like 2020-03-01.")
