"""Regression terms for holidays, paydays and working days. Events are marked by day, then put in periods."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property

import numpy as np
from dateutil.easter import easter

from flockcast.calendars.calendar import Calendar, day_of_year, period_days
from flockcast.calendars.holidays import day_edges, holiday_days, named_holidays, years_around
from flockcast.calendars.numbering import DAY, month_of, month_start
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.history.effects.terms import CALENDAR, HOLIDAYS, Terms, hats
from flockcast.task import Task

# Days of the year are written as 100 * month + day.
TURN_OF_YEAR = (*range(1220, 1232), 101, 102)
# Limits on the days in a period. An effect gets terms only where periods are short enough to show it.
QUARTERLY_OR_FINER = 100
HALF_MONTHLY_OR_FINER = 20
WEEKLY_OR_FINER = 10

_MOST_HOLIDAYS = 100  # Bounds the number of columns in a panel of many countries.
_MOST_WITH_NEIGHBOURS = 30  # Only the most widely kept holidays get terms for the days around them.
_MOVING_DAYS = 14  # Easter's date varies by more than this. A "first Monday in May" varies by less.
_MARGIN_YEARS = 5  # A short history alone would not show that a feast moves.
_MARGIN_DAYS = 45  # More than a month, so that the first and last periods' months are complete.
_MONTH_KNOTS = 8  # About two a week, for a smooth curve through the month.
_PAYDAYS = (15, 25)  # Common paydays, beside a month's first and last business day.
EASTER = -1
FEAST_DAYS, _FEAST_SPACING = (
    24,
    3,
)  # A feast may act for so many days on either side, on a curve with such knots.
_YEAR_KNOTS = 12
# Months differ by about a tenth, so this makes the columns about 1 in size.
_WORKING_DAY_SCALE = 10

Span = tuple[int, int]
"""The first and the last day of a stretch, counted from a holiday. (-7, -1) is the week before it."""


def plan_holidays(batch: Batch, task: Task) -> Parameters:
    """Choose the holidays that get an effect of their own, the most widely kept first.

    Return for each its name, whether it moves, and one country's dates, by which it is found if renamed.
    """
    popularity: Counter[str] = Counter()
    moving, dates_by_name = set(), dict[str, str]()
    if task.calendar and task.countries:
        periods = np.array([batch.starts.min(), batch.ends.max()])
        years = years_around(day_edges(task.calendar, periods, np.zeros(1, int)))
        years = range(years.start - _MARGIN_YEARS, years.stop + _MARGIN_YEARS)
        last_day = day_edges(task.calendar, periods, np.ones(1, int)).max() + 366
        series_counts = np.bincount(task.countries_of(batch) + 1, minlength=len(task.countries) + 1)
        for country, count in zip(task.countries, series_counts[1:], strict=True):
            for name, days in named_holidays(country, years).items():
                dates_by_name.setdefault(
                    name, json.dumps([country, days[days < last_day].tolist()])
                )
                if "observed" in name or "substituted" in name:
                    popularity[name] += count / 2  # A day off in lieu ranks below its holiday.
                    continue
                popularity[name] += count + 1
                if _is_moving(days):
                    moving.add(name)
    names = [name for name, _ in popularity.most_common(_MOST_HOLIDAYS)]
    return {
        "holidays": np.array(names, str),
        "holiday_dates": np.array([dates_by_name[name] for name in names], str),
        "moving": np.array([name in moving for name in names], bool),
    }


def _is_moving(days: Array) -> bool:
    """Tell whether a holiday's place in the year varies, as that of Easter or a lunar feast does."""
    half_year = 182  # Puts the first date in mid-year, so that dates near it do not wrap around.
    return bool(np.ptp((days - days[0] + half_year) % 365.25) > _MOVING_DAYS)


def todays_names(plan: Parameters) -> Array:
    """Return the planned holidays' names in the installed `holidays` package."""
    return plan.get("holiday_names", plan["holidays"])


def _weekday(days: Array) -> Array:
    """Return 0 for a Monday. Day 0, the first of January 1970, was a Thursday."""
    return (days + 3) % 7


