"""Closures that may begin or end: a time of the day or of the week at which sales stayed at zero."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from flockcast.calendars.spans import period_length
from flockcast.calendars.units import DAY, WEEK
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.core.timeline import Timeline
from flockcast.task import Task

_FALSE_ALARMS = 0.001  # Per series: the chance that zeros at random are taken for a closure.


class Cycle(NamedTuple):
    text: str
    season: float
    labels: Array
    """[rows] each period's place in the cycle, from 0."""


def cycles_of(task: Task, periods: Array) -> Iterator[Cycle]:
    """Yield the day, if periods are shorter, and then the week. Opening hours follow the wall clock."""
    if not task.calendar or period_length(task.calendar) >= 2 or not len(periods):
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
    """A run of zeros at one place is a closure if chance explains it neither by the zeros of other
    places in that span, nor by that place's own zeros at other times."""
    chances, places = np.zeros(len(labels)), labels.max() + 1
    for series in range(len(offsets) - 1):
        first, end = offsets[series], offsets[series + 1] - horizon
        seen, zeros = np.zeros(places), np.zeros(places)
        for at in range(first, end):
            seen[labels[at]] += counted[at]
            zeros[labels[at]] += zero[at]
        # Running counts leave out the places that never sold: nights say nothing about the day.
        seen_before, zeros_before = np.zeros(end - first + 1), np.zeros(end - first + 1)
        for at in range(first, end):
            sells = zeros[labels[at]] < seen[labels[at]]
            seen_before[at - first + 1] = seen_before[at - first] + (counted[at] and sells)
            zeros_before[at - first + 1] = zeros_before[at - first] + (zero[at] and sells)
        # Where some places seldom sell, a place without sales may just be one of those.
        rates = zeros / np.maximum(seen, 1) * (zeros < seen)
        total, squares = rates.sum(), (rates * rates).sum()
        runs, starts = np.zeros(places), np.full(places, first)
        for at in range(first, end + places):
            place = labels[at] if at < end else at - end  # Runs that reach the end come last.
            if at < end and (zero[at] or not counted[at]):
                runs[place] += zero[at]
                continue
            run, start, stop = runs[place], starts[place], min(at, end)
            runs[place], starts[place] = 0, at + 1
            if run < 2:
                continue
            own = run * (zeros[place] < seen[place])
            others = seen_before[stop - first] - seen_before[start - first] - own
            other_zeros = zeros_before[stop - first] - zeros_before[start - first] - own
            usual = max(
                (other_zeros + 0.5) / (others + 1),
                (zeros[place] - run) / (seen[place] - run + 1),
                (squares - rates[place] ** 2) / (total - rates[place] + 1),
            )
            tried = places if at >= end else end - first
            if usual**run < _FALSE_ALARMS / tried:
                for row in range(start, stop + horizon * (at >= end)):
                    if labels[row] == place:
                        # Where there were sales once, each further zero halves the doubt.
                        chances[row] = 1 - 0.5 ** (run - 1) if row >= end and own else 1.0
    return chances
