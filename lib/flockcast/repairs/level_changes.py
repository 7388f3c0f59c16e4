"""Abrupt jumps and drops, which may last or go back."""

from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.preparation.scale import Scale
from flockcast.repairs.anomalies import LEVEL_SHIFT, Anomalies
from flockcast.repairs.remainder import Remainder, median_between
from flockcast.repairs.survival import DROP, JUMP, Episodes
from flockcast.task import Task

_STEP = 5.0  # In standard deviations.
_LARGE_JUMP = np.log(4)  # From here on, a note gives a multiple and no percentage.
_RECENT_REACHES = 2  # An older change must have been found as a level shift, which asks for more.
_AGE_TO_FORGIVE = 4  # From this age on, one stray value does not end an episode.


def find_level_changes(remainder: Remainder) -> Episodes:
    """Return every episode of the history. A drop to zero is a run of zeros, and none of these."""
    scale, is_zero = remainder.scale, remainder.batch.values[remainder.used] == 0
    kept = np.flatnonzero(~(is_zero & scale.logged[remainder.owners]))
    offsets = np.searchsorted(kept, remainder.offsets)
    least = remainder.least_step(_STEP)[kept]
    ages, jumps = _episodes(remainder.values[kept], offsets, remainder.reach, least)
    firsts = np.flatnonzero(ages)
    series, ages, jumps = remainder.owners[kept[firsts]], ages[firsts], jumps[firsts]
    is_open = firsts + ages == offsets[series + 1]
    return _episodes_of(series, remainder.used[kept[firsts]], ages, is_open, jumps)


def lone_shifts(batch: Batch, anomalies: Anomalies) -> Episodes:
    """Return the level shifts of the series that have just one. Others may well shift back."""
    places = np.flatnonzero(anomalies.kinds == LEVEL_SHIFT)
    once = np.bincount(batch.owners[places], minlength=len(batch)) == 1
    places = places[once[batch.owners[places]] & (batch.values[places] != 0)]
    series = batch.owners[places]
    ages = batch.offsets[series + 1] - places
    return _episodes_of(series, places, ages, np.ones(len(places), bool), anomalies.jumps[places])


def lasting_changes(remainder: Remainder, anomalies: Anomalies, changes: Episodes) -> Episodes:
    """Return, in order, the changes that a series is still in: a lone level shift, and a recent change."""
    shifts = lone_shifts(remainder.batch, anomalies)
    recent = changes.where(changes.is_open & (changes.ages <= _RECENT_REACHES * remainder.reach))
    recent = recent.where(np.diff(recent.series, append=-1) != 0)
    shifted_at = np.full(len(remainder.batch), -(2**62))
    shifted_at[shifts.series] = shifts.starts
    found = Episodes.join(shifts, recent.where(recent.starts > shifted_at[recent.series] + 1))
    return found.where(np.argsort(found.starts))


def at_latest_level(batch: Batch, scale: Scale, changes: Episodes) -> Batch:
    """Move the history before each change to the level after it."""
    values = batch.values.copy()
    for series, start, jump in zip(changes.series, changes.starts, changes.jumps, strict=True):
        before = slice(batch.offsets[series], start)
        if scale.logged[series]:
            values[before] *= np.exp(jump)
        else:
            values[before] += jump * scale.sizes[series]
    return replace(batch, values=values)


def describe_changes(batch: Batch, scale: Scale, changes: Episodes, task: Task) -> list[str]:
    """Return a text such as `+60% from 2024-03-01` for each."""
    texts = []
    for series, start, jump in zip(changes.series, changes.starts, changes.jumps, strict=True):
        size = f"{jump * scale.sizes[series]:+.4g}"
        if scale.logged[series]:
            size = (
                f"{np.expm1(jump):+.0%}"
                if jump < _LARGE_JUMP
                else f"{np.exp(jump):,.0f} times the level"
            )
        period = int(batch.starts[series] + start - batch.offsets[series])
        texts.append(f"{size} from {task.calendar.show(period) if task.calendar else period}")
    return texts


def _episodes_of(
    series: Array, starts: Array, ages: Array, is_open: Array, jumps: Array
) -> Episodes:
    return Episodes(
        series, starts, np.where(jumps > 0, JUMP, DROP), ages, is_open, np.ones_like(ages), jumps
    )


@compiled
def _episodes(values: Array, offsets: Array, reach: int, least: Array) -> tuple[Array, Array]:
    """Return at each episode's first value its age and its size. It lasts while the values are nearer
    to its mean than to the level before it."""
    ages, jumps, ordered = np.zeros(len(values), np.int64), np.zeros(len(values)), np.zeros(reach)
    is_return = np.zeros(len(values) + 1, np.bool_)
    for series in range(len(offsets) - 1):
        end = offsets[series + 1]
        for at in range(offsets[series] + reach, end):
            step = values[at] - values[at - 1]
            if abs(step) < least[at] / 2 or is_return[at]:
                continue
            before = median_between(values, at - reach, at, ordered)
            total = values[at] - before
            if abs(total) < least[at] or step / total < 0.5:
                continue
            age = 1
            while at + age < end:
                jump, away = total / min(age, reach), values[at + age] - before
                stray = age >= _AGE_TO_FORGIVE and at + age + 1 < end
                if away / jump < 0.5 and not (
                    stray and (values[at + age + 1] - before) / jump >= 0.5
                ):
                    break
                total += away * (age < reach)
                age += 1
            ages[at], jumps[at], is_return[at + age] = age, total / min(age, reach), True
    return ages, jumps
