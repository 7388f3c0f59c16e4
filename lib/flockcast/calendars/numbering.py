"""Lengths of time, and periods that are numbered within their year: weeks by any rule, fiscal quarters."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import Literal

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.spec import Spec

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
MONDAY = 4 * DAY  # 1970-01-05


def month_of(wall: Array) -> Array:
    """Return months since January 1970."""
    return wall.astype("M8[us]").astype("M8[M]").astype(np.int64)


def month_start(months: Array) -> Array:
    return months.astype("M8[M]").astype("M8[us]").astype(np.int64)


FIRST_YEAR, END_YEAR = 1900, 2200


class Numbering(Spec):
    """A period's code is its year times `base`, plus its number."""

    rule: Literal["fixed", "whole", "from-0", "from-1"]
    """`fixed`: `per_year` periods. `whole`: 52 or 53 whole weeks. The other two cut the weeks at
    the new year, and call the days before the first whole week 0 or 1."""
    base: int = 100
    per_year: int = 52
    weekday: int = 0
    """The day on which weeks begin, from Monday."""
    offset: int = 0
    """Whole weeks: week 1 begins on or after this day of the year, counted from 0."""
    dated_on: int | None = None
    """Cut weeks: the codes come from one date a week, on this weekday, so no week has two."""

    @property
    def codes(self) -> Array:
        return _table(self)[0]

    @property
    def beginnings(self) -> Array:
        """The wall time at which each of `codes` begins. Fixed periods share the year evenly."""
        return _table(self)[1]

    @property
    def season(self) -> float:
        if self.rule == "fixed":
            return self.per_year
        return 52.18 if self.rule == "whole" or self.dated_on is not None else 53

    def __str__(self) -> str:
        if self.rule == "fixed":
            return f"{self.per_year} periods in every year"
        if self == ISO_WEEKS:
            return "ISO weeks"
        return (
            "whole weeks, not by ISO rules" if self.rule == "whole" else "weeks cut at the new year"
        )


ISO_WEEKS = Numbering(rule="whole", offset=-3)


def week_numberings() -> Iterator[Numbering]:
    """Yield the ways to number weeks, commonest first."""
    yield ISO_WEEKS
    yield Numbering(rule="fixed", per_year=52)
    for weekday, offset in ((6, 0), (0, 0), (6, -6), (6, -3), (6, -2), (6, -5)):
        yield Numbering(rule="whole", weekday=weekday, offset=offset)
    rules: tuple[Literal["from-0", "from-1"], ...] = ("from-1", "from-0")
    for dated_on, rule, weekday in product((None, 0, 6, 5, 4, 1, 2, 3), rules, (6, 0)):
        yield Numbering(rule=rule, weekday=weekday, dated_on=dated_on)
    yield Numbering(rule="fixed", per_year=53)


def on_or_after(days: Array, weekday: int) -> Array:
    """Move day numbers forward to a weekday, counted from Monday."""
    return days + (weekday - days + MONDAY // DAY) % 7


@lru_cache(maxsize=64)
def _table(numbering: Numbering) -> tuple[Array, Array]:
    years = np.arange(FIRST_YEAR, END_YEAR + 1)
    new_year, count = month_start((years - 1970) * 12) // DAY, numbering.per_year
    if numbering.rule == "fixed":
        at, number = np.divmod(np.arange((len(years) - 1) * count), count)
        days = new_year[at] + number * (364 // count if count < 53 else 7)
        if 12 % count == 0:
            days = month_start((years[at] - 1970) * 12 + number * (12 // count)) // DAY
        return years[at] * numbering.base + number + 1, days * DAY
    first = on_or_after(new_year + numbering.offset, numbering.weekday)
    if numbering.rule == "whole":
        days = np.arange(first[0], first[-1], 7)
        at = np.searchsorted(first, days, "right") - 1
        return years[at] * numbering.base + (days - first[at]) // 7 + 1, days * DAY
    days = np.arange(new_year[0], new_year[-1])
    if numbering.dated_on is not None:
        days = days[on_or_after(days, numbering.dated_on) == days]
    at = np.searchsorted(new_year, days, "right") - 1
    number = (days - first[at]) // 7 + 1 + (numbering.rule == "from-1") * (first > new_year)[at]
    codes, begins = np.unique(years[at] * numbering.base + number, return_index=True)
    return codes, days[begins] * DAY
