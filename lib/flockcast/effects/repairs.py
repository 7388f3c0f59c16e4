"""History that misleads: one-off values, a lasting shift, a seller that has stopped."""

from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.effects.anomalies import DIP, LEVEL_SHIFT, SPIKE, Anomalies
from flockcast.effects.decomposition import Decomposition
from flockcast.effects.design import Design
from flockcast.task import Task

_REPLACED = 6.0  # In standard deviations.
_MOST_REPLACED = 0.01  # For the mean: beyond this share, spikes are a part of it.


def stopped_for(batch: Batch, closed: Array, task: Task) -> Array:
    """Return [n] the open periods since a steady seller's last sale, if it has never paused so long."""
    counted, sold = batch.observed & ~closed, batch.observed & (batch.values != 0)
    zeros = np.cumsum(counted & ~sold)
    first = np.arange(len(sold)) == batch.offsets[batch.owners]
    runs = zeros - np.maximum.accumulate(np.where(sold | first, zeros, 0))
    last = runs[np.maximum(batch.offsets[1:] - 1, 0)]
    earlier = batch.reduce(np.maximum, np.roll(runs, 1) * (sold & ~first))
    sales = batch.reduce(np.add, sold)
    others = batch.reduce(np.add, counted) - sales - last
    chance = ((others + 1) / (others + sales + 2)) ** last
    least = (
        2 * task.season_length if len(task.seasons) > 1 or task.season_length in (5, 6, 7) else 3
    )
    steady = (sales >= 8) & (others < sales / 3) & (batch.reduce(np.minimum) >= 0)
    return last * (steady & (chance < 1e-4) & (last >= least) & (last > 1.5 * earlier))


def without_one_offs(
    given: Decomposition, anomalies: Anomalies, task: Task, chosen: Array
) -> Batch:
    batch, scale = given.design.batch, given.design.scale
    age = batch.offsets[batch.owners + 1] - np.arange(len(batch.values))
    odd = np.isin(anomalies.kinds, (SPIKE, DIP))
    marked = (
        odd
        & ((anomalies.scores > _REPLACED) | (batch.values == 0))
        & (chosen & ~scale.sparse)[batch.owners]
    )
    # The last values may begin a new level, and what was seen in one year only may be its season.
    place = batch.lengths[batch.owners] - age
    marked &= place < batch.reduce(np.maximum, place * ~odd)[batch.owners]
    for season in task.seasons:
        alone = (age <= season) & (place < season)
        marked &= ~(alone & (season - age < task.horizon))
    if task.aim == "mean":
        marked &= (batch.reduce(np.add, odd) <= np.maximum(_MOST_REPLACED * batch.lengths, 1))[
            batch.owners
        ]
    counts = batch.reduce(np.add, marked).astype(int)
    rows = np.flatnonzero(counts)
    values = np.where(marked, scale.restore(anomalies.expected, batch.owners), batch.values)
    notes = [f"one-off values: {count} replaced by what was expected" for count in counts[rows]]
    return replace(batch.noted(rows, notes), values=values)


def at_latest_level(
    batch: Batch, design: Design, anomalies: Anomalies, task: Task, chosen: Array
) -> Batch:
    """A series that has shifted more than once may well shift back, so it stays as it is."""
    places, scale = np.flatnonzero(anomalies.kinds == LEVEL_SHIFT), design.scale
    once = chosen & (np.bincount(batch.owners[places], minlength=len(batch)) == 1)
    places = places[once[batch.owners[places]] & (batch.values[places] != 0)]
    values, notes = batch.values.copy(), []
    for at in places:
        row, jump = batch.owners[at], anomalies.jumps[at]
        before = slice(batch.offsets[row], at)
        if scale.logged[row]:
            values[before] *= np.exp(jump)
            size = f"{np.expm1(jump):+.0%}"
        else:
            values[before] += jump * scale.sizes[row]
            size = f"{jump * scale.sizes[row]:+.4g}"
        period = int(batch.starts[row] + at - batch.offsets[row])
        when = task.calendar.show(period) if task.calendar else period
        notes.append(f"level shift: {size} from {when}, taken as the new level")
    return replace(batch.noted(batch.owners[places], notes), values=values)
