"""Closures that may begin or end: a time of the day or of the week at which sales stayed at zero."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from flockcast.calendars.spans import period_length
from flockcast.calendars.units import DAY, WEEK
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled, helper
from flockcast.core.timeline import Timeline
from flockcast.task import Task

_FALSE_ALARMS = 0.001  # Per series: the chance that zeros at random are taken for a closure.
_SHORTEST_RUN = 2  # One zero is no pattern.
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
            if run < _SHORTEST_RUN:
                continue
            # An open run could have been in any slot, and a past one could have ended in any period.
            trials = slots if is_open else end - first
            zero_chance = _zero_chance(tally, slot, run, start - first, stop - first)
            if zero_chance**run < _FALSE_ALARMS / trials:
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