@dataclass(frozen=True)
class Days:
    """The days of some periods, in one country."""

    edges: Array
    """[periods, 2] the first day of each, and the day after its last."""
    size: float
    """The mean number of days in a period, and 1 if periods are shorter than a day."""
    country: str

    @classmethod
    def of(cls, calendar: Calendar, periods: Array, country: str) -> "Days":
        return cls(day_edges(calendar, periods, np.arange(2)), period_days(calendar), country)

    @cached_property
    def all(self) -> Array:
        """[days] every day that any period covers, with a margin."""
        return np.arange(self.edges.min() - _MARGIN_DAYS, self.edges.max() + _MARGIN_DAYS)

    def share(self, by_day: Array) -> Array:
        """Return [periods, columns] the mean of [days, columns] values over each period."""
        totals = np.cumsum(np.vstack([np.zeros((1, by_day.shape[1])), by_day]), axis=0)
        first, end = (self.edges - self.all[0]).T
        return (totals[end] - totals[first]) / np.maximum(end - first, 1)[:, None]

    def around(self, dates: Array, spans: Sequence[Span]) -> Array:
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
        """Return the holiday's dates, or none if this country does not keep it."""
        named = named_holidays(self.country, years_around(self.edges)) if self.country else {}
        return named.get(name, np.empty(0, np.int64))

    @cached_property
    def business(self) -> Array:
        """[days] true from Monday to Friday, except on holidays."""
        return (_weekday(self.all) < 5) & ~np.isin(
            self.all, holiday_days(self.country, years_around(self.edges))
        )


def calendar_terms(plan: Parameters, days: Days) -> Iterator[Terms]:
    """Yield the terms, each [periods, columns]. Stored priors rely on their order."""
    if days.size < HALF_MONTHLY_OR_FINER and (plan["monthly"] or plan.get("month_repeats")):
        yield from _month_terms(days)
    if days.size == 1 and len(plan["dates"]):
        is_date = day_of_year(days.all)[:, None] == plan["dates"]
        yield Terms(CALENDAR, days.share(is_date), alike=False)
    # With less than a year, a few months would match their working days by chance.
    if WEEKLY_OR_FINER < days.size < QUARTERLY_OR_FINER and plan["yearly"]:
        yield from _working_day_terms(days)
    if days.size < QUARTERLY_OR_FINER and plan["yearly"]:
        yield _easter_terms(days)
    yield from _holiday_terms(plan, days)
    for feast in plan.get("feasts", ()):
        distance = nearest_feast(feast_dates(plan, days, feast), days.all)[1]
        knots = np.arange(_FEAST_SPACING - FEAST_DAYS, FEAST_DAYS, _FEAST_SPACING)
        yield Terms(
            HOLIDAYS,
            days.share(np.maximum(1 - np.abs(distance[:, None] - knots) / _FEAST_SPACING, 0)),
        )
    if plan.get("week_by_year"):
        year = hats(days.all % 365.25 / 365.25, _YEAR_KNOTS).toarray()
        week = (_weekday(days.all[:, None]) == np.arange(7)) - 1 / 7
        yield Terms(CALENDAR, days.share((year[:, :, None] * week[:, None]).reshape(len(year), -1)))


def feast_dates(plan: Parameters, days: Days, feast: int) -> Array:
    """Return the first day of each `EASTER`, or of each occurrence of the planned holiday in that place."""
    if feast == EASTER:
        years = [year for year in years_around(days.edges) if year in range(1583, 4100)]
        return np.array([easter(year) for year in years], "M8[D]").astype(np.int64)
    dates = days.holiday(todays_names(plan)[feast])
    return np.sort(dates[~np.isin(dates - 1, dates)])


def nearest_feast(dates: Array, days: Array) -> tuple[Array, Array]:
    """Return for each day which of the ascending `dates` is nearest, and how many days it lies after that."""
    dates = np.append(dates, 10**9)
    places = np.searchsorted((dates[1:] + dates[:-1]) / 2, days)
    return places, days - dates[places]


def _working_day_terms(days: Days) -> Iterator[Terms]:
    """Yield how far each period's business days, and its Saturdays and Sundays, are from the usual number."""
    lengths = np.diff(days.edges)
    weekend = _weekday(days.all[:, None]) == [5, 6]
    counts = days.share(np.column_stack([days.business, weekend])) * lengths
    business_ratio = np.maximum(counts[:, :1], 1) / (days.size * 5 / 7)
    yield Terms(CALENDAR, _WORKING_DAY_SCALE * np.log(business_ratio), alike=False)
    yield Terms(CALENDAR, (counts[:, 1:] - lengths / 7) * _WORKING_DAY_SCALE / days.size)


