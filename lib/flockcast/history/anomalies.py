"""Unusual past values: what is far from the running median, and which of it came only once."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array, Arrays, offsets_of
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.history.remainder import Remainder, Scale, median_between, quantile_by
from flockcast.task import Task

SPIKE, DIP, LEVEL_SHIFT, STOCK_OUT = 1, 2, 3, 4
KINDS = ("", "spike", "dip", "level_shift", "stock_out")
_LISTED = 4.0  # In standard deviations. Normal noise goes beyond it once in 16,000 values.
# As with Student's t, that limit rises for few values: by this over their number.
_SHORT_HISTORY = 4
# A level shift needs more deviations, as it changes a forecast more than a spike does.
_SHIFT = 5.0
_FEWEST_SALES = 5  # Fewer do not show a sparse item's usual sale.
# The quantile of a sparse item's sales that is taken as usual. Most sales are small.
_USUAL_SALE = 0.75
_RARE_SALE = 6.0  # A sparse item's sales vary widely, so a spike is so many times its usual one.
_SMALL_COUNT = 30  # Below it, a count's noise is mostly chance.
_COUNT_NOISE = 0.1  # Whole numbers that vary less than this are no random counts.
_ABRUPT = 0.6  # The share of a level shift that must come in one step. Anything slower is a trend.
_LASTING = 3  # Fewer values at a new level may be a surge.
# Noise may put a value on the wrong side of a shift: one per so many of the reach.
_REACH_PER_STRAY = 4


class Anomalies(NamedTuple):
    """[N] for each value of the history. `expected` is on the regression's scale."""

    kinds: Array
    """Places in `KINDS`. 0 for an ordinary value."""
    expected: Array
    scores: Array
    """The distance from what was expected, in standard deviations."""
    jumps: Array
    """At a level shift, its size on the regression's scale."""


def find_anomalies(remainder: Remainder) -> Anomalies:
    """Return the spikes, dips and level shifts. Values that the regression left out get zeros."""
    of_used = _with_level_shifts(_spikes_and_dips(remainder), remainder)
    of_used = of_used._replace(scores=np.abs(of_used.scores))
    size = len(remainder.batch.values)
    anomalies = Anomalies(np.zeros(size, np.int8), *np.zeros((3, size)))
    for field, values in zip(anomalies, of_used, strict=True):
        field[remainder.used] = values
    return anomalies


def _spikes_and_dips(remainder: Remainder) -> Anomalies:
    """Return an entry per used value."""
    scores = _scores(remainder)
    is_far = np.abs(scores) > _LISTED * (1 + _SHORT_HISTORY / remainder.counts[remainder.owners])
    is_anomaly = is_far & remainder.judged & ~_usual_sales(remainder)
    kinds = np.where(scores > 0, SPIKE, DIP) * is_anomaly
    return Anomalies(kinds, remainder.level + remainder.explained, scores, np.zeros(len(kinds)))


def _with_level_shifts(anomalies: Anomalies, remainder: Remainder) -> Anomalies:
    """Add the level shifts. The first values at a new level then no longer count as spikes or dips."""
    offsets, reach, (kinds, expected, scores, _) = remainder.offsets, remainder.reach, anomalies
    jumps = _jumps(remainder.values, offsets, reach, remainder.least_step(_SHIFT))
    for start in np.flatnonzero(jumps):
        kinds[start : start + _LASTING], kinds[start] = 0, LEVEL_SHIFT
        end = offsets[remainder.owners[start] + 1]
        if end - start <= reach:  # The running median has not caught up yet.
            kinds[start + 1 : end] = 0
        new_level = remainder.values[start : start + _LASTING].mean()
        expected[start] = new_level - jumps[start] + remainder.explained[start]
        scores[start] = jumps[start] / remainder.spread[start]
    return Anomalies(kinds, expected, scores, jumps)


def _scores(remainder: Remainder) -> Array:
    """Return each used value's signed distance from the level, in standard deviations.

    A small count is taken to vary at least as much as a Poisson count does.
    """
    batch, expected = remainder.batch, remainder.expected_units
    scores = (remainder.values - remainder.level) / remainder.spread
    is_count = batch.is_whole & remainder.scale.logged & (remainder.noise > _COUNT_NOISE)
    is_small_count = is_count[remainder.owners] & (expected < _SMALL_COUNT)
    poisson_scores = np.abs(_anscombe(batch.values[remainder.used]) - _anscombe(expected))
    return np.where(is_small_count, np.clip(scores, -poisson_scores, poisson_scores), scores)


def _anscombe(counts: Array) -> Array:
    return 2 * np.sqrt(np.abs(counts) + (3 / 8))


