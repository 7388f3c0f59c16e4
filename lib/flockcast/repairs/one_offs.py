"""Values that are far off and did not come again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.preparation.scale import Scale
from flockcast.repairs.anomalies import DIP, SPIKE, Anomalies
from flockcast.task import Task

_REPLACED = 6.0  # In standard deviations. Replacing a value takes more evidence than listing it.
_MOST_REPLACED = 0.01  # For the mean: beyond this share, spikes are a part of it.


class OneOffs(NamedTuple):
    places: Array
    """[one-offs] their places in the batch."""
    expected: Array
    """[one-offs] what replaces them, in the target's units."""

    def where(self, chosen: Array) -> "OneOffs":
        return OneOffs(self.places[chosen], self.expected[chosen])

    def replaced_in(self, batch: Batch) -> Batch:
        series, counts = np.unique(batch.owners[self.places], return_counts=True)
        values = batch.values.copy()
        values[self.places] = self.expected
        notes = [f"one-off values: {count} replaced by what was expected" for count in counts]
        return replace(batch.noted(series, notes), values=values)


def is_rare(batch: Batch, counts: Array) -> Array:
    """Mark [n] the series in which `counts` values are so few that replacing them hardly moves the mean."""
    return counts <= np.maximum(_MOST_REPLACED * batch.lengths, 1)


def far_off_values(batch: Batch, scale: Scale, anomalies: Anomalies, task: Task) -> OneOffs:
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
    position = np.arange(len(batch.values)) - batch.offsets[batch.owners]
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
    candidates = far_off_values(batch, scale, anomalies, task)
    places, recurs = candidates.places, np.zeros(len(candidates.places), bool)
    lags = {int(rounded(season)) for season in task.seasons for rounded in (np.floor, np.ceil)}
    for lag in lags | {-lag for lag in lags}:
        others = np.clip(places + lag, 0, len(batch.values) - 1)
        same_series = (batch.owners[others] == batch.owners[places]) & (others == places + lag)
        recurs |= same_series & (anomalies.kinds[others] == anomalies.kinds[places])
    return candidates.where(~recurs)
