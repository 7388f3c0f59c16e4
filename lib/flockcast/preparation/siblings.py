"""What the groups that a series belongs to have sold lately, over what is usual for them.

A group's signal in a period is the sum of its series' values, over the sum of their own means in the
periods before. Series that launch, end or have a gap are in both sums or in neither, so they do not
move it. It reads nothing later than its period, so one signal serves every cutoff.
"""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from flockcast.calendars.spans import period_length
from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch, hash_keys
from flockcast.core.compiled import compiled
from flockcast.files.options import InputOptions
from flockcast.task import Task

# In units of `unit_of`. For daily data, a group's level is its last four weeks against a quarter.
LEVEL_UNITS, USUAL_UNITS = 4, 13
_LARGEST_SIGNAL = 10.0  # A group that hardly sold before says no more than that it has grown.
_MOST_GROUPINGS = 16


def unit_of(task: Task) -> int:
    """Return the periods that a signal is averaged over: the shortest season, if periods are shorter than a week."""
    return task.season_length if period_length(task.calendar) < 7 else 1


@dataclass(frozen=True)
class Groupings:
    """The ways to group the series: by each id column, static category and level."""

    columns: tuple[tuple[int, ...], ...]
    """For each, its places among a series' ids, its static values and its levels' values."""

    @classmethod
    def of(cls, options: InputOptions, task: Task) -> "Groupings":
        names = [*options.id_col, *options.static_columns, *options.level_columns]
        categories = [
            name
            for name, levels in zip(options.static_columns, task.static_levels, strict=False)
            if levels > 1
        ]
        wanted = [*((name,) for name in (*options.id_col, *categories)), *options.levels]
        # By all ids together, each series would be its own group.
        distinct = dict.fromkeys(
            frozenset(one) for one in wanted if not set(options.id_col) <= set(one)
        )
        places = [tuple(sorted(map(names.index, one))) for one in distinct]
        return cls(tuple(places[:_MOST_GROUPINGS]))

    def groups(self, keys: Array, static: Array, attributes: Array) -> Array:
        """Return [n, groupings] a whole number that names each of the series' groups."""
        ids, levels = (
            json.loads(f"[{','.join(one)}]") for one in (keys, [own or "[1]" for own in attributes])
        )
        texts = np.hstack(
            [np.array(ids, object), static.astype(object), np.array(levels, object)[:, 1:]]
        )
        found = np.empty((len(keys), len(self.columns)), np.int64)
        for at, places in enumerate(self.columns):
            owners = np.zeros(len(keys), np.int64)
            for place in places:
                owners = pd.factorize(
                    owners * (len(keys) + 1) + pd.factorize(texts[:, place])[0] + 1
                )[0]
            firsts = texts[np.unique(owners, return_index=True)[1]][:, places].tolist()
            found[:, at] = hash_keys([repr([at, *one]) for one in firsts], 0)[owners]
        return found


@dataclass(frozen=True)
class Signals:
    """The signals of the `span` periods before `end`."""

    task: Task
    end: int
    span: int

    def sums(self, batch: Batch, groups: Array) -> tuple[Array, Array]:
        """Return the groups that the series add to, and [groups, 2 * span] what they add."""
        periods = batch.periods
        used = batch.observed & (batch.in_stock == 1) & ~self.task.ignores(periods)
        usual = _means_before(
            np.abs(batch.values), used, batch.offsets, USUAL_UNITS * unit_of(self.task)
        )
        used &= (usual > 0) & (periods >= self.end - self.span)
        cells, own = batch.owners[used], np.zeros((len(batch), 2, self.span))
        places = periods[used] - (self.end - self.span)
        own[cells, 0, places], own[cells, 1, places] = np.abs(batch.values[used]), usual[used]
        distinct, owners = np.unique(groups.ravel(), return_inverse=True)
        series = np.repeat(np.arange(len(batch)), groups.shape[1])
        members = sparse.csr_array((np.ones(len(owners)), (owners, series)))
        return distinct, np.asarray(members @ own.reshape(len(batch), -1))

    def of_sums(self, sums: Array) -> Array:
        """Return [groups, span] signals, NaN where no series says anything."""
        sold, usual = np.hsplit(sums, 2)
        signals = sold / np.where(usual > 0, usual, np.nan)
        return np.minimum(signals, _LARGEST_SIGNAL).astype(np.float16)

    def beside(self, starts: Array, lengths: Array, signals: Array) -> Array:
        """Return [N, groupings] the [n, groupings, span] signals in each period of the series."""
        places = ranges(starts, lengths) - (self.end - self.span)
        found = signals[np.repeat(np.arange(len(starts)), lengths), :, np.maximum(places, 0)]
        found[places < 0] = np.nan
        return found


@compiled
def _means_before(values: Array, used: Array, offsets: Array, width: int) -> Array:
    """Return [N] the mean of the used values among the `width` before each, or 0."""
    means = np.zeros(len(values))
    for row in range(len(offsets) - 1):
        total, count, sales = 0.0, 0, 0
        for at in range(offsets[row], offsets[row + 1]):
            means[at] = total / count if sales else 0.0
            if used[at]:
                total, count, sales = total + values[at], count + 1, sales + (values[at] > 0)
            gone = at - width
            if gone >= offsets[row] and used[gone]:
                total, count, sales = total - values[gone], count - 1, sales - (values[gone] > 0)
    return means