def _usual_sales(remainder: Remainder) -> Array:
    """Mark the used values of sparse series that are not much larger than the series' other sales."""
    owners, values = remainder.owners, remainder.batch.values[remainder.used]
    sparse = remainder.scale.sparse[owners]
    sold = sparse & (values > 0)
    sale_counts = np.bincount(owners[sold], minlength=len(remainder.batch))
    usual = quantile_by(values[sold], offsets_of(sale_counts), _USUAL_SALE)
    usual = np.where(sale_counts >= _FEWEST_SALES, usual, np.inf)
    return sparse & (values < _RARE_SALE * np.maximum(usual[owners], remainder.expected_units))


@compiled
def _jumps(values: Array, offsets: Array, reach: int, least: Array) -> Array:
    """Return for each value the size of the level shift that begins there, or 0.

    A shift is at least `least` in size, is abrupt, and separates the values before it from those after.
    """
    jumps, buffer = np.zeros(len(values)), np.zeros(2 * reach)
    for series in range(len(offsets) - 1):
        for start in range(offsets[series] + reach, offsets[series + 1] - _LASTING + 1):
            step = values[start] - values[start - 1]
            if abs(step) < least[start] / 2:  # Too small to be abrupt, so the medians are spared.
                continue
            end = min(start + 2 * reach, offsets[series + 1])
            before = median_between(values, start - reach, start, buffer)
            jump = median_between(values, start, min(start + reach, end), buffer) - before
            if abs(jump) < least[start] or step / jump < _ABRUPT:
                continue
            strays = 0
            for other in range(start - reach, end):
                is_nearer_new_level = (values[other] - before) / jump > 0.5
                if is_nearer_new_level != (other >= start):
                    # A stray right beside the shift rules it out.
                    strays += reach if -_LASTING <= other - start < _LASTING else 1
            if strays <= reach // _REACH_PER_STRAY:
                jumps[start] = jump
    return jumps


_REPLACED = 6.0  # In standard deviations. Replacing a value takes more evidence than listing it.
_MOST_REPLACED = 0.01  # For the mean: beyond this share, spikes are a part of it.


@dataclass(frozen=True)
class OneOffs(Arrays):
    places: Array
    """[one-offs] their places in the batch."""
    expected: Array
    """[one-offs] what replaces them, in the target's units."""

    def replaced_in(self, batch: Batch) -> Batch:
        series, counts = np.unique(batch.owners[self.places], return_counts=True)
        values = batch.values.copy()
        values[self.places] = self.expected
        notes = [f"one-off values: {count} replaced by what was expected" for count in counts]
        return replace(batch.noted(series, notes), values=values)


def is_rare(batch: Batch, counts: Array) -> Array:
    """Mark [n] the series in which `counts` values are so few that replacing them hardly moves the mean."""
    return counts <= np.maximum(_MOST_REPLACED * batch.lengths, 1)


def _far_off_values(batch: Batch, scale: Scale, anomalies: Anomalies, task: Task) -> OneOffs:
    """Return the spikes and dips that would mislead the members, whether or not they recur."""
    is_odd = np.isin(anomalies.kinds, (SPIKE, DIP))
    is_far = (anomalies.scores > _REPLACED) | (batch.values == 0)
    replaced = (
        is_odd & is_far & ~scale.sparse[batch.owners] & ~_too_early_to_tell(batch, is_odd, task)
    )
    if task.aim == "mean":
        replaced &= is_rare(batch, batch.reduce(np.add, is_odd))[batch.owners]
    places = np.flatnonzero(replaced)
    return OneOffs(places, scale.restore(anomalies.expected[places], batch.owners[places]))


def _too_early_to_tell(batch: Batch, is_odd: Array, task: Task) -> Array:
    """Mark [N] the values that may yet turn out to be a new level, or a part of the season."""
    position = batch.positions
    age = batch.lengths[batch.owners] - position
    last_ordinary = batch.reduce(np.maximum, position * ~is_odd)[batch.owners]
    undecided = position >= last_ordinary
    for season in task.seasons:
        seen_once = (age <= season) & (position < season)
        comes_within_horizon = season - age < task.horizon
        undecided |= seen_once & comes_within_horizon
    return undecided


def find_one_offs(batch: Batch, scale: Scale, anomalies: Anomalies, task: Task) -> OneOffs:
    """Return the far-off values, except those with an anomaly of the same kind a season before or after."""
    candidates = _far_off_values(batch, scale, anomalies, task)
    places, recurs = candidates.places, np.zeros(len(candidates.places), bool)
    lags = {int(rounded(season)) for season in task.seasons for rounded in (np.floor, np.ceil)}
    for lag in lags | {-lag for lag in lags}:
        others = np.clip(places + lag, 0, len(batch.values) - 1)
        same_series = (batch.owners[others] == batch.owners[places]) & (others == places + lag)
        recurs |= same_series & (anomalies.kinds[others] == anomalies.kinds[places])
    return candidates.take(~recurs)
