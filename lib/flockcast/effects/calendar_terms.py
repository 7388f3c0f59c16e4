"""The calendar that sales follow. A period holds the share of its days that an event covers."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dateutil.easter import easter

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.holidays import day_edges, holiday_days, named_holidays, years_around
from flockcast.calendars.spans import day_of_year, period_days
from flockcast.calendars.units import DAY, month_of, month_start
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.terms import CALENDAR, HOLIDAYS, Terms, hats
from flockcast.task import Task

# Days of the year are written as 100 * month + day.
TURN_OF_YEAR = (*range(1220, 1232), 101, 102)
_MOST_HOLIDAYS = 100
_MOST_WITH_NEIGHBOURS = 30
_MOVING_DAYS = 14


def plan_holidays(batch: Batch, task: Task) -> Parameters:
    """Name the holidays that get an effect of their own, the most widely kept first."""
    counts: Counter[str] = Counter()
    moving, origins = set(), dict[str, str]()
    if task.calendar and task.countries:
        periods = np.array([batch.starts.min(), batch.ends.max()])
        years = years_around(day_edges(task.calendar, periods, np.zeros(1, int)))
        last_day = day_edges(task.calendar, periods, np.ones(1, int)).max() + 366
        series = np.bincount(task.countries_of(batch) + 1, minlength=len(task.countries) + 1)
        for code, count in zip(task.countries, series[1:], strict=True):
            for name, days in named_holidays(code, range(years.start - 5, years.stop + 5)).items():
                origins.setdefault(name, json.dumps([code, days[days < last_day].tolist()]))
                if "observed" in name or "substituted" in name:
                    counts[name] += count / 2
                    continue
                counts[name] += count + 1
                if np.ptp((days - days[0] + 182) % 365.25) > _MOVING_DAYS:
                    moving.add(name)
    names = [name for name, _ in counts.most_common(_MOST_HOLIDAYS)]
    return {
        "holidays": np.array(names, str),
        "holiday_dates": np.array([origins[name] for name in names], str),
        "moving": np.array([name in moving for name in names], bool),
    }


def todays_names(plan: Parameters) -> Array:
    """Return the planned holidays' names in the installed `holidays` package."""
    return plan.get("holiday_names", plan["holidays"])


@dataclass(frozen=True)
class Days:
    """The days of some periods, in one country."""

    edges: Array
    """[periods, 2] the first day of each, and the day after its last."""
    size: float
    country: str

    @classmethod
    def of(cls, calendar: Calendar, periods: Array, country: str) -> "Days":
        return cls(day_edges(calendar, periods, np.arange(2)), period_days(calendar), country)

    @cached_property
    def all(self) -> Array:
        """Every day that any period covers, with a margin."""
        return np.arange(self.edges.min() - 45, self.edges.max() + 45)

    def share(self, by_day: Array) -> Array:
        """Average [days, columns] over each period."""
        totals = np.cumsum(np.vstack([np.zeros((1, by_day.shape[1])), by_day]), axis=0)
        first, end = (self.edges - self.all[0]).T
        return (totals[end] - totals[first]) / np.maximum(end - first, 1)[:, None]

    def around(self, dates: Array, spans: Sequence[tuple[int, int]]) -> Array:
        """Return [periods, spans] how much of each span of days around the dates a period holds."""
        columns = []
        for first, last in spans:
            covered = np.unique(dates[:, None] + np.arange(first, last + 1))
            columns.append(
                np.diff(np.searchsorted(covered, self.edges))[:, 0]
                / min(last - first + 1, self.size)
            )
        return np.column_stack(columns)

    def holiday(self, name: str) -> Array:
        named = named_holidays(self.country, years_around(self.edges)) if self.country else {}
        return named.get(name, np.empty(0, np.int64))

    @cached_property
    def business(self) -> Array:
        """[days] true from Monday to Friday, except on holidays."""
        return ((self.all + 3) % 7 < 5) & ~np.isin(
            self.all, holiday_days(self.country, years_around(self.edges))
        )


def calendar_terms(plan: Parameters, days: Days) -> Iterator[Terms]:
    size, yearly = days.size, bool(plan["yearly"])
    if size < 20 and plan["monthly"]:
        yield from _month_terms(days)
    if size == 1 and len(plan["dates"]):
        yield Terms(
            CALENDAR, days.share(day_of_year(days.all)[:, None] == plan["dates"]), alike=False
        )
    if 10 < size < 100 and yearly:  # A few months would match their working days by chance.
        weekdays = (days.all[:, None] + 3) % 7
        counts = days.share(np.column_stack([days.business, weekdays == [5, 6]])) * np.diff(
            days.edges
        )
        yield Terms(
            CALENDAR, 10 * np.log(np.maximum(counts[:, :1], 1) / (size * 5 / 7)), alike=False
        )
        yield Terms(CALENDAR, (counts[:, 1:] - np.diff(days.edges) / 7) * 10 / size)
    if size < 100 and yearly:
        years = [year for year in years_around(days.edges) if 1583 <= year <= 4099]
        easters = np.array([easter(year) for year in years], "M8[D]").astype(np.int64)
        spans = [(-13, -7), (-6, 0), (1, 7)] if size < 10 else [(-13, 0)]
        spans += (
            [(day, day) for day in range(-3, 3)] if size == 1 else [(-2, -2), (1, 1)] * (size < 10)
        )
        yield Terms(HOLIDAYS, days.around(easters, spans), alike=False)
    for at, (name, moving) in enumerate(zip(plan["holidays"], plan["moving"], strict=True)):
        if size < 10 or (moving and size < 100):
            step = int(size)
            dates, spans = days.holiday(todays_names(plan)[at]), [(0, 0)]
            if moving and size > 1:  # A feast of several days may straddle two periods.
                yield Terms(
                    HOLIDAYS,
                    days.around(dates[np.diff(dates, prepend=-(2**40)) > 1], spans),
                    alike=False,
                )
            if at < _MOST_WITH_NEIGHBOURS and "observed" not in name:
                spans += [(-step, -step), (step, step)] * (size < 10) + [(-7, -2)] * (size == 1)
                # Ramadan is the month before its feast.
                spans += [(-30, -1), (1, 7)] * bool(moving)
            yield Terms(HOLIDAYS, days.around(dates, spans), alike=False)


def _month_terms(days: Days) -> Iterator[Terms]:
    months = month_of(days.all * DAY)
    first, end = (month_start(months + ahead) // DAY for ahead in (0, 1))
    phases = (days.all - first) / (end - first)
    yield Terms(CALENDAR, days.share(hats(phases, 8).toarray() - (days.size > 1) / 8))
    business = days.all[days.business]

    def latest(until: Array) -> Array:
        return business[np.searchsorted(business, until, "right") - 1]

    # Wages that fall due on a free day are paid on the business day before it.
    marked = [
        business.take(np.searchsorted(business, first), mode="clip"),
        latest(end - 1),
        latest(first + 14),
        latest(first + 24),
    ]
    yield Terms(
        CALENDAR, days.share(days.all[:, None] == np.column_stack(marked)) * days.size, alike=False
    )
    if days.size == 1:
        yield Terms(CALENDAR, days.share((days.all - first)[:, None] == np.arange(31)))
        yield Terms(
            CALENDAR,
            days.share(days.all[:, None] == np.column_stack([first, end - 1])),
            alike=False,
        )
