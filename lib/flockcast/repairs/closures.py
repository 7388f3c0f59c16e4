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

_CHANCE = 0.01  # That the zeros under any of the conditions are a coincidence.
_PANEL_SERIES = 5  # What closes so many series, and leaves none open, holds for a new one too.
_FEWEST_CLOSINGS, _FEWEST_SALES = (
    2,
    3,
)  # One zero is no pattern, and a series that hardly sells has none.


class Condition(NamedTuple):
    kind: Literal["column", "holiday", "date", "season"]
    text: str
    holds: Array
    """[rows] of the timeline."""
    column: str = ""
    season: float = 0
    in_spans: bool = False
    """It holds only in the spans that were found, not wherever the text is true."""


class Closures(NamedTuple):
    causes: Array
    """[rows] the place in `conditions` of what closes a period, or -1."""
    conditions: list[Condition]
    chosen: Array
    """[n, conditions]"""
    chances: Array
    """[n, horizon] the chance of a closure that has not lasted long enough to be sure."""

    def notes(self, rows: Timeline) -> Iterator[tuple[Array, list[str]]]:
        """Yield series and their notes: those that close, that may close, and that have reopened."""
        lasting, marked = self.chosen.copy(), np.flatnonzero(self.causes >= 0)
        for at, condition in enumerate(self.conditions):
            if condition.in_spans:
                lasting[:, at] = rows.ahead(condition.holds).any(axis=1)
        series = np.unique(rows.owners[marked])
        closing = series[lasting[series].any(axis=1)]
        texts = (
            " or ".join(self.conditions[at].text for at in np.flatnonzero(lasting[row]))
            for row in closing
        )
        yield (
            closing,
            [" ".join(f"closed: the forecast is 0 when {text}".split()) for text in texts],
        )
        doubted = np.flatnonzero(self.chances.any(axis=1))
        text = "may be closed: no sales lately at one time of the day or week; the chance that this lasts is {:.0%}"
        yield (
            doubted,
            [text.format(chance) for chance in self.chances[doubted].max(axis=1, initial=0)],
        )
        earlier = np.setdiff1d(series, np.union1d(closing, doubted))
        yield earlier, ["closed for a time: no model learns from those zeros"] * len(earlier)


def find_closures(plan: Parameters, batch: Batch, task: Task, rows: Timeline) -> Closures:
    """`plan` says which kinds to look for. Those of format 3 and before have no `closed_spans`."""
    causes, chances = np.full(len(rows.past), -1), np.zeros((len(batch), rows.horizon))
    closures = Closures(causes, [], np.zeros((len(batch), 0), bool), chances)
    if plan["closures"]:
        closures = _throughout(closures, plan, batch, task, rows)
    if plan.get("closed_spans") and (batch.values == 0).any():
        closures = _in_spans(closures, batch, task, rows)
    return closures


def _in_spans(closures: Closures, batch: Batch, task: Task, rows: Timeline) -> Closures:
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


def _throughout(
    none: Closures, plan: Parameters, batch: Batch, task: Task, rows: Timeline
) -> Closures:
    """Find the conditions under which a series has never sold.

    The one that explains most zeros comes first. A further one must explain others.
    """
    causes, zero = none.causes, batch.observed & (batch.values == 0)
    shared = plan.get("closing", np.empty(0, str))
    conditions = list(_conditions(plan, batch, task, rows)) if zero.any() or len(shared) else []
    chosen = np.zeros((len(batch), len(conditions)), bool)
    if not conditions:
        return none
    holds, sold = [one.holds[rows.past] for one in conditions], batch.observed & ~zero
    never = np.column_stack([batch.reduce(np.add, one & sold) == 0 for one in holds])
    sales, left = batch.reduce(np.add, sold), zero.copy()
    # If every shop is shut on a holiday, a new shop is taken to be shut too.
    taken = never & np.isin([one.text for one in conditions], shared)
    while True:
        for at in np.flatnonzero(taken.any(axis=0)):
            causes[conditions[at].holds & taken[rows.owners, at] & (causes < 0)] = at
        chosen |= taken
        left &= causes[rows.past] < 0
        counts = np.zeros(never.shape)
        for at in np.flatnonzero(never.any(axis=0)):
            counts[:, at] = batch.reduce(np.add, holds[at] & left) * never[:, at]
        best, others = counts.max(axis=1), batch.reduce(np.add, left) - counts.max(axis=1)
        chance = ((others + 1) / (others + sales + 2)) ** best
        sure = (
            (best >= _FEWEST_CLOSINGS)
            & (chance < _CHANCE / len(conditions))
            & (sales >= _FEWEST_SALES)
        )
        if not sure.any():
            return Closures(causes, conditions, chosen, none.chances)
        taken = sure[:, None] & (np.arange(len(conditions)) == counts.argmax(axis=1)[:, None])


def shared_closures(closures: Closures, batch: Batch, rows: Timeline) -> Array:
    """Name the conditions that close several series, and under which none has sold."""
    sold = batch.observed & (batch.values != 0)
    return np.array(
        [
            one.text
            for one, count in zip(closures.conditions, closures.chosen.sum(axis=0), strict=True)
            if not one.in_spans
            and count >= min(_PANEL_SERIES, len(batch))
            and not (one.holds[rows.past] & sold).any()
        ],
        str,
    )


def _conditions(plan: Parameters, batch: Batch, task: Task, rows: Timeline) -> Iterator[Condition]:
    names = task.known_names_of(batch)
    for at, name in enumerate(names):
        if name:
            column = rows.joined(batch.known[:, at], batch.future[:, :, at])
            if names.count(name) > 1:
                yield Condition(
                    "column", f"{name} is {task.known_categories[at]}", column == 1, name
                )
            else:
                yield from (
                    Condition("column", f"{name} is {value}", column == value, name)
                    for value in (0, 1)
                )
    if not task.calendar or period_days(task.calendar) > 1:
        return
    days = task.calendar.wall(rows.periods) // DAY
    if task.season_length > 7 or not len(days):  # Hours of one day are no separate evidence.
        return
    for at, name in enumerate(day_name):
        yield Condition("season", f"it is {name}", (days + 3) % 7 == at, season=7)
    countries, years = task.countries_of(batch)[rows.owners], years_around(days)
    for name, today in zip(
        plan["holidays"], plan.get("holiday_names", plan["holidays"]), strict=True
    ):
        holds = np.zeros(len(days), bool)
        for at, code in enumerate(task.countries):
            if today in (named := named_holidays(code, years)):
                holds[countries == at] = np.isin(days[countries == at], named[today])
        yield Condition("holiday", f"it is {name}", holds)
    dates = day_of_year(days)
    for date in plan["dates"]:
        yield Condition("date", f"it is {date % 100} {month_name[date // 100]}", dates == date)
