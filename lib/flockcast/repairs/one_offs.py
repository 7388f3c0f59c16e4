"""Values that are far off and did not come again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.preparation.scale import Scale
from flockcast.repairs.anomalies import DIP, SPIKE, Anomalies
from flockcast.task import Task

_REPLACED = 6.0  # In standard deviations.
_MOST_REPLACED = 0.01  # For the mean: beyond this share, spikes are a part of it.


class OneOffs(NamedTuple):
    places: Array
    expected: Array

    def where(self, chosen: Array) -> "OneOffs":
        return OneOffs(self.places[chosen], self.expected[chosen])

    def replaced_in(self, batch: Batch) -> Batch:
        series, counts = np.unique(batch.owners[self.places], return_counts=True)
        values = batch.values.copy()
        values[self.places] = self.expected
        notes = [f"one-off values: {count} replaced by what was expected" for count in counts]
        return replace(batch.noted(series, notes), values=values)


def is_rare(batch: Batch, counts: Array) -> Array:
    return counts <= np.maximum(_MOST_REPLACED * batch.lengths, 1)


def far_off_values(batch: Batch, scale: Scale, anomalies: Anomalies, task: Task) -> OneOffs:
    """Return the spikes and dips that would mislead the members, whether or not they recur."""
    age = batch.offsets[batch.owners + 1] - np.arange(len(batch.values))
    odd = np.isin(anomalies.kinds, (SPIKE, DIP))
    marked = (
        odd & ((anomalies.scores > _REPLACED) | (batch.values == 0)) & ~scale.sparse[batch.owners]
    )
    # The last values may begin a new level, and what was seen in one year only may be its season.
    place = batch.lengths[batch.owners] - age
    marked &= place < batch.reduce(np.maximum, place * ~odd)[batch.owners]
    for season in task.seasons:
        alone = (age <= season) & (place < season)
        marked &= ~(alone & (season - age < task.horizon))
    if task.aim == "mean":
        marked &= is_rare(batch, batch.reduce(np.add, odd))[batch.owners]
    places = np.flatnonzero(marked)
    return OneOffs(places, scale.restore(anomalies.expected[places], batch.owners[places]))


def find_one_offs(batch: Batch, scale: Scale, anomalies: Anomalies, task: Task) -> OneOffs:
    """A value that has its like a season before or after it is no one-off."""
    found = far_off_values(batch, scale, anomalies, task)
    places, recurs = found.places, np.zeros(len(found.places), bool)
    for lag in {
        side * int(whole(one))
        for one in task.seasons
        for whole in (np.floor, np.ceil)
        for side in (-1, 1)
    }:
        others = np.clip(places + lag, 0, len(batch.values) - 1)
        alike = (batch.owners[others] == batch.owners[places]) & (others == places + lag)
        recurs |= alike & (anomalies.kinds[others] == anomalies.kinds[places])
    return found.where(~recurs)
