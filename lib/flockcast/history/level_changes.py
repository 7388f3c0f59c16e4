"""Abrupt jumps and drops, which may last or go back."""

from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled, helper
from flockcast.core.parameters import Parameters
from flockcast.history.anomalies import LEVEL_SHIFT, Anomalies
from flockcast.history.remainder import Remainder, median_between
from flockcast.history.scale import Scale
from flockcast.history.survival import DROP, JUMP, SURE, Doubt, Episodes, chances_to_last
from flockcast.task import Task

# In standard deviations. One value can begin an episode, so noise must hardly ever do it.
_STEP = 5.0
_ABRUPT = 0.5  # The share of a change that must come in one step. Anything slower is a trend.
_RECENT_REACHES = 2  # An older change must have been found as a level shift, which asks for more.
_AGE_TO_FORGIVE = 4  # From this age on, one stray value does not end an episode.


def find_level_changes(remainder: Remainder) -> Episodes:
    """Return every jump and drop of the history. A drop to zero is left to `find_zero_runs`."""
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
    """Return the level shifts of the series that have just one. A series with several may well shift back."""
    places = np.flatnonzero(anomalies.kinds == LEVEL_SHIFT)
    once = np.bincount(batch.owners[places], minlength=len(batch)) == 1
    places = places[once[batch.owners[places]] & (batch.values[places] != 0)]
    series = batch.owners[places]
    ages = batch.offsets[series + 1] - places
    return _episodes_of(series, places, ages, np.ones(len(places), bool), anomalies.jumps[places])


def lasting_changes(remainder: Remainder, anomalies: Anomalies, changes: Episodes) -> Episodes:
    """Return, in order, the changes that a series is still in: a lone level shift, and a recent change."""
    shifts = lone_shifts(remainder.batch, anomalies)
    recent = changes.take(changes.is_open & (changes.ages <= _RECENT_REACHES * remainder.reach))
    is_latest = np.diff(recent.series, append=-1) != 0
    recent = recent.take(is_latest)
    shifted_at = np.full(len(remainder.batch), -np.inf)
    shifted_at[shifts.series] = shifts.starts
    # A change that begins before the shift, or right after it, is that shift once more.
    lasting = Episodes.join([shifts, recent.take(recent.starts > shifted_at[recent.series] + 1)])
    return lasting.take(np.argsort(lasting.starts))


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
    """Return a text such as `+60% from 2024-03-01` for each change."""
    texts = []
    for series, start, jump in zip(changes.series, changes.starts, changes.jumps, strict=True):
        if not scale.logged[series]:
            size = f"{jump * scale.sizes[series]:+.4g}"
        elif jump < np.log(4):
            size = f"{np.expm1(jump):+.0%}"
        else:
            size = f"{np.exp(jump):,.0f} times the level"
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
    """Return two arrays like `values`: where an episode begins, its age and its size, and elsewhere 0.

    An episode begins with an abrupt move to at least `least` from the median of the values before.
    """
    ages, jumps, buffer = np.zeros(len(values), np.int64), np.zeros(len(values)), np.zeros(reach)
    is_return = np.zeros(len(values) + 1, np.bool_)  # The end of an episode begins no other.
    for series in range(len(offsets) - 1):
        end = offsets[series + 1]
        for start in range(offsets[series] + reach, end):
            step = values[start] - values[start - 1]
            if abs(step) < least[start] * _ABRUPT or is_return[start]:
                continue
            old_level = median_between(values, start - reach, start, buffer)
            distance = values[start] - old_level
            if abs(distance) < least[start] or step / distance < _ABRUPT:
                continue
            age, jump = _follow(values[start:end], old_level, reach)
            ages[start], jumps[start], is_return[start + age] = age, jump, True
    return ages, jumps


@helper
def _follow(values: Array, old_level: float, reach: int) -> tuple[int, float]:
    """Return the age and size of the episode that `values` begin with.

    Its size is the mean distance of its first `reach` values from the old level. It lasts while the values
    are nearer to the new level than to the old.
    """
    age, total = 1, values[0] - old_level
    while age < len(values):
        jump, distance = total / min(age, reach), values[age] - old_level
        if distance / jump < 0.5:
            may_be_stray = age >= _AGE_TO_FORGIVE and age + 1 < len(values)
            if not (may_be_stray and (values[age + 1] - old_level) / jump >= 0.5):
                break
        total += distance * (age < reach)
        age += 1
    return age, total / min(age, reach)


def doubt_changes(
    doubt: Doubt, survival: Parameters, batch: Batch, scale: Scale, changes: Episodes, task: Task
) -> Batch:
    """Write into `doubt` the chance that each level change reverts. Return the batch with a note on each."""
    chances = chances_to_last(survival, changes, task)
    series, logged = changes.series, scale.logged[changes.series]
    doubt.chances[series] = np.where(chances < SURE, 1 - chances, 0)
    doubt.factors[series] = np.exp(-changes.jumps * logged)[:, None]
    doubt.offsets[series] = (-changes.jumps * scale.sizes[series] * ~logged)[:, None]
    notes = [
        f"level shift: {text}, taken as the new level"
        if chance >= SURE
        else f"level shift in doubt: {text}, with a chance of {chance:.0%} that it lasts up to the horizon"
        for text, chance in zip(
            describe_changes(batch, scale, changes, task), chances[:, -1], strict=True
        )
    ]
    return batch.noted(series, notes)
