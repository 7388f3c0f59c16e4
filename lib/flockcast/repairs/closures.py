"""When a series is closed: under a known column's value, on a holiday or a date, at a time of the week."""

from calendar import day_name, month_name
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from flockcast.calendars.holidays import named_holidays, years_around
from flockcast.calendars.spans import day_of_year, period_days
from flockcast.calendars.units import DAY
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.core.timeline import Timeline
from flockcast.repairs.closed_spans import closed_spans, cycles_of
from flockcast.repairs.doubt import SURE
from flockcast.task import Task

_FALSE_ALARMS = 0.01  # Per series: the chance that zeros at random are taken for a closure.
_PANEL_SERIES = 5  # What closes so many series, and leaves none open, holds for a new one too.
_FEWEST_CLOSINGS = 2  # One zero is no pattern.
_FEWEST_SALES = 3  # A series that hardly sells is at zero under every condition.


class Condition(NamedTuple):
    """Something that may close a series, such as a weekday or a known column's value."""

    kind: Literal["column", "holiday", "date", "season"]
    key: str
    """Such as `it is Sunday`. Models store it under `closing`, so it cannot be reworded."""
    holds: Array
    """[rows] of the timeline."""
    column: str = ""
    season: float = 0
    in_spans: bool = False
    """It holds only in the spans that were found, not wherever the key is true."""

    @property
    def text(self) -> str:
        """The wording for notes."""
        return " ".join(self.key.split())


class Closures(NamedTuple):
    causes: Array
    """[rows] the place in `conditions` of what closes a period, or -1."""
    conditions: list[Condition]
    chosen: Array
    """[n, conditions] true where a condition closes a series."""
    chances: Array
    """[n, horizon] the chance of a closure that has not lasted long enough to be sure."""

    def notes(self, rows: Timeline) -> Iterator[tuple[Array, list[str]]]:
        """Yield series and their notes: those that close, that may close, and that have reopened."""
        lasting = self.chosen.copy()
        for number, condition in enumerate(self.conditions):
            if condition.in_spans:
                lasting[:, number] = rows.ahead(condition.holds).any(axis=1)
        ever_closed = np.unique(rows.owners[self.causes >= 0])
        closing = ever_closed[lasting[ever_closed].any(axis=1)]
        yield closing, [self._closed_note(lasting[series]) for series in closing]
        doubted = np.flatnonzero(self.chances.any(axis=1))
        text = "may be closed: no sales lately at one time of the day or week; the chance that this lasts is {:.0%}"
        yield doubted, [text.format(self.chances[series].max()) for series in doubted]
        reopened = np.setdiff1d(ever_closed, np.union1d(closing, doubted))
        yield reopened, ["closed for a time: no model learns from those zeros"] * len(reopened)

    def _closed_note(self, chosen: Array) -> str:
        texts = (self.conditions[number].text for number in np.flatnonzero(chosen))
        return f"closed: the forecast is 0 when {' or '.join(texts)}"


def find_closures(plan: Parameters, batch: Batch, task: Task, rows: Timeline) -> Closures:
    """Find the kinds of closure that `plan` asks for. Plans from before format 4 have no `closed_spans`."""
    causes, chances = np.full(len(rows.past), -1), np.zeros((len(batch), rows.horizon))
    closures = Closures(causes, [], np.zeros((len(batch), 0), bool), chances)
    if plan["closures"]:
        closures = _standing_closures(plan, batch, task, rows) or closures
    if plan.get("closed_spans") and (batch.values == 0).any():
        closures = _with_closed_spans(closures, batch, task, rows)
    return closures


def _with_closed_spans(closures: Closures, batch: Batch, task: Task, rows: Timeline) -> Closures:
    """Add the times of the day or of the week at which a series sold nothing for a while."""
    for cycle in cycles_of(task, rows.periods):
        chances = closed_spans(batch, rows, cycle.labels, closures.causes[rows.past] < 0)
        sure = (chances >= SURE) & (closures.causes < 0)
        closures.chances[:] = np.maximum(closures.chances, rows.ahead(chances))
        closures.causes[sure] = len(closures.conditions)
        closures = closures._replace(
            conditions=[
                *closures.conditions,
                Condition("season", cycle.text, sure, season=cycle.season, in_spans=True),
            ],
            chosen=np.column_stack([closures.chosen, np.bincount(rows.owners, sure) > 0]),
        )
    closures.chances[rows.ahead(closures.causes) >= 0] = 0
    return closures