def _easter_terms(days: Days) -> Terms:
    """Return terms for the time around Easter, in as much detail as the periods can show."""
    three_weeks = [(-13, -7), (-6, 0), (1, 7)]
    if days.size == 1:  # Each day from Maundy Thursday to the Tuesday after.
        spans = three_weeks + [(day, day) for day in range(-3, 3)]
    elif days.size < WEEKLY_OR_FINER:  # Good Friday and Easter Monday.
        spans = [*three_weeks, (-2, -2), (1, 1)]
    else:
        spans = [(-13, 0)]
    return Terms(HOLIDAYS, days.around(feast_dates({}, days, EASTER), spans), alike=False)


def _holiday_terms(plan: Parameters, days: Days) -> Iterator[Terms]:
    """Yield terms for each planned holiday. In months, a fixed holiday is a part of the season."""
    holidays = zip(plan["holidays"], todays_names(plan), plan["moving"], strict=True)
    for rank, (name, todays_name, moving) in enumerate(holidays):
        if days.size >= (QUARTERLY_OR_FINER if moving else WEEKLY_OR_FINER):
            continue
        dates, spans = days.holiday(todays_name), [(0, 0)]
        if moving and days.size > 1:  # A feast of several days may straddle two periods.
            first_days = dates[~np.isin(dates - 1, dates)]
            yield Terms(HOLIDAYS, days.around(first_days, spans), alike=False)
        if rank < _MOST_WITH_NEIGHBOURS and "observed" not in name:
            spans += _neighbouring_spans(days.size, moving)
        yield Terms(HOLIDAYS, days.around(dates, spans), alike=False)


def _neighbouring_spans(period_size: float, moving: bool) -> list[Span]:
    """Return the stretches before and after a holiday that get a term each."""
    spans, step = [], int(period_size)
    if period_size < WEEKLY_OR_FINER:  # The period before and the period after.
        spans += [(-step, -step), (step, step)]
    if period_size == 1:  # The rest of the week before.
        spans += [(-7, -2)]
    if moving:  # The month before, which for Eid al-Fitr is Ramadan, and the week after.
        spans += [(-30, -1), (1, 7)]
    return spans


def _month_terms(days: Days) -> Iterator[Terms]:
    """Yield a smooth curve through the month, the paydays and, for daily data, each day of the month."""
    months = month_of(days.all * DAY)
    first, end = (month_start(months + ahead) // DAY for ahead in (0, 1))
    curve = hats((days.all - first) / (end - first), _MONTH_KNOTS).toarray()
    yield Terms(CALENDAR, days.share(curve - (days.size > 1) / _MONTH_KNOTS))
    is_payday = days.all[:, None] == _paydays(days, first, end)
    yield Terms(CALENDAR, days.share(is_payday) * days.size, alike=False)
    if days.size == 1:
        yield Terms(CALENDAR, days.share((days.all - first)[:, None] == np.arange(31)))
        is_first_or_last = days.all[:, None] == np.column_stack([first, end - 1])
        yield Terms(CALENDAR, days.share(is_first_or_last), alike=False)


def _paydays(days: Days, first: Array, end: Array) -> Array:
    """Return [days, 4] the paydays of each day's month, which runs from `first` to just before `end`.

    Wages that fall due on a free day are paid on the business day before it.
    """
    business = days.all[days.business]
    first_business_day = business.take(np.searchsorted(business, first), mode="clip")
    due_days = [end - 1, *(first + day - 1 for day in _PAYDAYS)]
    paid = [business[np.searchsorted(business, due, "right") - 1] for due in due_days]
    return np.column_stack([first_business_day, *paid])


_SAME_DATES = 0.8  # Estimated dates of lunar feasts are corrected from release to release.
# The `difflib` similarity that allows a new spelling, but hardly another holiday.
_SAME_NAME = 0.75


def todays_holidays(effects: Parameters, task: Task) -> tuple[Parameters, list[str]]:
    """Return the holidays' present names, to be added to the parameters, and a remark on each change."""
    stored = effects.get("holidays", np.empty(0, str)).tolist()
    current = {
        name
        for code in task.countries
        if stored
        for name in named_holidays(code, range(1990, 2060))
    }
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
