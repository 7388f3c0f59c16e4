"""Abrupt jumps and drops, which may last or go back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled, helper
from flockcast.core.parameters import Parameters
from flockcast.history.anomalies import LEVEL_SHIFT, Anomalies
from flockcast.history.remainder import Remainder, Scale, median_between
from flockcast.history.survival import DROP, JUMP, SURE, Doubt, Episodes, chances_to_last
from flockcast.task import Task

# In standard deviations. One value can begin an episode, so noise must hardly ever do it.
_STEP = 5.0
_ABRUPT = 0.5  # The share of a change that must come in one step. Anything slower is a trend.
_RECENT_REACHES = 2  # An older change must have been found as a level shift, which asks for more.
_AGE_TO_FORGIVE = 4  # From this age on, one stray value does not end an episode.

_MOST_SHOCKS = 2  # More are a part of how the series behaves.
_RECOVERED = 0.25  # A level has begun to come back once it has made up this share of a jump.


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


class Levels(NamedTuple):
    lasting: Episodes
    """In order, the changes that a series is still in."""
    shocks: Episodes
    """Stretches from which the level has come back, wholly or in part. Their ages count all periods."""


def read_levels(
    remainder: Remainder, trend: Array, anomalies: Anomalies, changes: Episodes
) -> Levels:
    """Tell the changes that last from those that are over. `trend` is [N], on the regression's scale.

    A change lasts if it is recent, if it is a series' only level shift and the level has not come back, or as
    far as a recovery falls short. A series with several shifts may well shift back.
    """
    batch = remainder.batch
    places = np.flatnonzero(anomalies.kinds == LEVEL_SHIFT)
    series = batch.owners[places]
    ages, is_open = batch.offsets[series + 1] - places, np.ones(len(places), bool)
    shifts = _episodes_of(series, places, ages, is_open, anomalies.jumps[places])
    over = _recoveries(remainder, trend, np.union1d(shifts.starts, changes.starts))
    shocks = over.take(_are_shocks(over, batch, remainder))

    def outside(episodes: Episodes, stretches: Episodes) -> Episodes:
        """The step back that ends a stretch belongs to it."""
        inside = ranges(stretches.starts, stretches.ages + 1)
        return episodes.take(~np.isin(episodes.starts, inside))

    shifts = outside(shifts, shocks)
    is_lone = np.bincount(shifts.series, minlength=len(batch))[shifts.series] == 1
    shifts = outside(shifts.take(is_lone & (batch.values[shifts.starts] != 0)), over)
    short = over.take(over.is_open & ~np.isin(over.series, shifts.series))
    short = replace(short, ages=batch.offsets[short.series + 1] - short.starts)
    shifts = Episodes.join([shifts, short.take(np.isin(short.starts, shocks.starts))])
    recent = changes.take(changes.is_open & (changes.ages <= _RECENT_REACHES * remainder.reach))
    recent = outside(recent.take(np.diff(recent.series, append=-1) != 0), shocks)
    shifted_at = np.full(len(batch), -np.inf)
    shifted_at[shifts.series] = shifts.starts
    # A change that begins before the shift, or right after it, is that shift once more.
    lasting = Episodes.join([shifts, recent.take(recent.starts > shifted_at[recent.series] + 1)])
    return Levels(lasting.take(np.argsort(lasting.starts)), shocks)


def _recoveries(remainder: Remainder, trend: Array, places: Array) -> Episodes:
    """Follow the changes at `places` until the level is back.

    One that falls short is open, and its jump is what it lacks.
    """
    levels, used, reach = remainder.values + trend[remainder.used], remainder.used, remainder.reach
    starts = np.searchsorted(used, places)
    owners = remainder.owners[starts]
    firsts, ends = remainder.offsets[owners], remainder.offsets[owners + 1]
    around = np.clip(starts[:, None] + np.arange(-reach, reach), firsts[:, None], ends[:, None] - 1)
    jumps = np.median(levels[around[:, reach:]], axis=1) - np.median(
        levels[around[:, :reach]], axis=1
    )
    found, free = [], 0
    for at in np.flatnonzero(
        (np.abs(jumps) > _STEP * remainder.steady_noise[owners]) & (starts + reach < ends)
    ):
        first, jump = firsts[at], jumps[at]
        noise = remainder.steady_noise[owners[at]] / abs(jump)
        if places[at] >= free and (
            recovery := _recovery(levels[first : ends[at]] / jump, starts[at] - first, reach, noise)
        ):
            since, back, lacking = used[first + recovery[0]], used[first + recovery[1]], recovery[2]
            found.append((owners[at], since, back - since, lacking > 0, lacking * jump))
            free = back + 1
    return _episodes_of(*map(np.array, zip(*found, strict=True))) if found else Episodes.none()


def _recovery(levels: Array, start: int, reach: int, noise: float) -> tuple[int, int, float] | None:
    """Return where a change began, where its recovery ended, and the share of it that is left then.

    `levels` and `noise` are in units of its jump. A trend that the series had before is no recovery.
    """
    before = levels[max(start - 6 * reach, 0) : start]
    third, old = max(len(before) // 3, 1), np.median(before[-reach:])
    slope = (np.median(before[-third:]) - np.median(before[:third])) / max(len(before) - third, 1)
    left = median_filter(levels[start:] - old, reach // 2 | 1, mode="mirror")
    tolerance = min(noise, _RECOVERED)
    lacking = left[-1] if left.min() > tolerance else 0.0
    back = int(np.argmax(left <= lacking + tolerance))
    made_up = 1 - max(left[back], left[back] - slope * (back + reach / 2))
    if made_up < (max(_RECOVERED, _STEP * noise) if lacking else 0.5):
        return None
    began = start - int(
        levels[start - 1] - old > _STEP / 2 * noise
    )  # It may have begun within a period.
    return began, start + back, lacking * (lacking > 2 * noise)


def _are_shocks(over: Episodes, batch: Batch, remainder: Remainder) -> Array:
    """Mark the stretches that are to be filled in: those that a level follows, and that are rare.

    One that has come again a season later, or that could do so within the horizon, may be the season.
    """
    series, task = over.series, remainder.task
    chosen = (over.ages >= remainder.reach) & (2 * over.ages <= batch.lengths[series])
    chosen &= np.bincount(series, chosen, len(batch))[series] <= _MOST_SHOCKS
    position, away = over.starts - batch.offsets[series], np.zeros(len(batch.values), bool)
    away[ranges(over.starts, over.ages)] = True
    for season in map(round, task.seasons):
        seen = np.zeros(len(over), bool)
        for other in (position + over.ages // 2 + lag for lag in (-season, season)):
            inside = (other >= 0) & (other < batch.lengths[series]) & (over.ages < season)
            chosen &= ~(inside & away[(batch.offsets[series] + other) * inside])
            seen |= inside
        chosen &= (
            seen
            | (over.ages >= season)
            | (position + season >= batch.lengths[series] + task.horizon)
        )
    return chosen


def shock_notes(batch: Batch, shocks: Episodes, task: Task) -> list[str]:
    firsts = batch.periods[shocks.starts] if len(shocks) else shocks.starts
    show = task.calendar.show if task.calendar else str
    return [
        f"shock: no model learns from {show(int(first))} to {show(int(first + age - 1))}, "
        "after which the level came back"
        for first, age in zip(firsts, shocks.ages, strict=True)
    ]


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