def _standing_closures(
    plan: Parameters, batch: Batch, task: Task, rows: Timeline
) -> Closures | None:
    """Find the conditions under which a series has never sold, or return None if there are none to try.

    Each round gives a series the condition that explains most of its remaining zeros.
    """
    unexplained = batch.observed & (batch.values == 0)
    shared = plan.get("closing", np.empty(0, str))
    if not (unexplained.any() or len(shared)):
        return None
    conditions = list(_conditions(plan, batch, task, rows))
    if not conditions:
        return None
    sold = batch.observed & ~unexplained
    sale_counts = batch.reduce(np.add, sold)
    held = [condition.holds[rows.past] for condition in conditions]
    never_sold = np.column_stack([batch.reduce(np.add, holds & sold) == 0 for holds in held])
    causes, chosen = np.full(len(rows.past), -1), np.zeros(never_sold.shape, bool)
    # If every shop is shut on a holiday, a new shop is taken to be shut too.
    added = never_sold & np.isin([condition.key for condition in conditions], shared)
    while True:
        for number in np.flatnonzero(added.any(axis=0)):
            causes[conditions[number].holds & added[rows.owners, number] & (causes < 0)] = number
        chosen |= added
        unexplained &= causes[rows.past] < 0
        added = _best_conditions(batch, held, never_sold, unexplained, sale_counts)
        if not added.any():
            return Closures(causes, conditions, chosen, np.zeros((len(batch), rows.horizon)))


def _best_conditions(
    batch: Batch, held: list[Array], never_sold: Array, zeros: Array, sale_counts: Array
) -> Array:
    """Mark [n, conditions] the one that covers most of a series' [N] `zeros`, unless that may be chance.

    `held` has an [N] mask for each condition. Only those marked in `never_sold` [n, conditions] compete.
    """
    covered = np.zeros(never_sold.shape)
    for number in np.flatnonzero(never_sold.any(axis=0)):
        covered[:, number] = batch.reduce(np.add, held[number] & zeros) * never_sold[:, number]
    most = covered.max(axis=1)
    other_zeros = batch.reduce(np.add, zeros) - most
    zero_chance = (other_zeros + 1) / (
        other_zeros + sale_counts + 2
    )  # Laplace's rule of succession.
    is_sure = (
        (most >= _FEWEST_CLOSINGS)
        & (zero_chance**most < _FALSE_ALARMS / len(held))
        & (sale_counts >= _FEWEST_SALES)
    )
    return is_sure[:, None] & (np.arange(len(held)) == covered.argmax(axis=1)[:, None])


def shared_closures(closures: Closures, batch: Batch, rows: Timeline) -> Array:
    """Return the keys of the conditions that close several series, and under which none has sold."""
    sold = batch.observed & (batch.values != 0)
    keys = [
        condition.key
        for condition, count in zip(closures.conditions, closures.chosen.sum(axis=0), strict=True)
        if not condition.in_spans
        and count >= min(_PANEL_SERIES, len(batch))
        and not (condition.holds[rows.past] & sold).any()
    ]
    return np.array(keys, str)


def _conditions(plan: Parameters, batch: Batch, task: Task, rows: Timeline) -> Iterator[Condition]:
    yield from _column_conditions(batch, task, rows)
    # Only daily data gets those of the calendar. The hours of one day are no separate evidence.
    is_daily = period_days(task.calendar) <= 1 and not task.is_intraday
    if task.calendar and is_daily and len(rows.periods):
        days = task.calendar.wall(rows.periods) // DAY
        yield from _day_conditions(plan, task, days, task.countries_of(batch)[rows.owners])


def _column_conditions(batch: Batch, task: Task, rows: Timeline) -> Iterator[Condition]:
    """Yield each category of a known column, and the values 0 and 1 of a numeric one."""
    names = task.known_names_of(batch)
    for column, name in enumerate(names):
        if not name:  # A count of holidays.
            continue
        values = rows.joined(batch.known[:, column], batch.future[:, :, column])
        if names.count(name) > 1:
            yield Condition(
                "column", f"{name} is {task.known_categories[column]}", values == 1, name
            )
        else:
            for value in (0, 1):
                yield Condition("column", f"{name} is {value}", values == value, name)


def _day_conditions(
    plan: Parameters, task: Task, days: Array, countries: Array
) -> Iterator[Condition]:
    """Yield the weekdays, and the planned holidays and dates. `days` and `countries` are [rows]."""
    weekdays = (days + 3) % 7  # Day 0 was a Thursday.
    for weekday, name in enumerate(day_name):
        yield Condition("season", f"it is {name}", weekdays == weekday, season=7)
    years, todays_names = years_around(days), plan.get("holiday_names", plan["holidays"])
    for name, todays_name in zip(plan["holidays"], todays_names, strict=True):
        holds = np.zeros(len(days), bool)
        for country, code in enumerate(task.countries):
            if todays_name in (holidays := named_holidays(code, years)):
                in_country = countries == country
                holds[in_country] = np.isin(days[in_country], holidays[todays_name])
        yield Condition("holiday", f"it is {name}", holds)
    dates = day_of_year(days)
    for date in plan["dates"]:
        yield Condition("date", f"it is {date % 100} {month_name[date // 100]}", dates == date)
