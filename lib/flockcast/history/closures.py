"""When a series is closed: under a known column's value, on a holiday or a date, at a time of the week."""

from calendar import day_name, month_name
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from flockcast.calendars.calendar import day_of_year, period_days, period_length
from flockcast.calendars.holidays import named_holidays, years_around
from flockcast.calendars.numbering import DAY, WEEK
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch, Timeline
from flockcast.core.compiled import compiled, helper
from flockcast.core.parameters import Parameters
from flockcast.history.effects.calendar_terms import TURN_OF_YEAR
from flockcast.history.survival import SURE
from flockcast.task import Task

_FALSE_ALARMS = 0.01  # Per series: the chance that zeros at random are taken for a closure.
_PANEL_SERIES = 5  # What closes so many series, and leaves none open, holds for a new one too.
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


def every_closure(task: Task) -> Parameters:
    """Return a plan that tries all closures that the calendar offers, for want of a learned one."""
    names = {name for code in task.countries for name in named_holidays(code, range(2015, 2030))}
    return {
        "closures": np.array(True),
        "closed_spans": np.array(True),
        "holidays": np.array(sorted(names), str),
        "dates": np.array(TURN_OF_YEAR),
    }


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
        (most >= 2)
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
    dates = day_of_year(days) if len(plan["dates"]) else days
    for date in plan["dates"]:
        yield Condition("date", f"it is {date % 100} {month_name[date // 100]}", dates == date)


_FALSE_SPANS = 0.001  # Per series: the chance that zeros at random are taken for a closure.
_LONGEST_PERIOD = 2  # In days. Business days, 1.4 apart on average, still have a weekly cycle.


class Cycle(NamedTuple):
    """The day or the week. Its slots are the times of the day, the times of the week or the weekdays."""

    text: str
    season: float
    labels: Array
    """[rows] each period's slot in the cycle, from 0."""


def cycles_of(task: Task, periods: Array) -> Iterator[Cycle]:
    """Yield the day, if periods are shorter, and then the week. Opening hours follow the wall clock."""
    if not task.calendar or period_length(task.calendar) >= _LONGEST_PERIOD or not len(periods):
        return
    places, distinct = pd.factorize(periods)
    wall, days = task.calendar.wall(distinct), period_length(task.calendar)
    for length, text in ((DAY, "of day"), (WEEK, "of the week")):
        labels, times = pd.factorize(wall % length)
        if len(times) > 1:
            what = f"time {text}" if days < 1 else "weekday"
            yield Cycle(f"it is a {what} at which sales have stopped", len(times), labels[places])


def closed_spans(batch: Batch, rows: Timeline, labels: Array, open: Array) -> Array:
    """Return [rows]: 1 within a past closure, and over the horizon the chance that one goes on.

    `open` [N] is false where the series is known to be closed already.
    """
    counted = rows.joined(batch.observed & open, False)
    zero = counted & rows.joined(batch.values == 0, False)
    return _closed_spans(labels, counted, zero, rows.offsets, rows.horizon)


@compiled
def _closed_spans(
    labels: Array, counted: Array, zero: Array, offsets: Array, horizon: int
) -> Array:
    """Return [rows] chances, from [rows] slots and marks on the periods that count and on their zeros.

    A run of zeros in one slot, such as several Sundays in a row, is a closure if chance does not explain it.
    """
    chances, slots = np.zeros(len(labels)), labels.max() + 1
    for series in range(len(offsets) - 1):
        first, end = offsets[series], offsets[series + 1] - horizon
        tally = _tally(labels[first:end], counted[first:end], zero[first:end], slots)
        runs, starts = np.zeros(slots), np.full(slots, first)
        # After the history, one more turn for each slot ends the runs that are still open.
        for row in range(first, end + slots):
            is_open = row >= end
            slot = row - end if is_open else labels[row]
            if not is_open and (zero[row] or not counted[row]):
                runs[slot] += zero[row]
                continue
            run, start, stop = runs[slot], starts[slot], min(row, end)
            runs[slot], starts[slot] = 0, row + 1
            if run < 2:
                continue
            # An open run could have been in any slot, and a past one could have ended in any period.
            trials = slots if is_open else end - first
            zero_chance = _zero_chance(tally, slot, run, start - first, stop - first)
            if zero_chance**run < _FALSE_SPANS / trials:
                # If the slot has ever sold, each further zero halves the chance that it reopens.
                has_sold = tally.zeros[slot] < tally.periods[slot]
                lasts = 1 - 0.5 ** (run - 1) if has_sold else 1.0
                for closed in range(start, stop + horizon * is_open):
                    if labels[closed] == slot:
                        chances[closed] = lasts if closed >= end else 1.0
    return chances


class _Tally(NamedTuple):
    """One series' counts of periods and zeros."""

    periods: Array
    """[slots]"""
    zeros: Array
    """[slots]"""
    periods_before: Array
    """[length + 1] running counts, without the slots that never sold: nights say nothing about the day."""
    zeros_before: Array
    """[length + 1] the same for zeros."""
    rates: Array
    """[slots] the share of zeros, or 0 for a slot that never sold."""
    rate_sum: float
    rate_squares: float


@helper
def _tally(labels: Array, counted: Array, zero: Array, slots: int) -> _Tally:
    periods, zeros = np.zeros(slots), np.zeros(slots)
    for t in range(len(labels)):
        periods[labels[t]] += counted[t]
        zeros[labels[t]] += zero[t]
    periods_before, zeros_before = np.zeros(len(labels) + 1), np.zeros(len(labels) + 1)
    for t in range(len(labels)):
        has_sold = zeros[labels[t]] < periods[labels[t]]
        periods_before[t + 1] = periods_before[t] + (counted[t] and has_sold)
        zeros_before[t + 1] = zeros_before[t] + (zero[t] and has_sold)
    rates = zeros / np.maximum(periods, 1) * (zeros < periods)
    return _Tally(
        periods, zeros, periods_before, zeros_before, rates, rates.sum(), (rates * rates).sum()
    )


@helper
def _zero_chance(tally: _Tally, slot: int, run: float, start: int, stop: int) -> float:
    """Return the chance of a zero in a slot that is open, from all but its `run` between `start` and `stop`.

    It is the highest of three estimates, so a closure must be unlikely by each of them.
    """
    tallied_run = run * (tally.zeros[slot] < tally.periods[slot])
    other_periods = tally.periods_before[stop] - tally.periods_before[start] - tallied_run
    other_zeros = tally.zeros_before[stop] - tally.zeros_before[start] - tallied_run
    in_other_slots = (other_zeros + 0.5) / (other_periods + 1)
    at_other_times = (tally.zeros[slot] - run) / (tally.periods[slot] - run + 1)
    # Where some slots seldom sell, a slot without sales may just be one of those.
    rate = tally.rates[slot]
    in_quiet_slots = (tally.rate_squares - rate**2) / (tally.rate_sum - rate + 1)
    return max(in_other_slots, at_other_times, in_quiet_slots)
