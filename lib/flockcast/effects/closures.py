"""Conditions under which a series has never sold anything: a known column, a holiday, a weekday."""

from calendar import day_name, month_name
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flockcast.calendars.holidays import named_holidays, years_around
from flockcast.calendars.units import DAY
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.calendar_terms import day_of_year, period_days
from flockcast.effects.covariate_terms import known_names
from flockcast.effects.terms import CALENDAR, HOLIDAYS, component_of, season_name
from flockcast.effects.timeline import Timeline
from flockcast.task import Task

_CHANCE = 0.01
_PANEL_SERIES = 5


class Condition(NamedTuple):
    component: str
    text: str
    holds: Array
    """[rows] of the timeline."""


class Closures(NamedTuple):
    causes: Array
    """[rows] the place in `conditions` of what closes a period, or -1."""
    conditions: list[Condition]
    chosen: Array
    """[n, conditions]"""


def find_closures(plan: Parameters, batch: Batch, task: Task, rows: Timeline) -> Closures:
    """The condition that explains most zeros comes first. A further one must explain others."""
    causes, zero = np.full(len(rows.past), -1), batch.observed & (batch.values == 0)
    shared = plan.get("closing", np.empty(0, str))
    conditions = list(_conditions(plan, batch, task, rows)) if zero.any() or len(shared) else []
    chosen = np.zeros((len(batch), len(conditions)), bool)
    if not conditions:
        return Closures(causes, conditions, chosen)
    holds, sold = [one.holds[rows.past] for one in conditions], batch.observed & ~zero
    never = np.column_stack([batch.reduce(np.add, one & sold) == 0 for one in holds])
    sales, left = batch.reduce(np.add, sold), zero.copy()
    # What closes every other series closes one that has not met it yet.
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
        sure = (best >= 2) & (chance < _CHANCE / len(conditions)) & (sales >= 3)
        if not sure.any():
            return Closures(causes, conditions, chosen)
        taken = sure[:, None] & (np.arange(len(conditions)) == counts.argmax(axis=1)[:, None])


def shared_closures(closures: Closures, batch: Batch, rows: Timeline) -> Array:
    """Name the conditions that close several series, and under which none has sold."""
    sold = batch.observed & (batch.values != 0)
    return np.array(
        [
            one.text
            for one, count in zip(closures.conditions, closures.chosen.sum(axis=0), strict=True)
            if count >= min(_PANEL_SERIES, len(batch)) and not (one.holds[rows.past] & sold).any()
        ],
        str,
    )


def _conditions(plan: Parameters, batch: Batch, task: Task, rows: Timeline) -> Iterator[Condition]:
    names = known_names(batch, task)
    for at, name in enumerate(names):
        if name:
            column = rows.joined(batch.known[:, at], batch.future[:, :, at])
            if names.count(name) > 1:
                yield Condition(
                    component_of(name), f"{name} is {task.known_categories[at]}", column == 1
                )
            else:
                yield from (
                    Condition(component_of(name), f"{name} is {value}", column == value)
                    for value in (0, 1)
                )
    if not task.calendar or period_days(task.calendar) > 1:
        return
    days = task.calendar.wall(rows.periods) // DAY
    if task.season_length > 7 or not len(days):  # Hours of one day are no separate evidence.
        return
    for at, name in enumerate(day_name):
        yield Condition(
            season_name(7) if 7 in plan["seasons"] else CALENDAR,
            f"it is {name}",
            (days + 3) % 7 == at,
        )
    countries, years = task.countries_of(batch)[rows.owners], years_around(days)
    for name in plan["holidays"]:
        holds = np.zeros(len(days), bool)
        for at, code in enumerate(task.countries):
            if name in (named := named_holidays(code, years)):
                holds[countries == at] = np.isin(days[countries == at], named[name])
        yield Condition(HOLIDAYS, f"it is {name}", holds)
    dates = day_of_year(days)
    for date in plan["dates"]:
        yield Condition(CALENDAR, f"it is {date % 100} {month_name[date // 100]}", dates == date)
