"""What the groups that a series belongs to have sold lately, over what is usual for them.

A group's signal in a period is the sum of its series' values, over the sum of their own means in the
periods before. Series that launch, end or have a gap are in both sums or in neither, so they do not
move the signal. It reads nothing later than its period, so one signal serves every cutoff.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flockcast.calendars.calendar import period_length
from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch, hash_keys
from flockcast.core.compiled import compiled
from flockcast.input.options import InputOptions
from flockcast.task import Task

# In units of `unit_of`. For daily data, a group's level is its last four weeks against a quarter.
LEVEL_UNITS, USUAL_UNITS = 4, 13
_LARGEST_SIGNAL = 10.0  # A group that hardly sold before says no more than that it has grown.
_MOST_GROUPINGS = 16  # Each grouping costs a column in every period of every series.


def unit_of(task: Task) -> int:
    """Return the periods in a unit of averaging: the shortest season in data finer than weekly, or else 1."""
    return task.season_length if period_length(task.calendar) < 7 else 1


@dataclass(frozen=True)
class Groupings:
    """The ways to group the series: by each id column, static category and level."""

    columns: tuple[tuple[int, ...], ...]
    """For each grouping, its columns' places in a series' ids, static values and level values, joined."""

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
            frozenset(grouping) for grouping in wanted if not set(options.id_col) <= set(grouping)
        )
        places = [tuple(sorted(map(names.index, grouping))) for grouping in distinct]
        return cls(tuple(places[:_MOST_GROUPINGS]))

    def groups(self, keys: Array, static: Array, attributes: Array) -> Array:
        """Return [n, groupings] a whole number that names each of the series' groups."""
        # The first attribute is a count of series, and the others are the level values.
        level_values = _parsed([text or "[1]" for text in attributes])[:, 1:]
        labels = np.hstack([_parsed(keys), static.astype(object), level_values])
        groups = np.empty((len(keys), len(self.columns)), np.int64)
        for grouping, places in enumerate(self.columns):
            codes = _row_codes(labels, places)
            distinct = labels[np.unique(codes, return_index=True)[1]][:, places].tolist()
            names = [repr([grouping, *values]) for values in distinct]
            groups[:, grouping] = hash_keys(names, 0)[codes]
        return groups


def _parsed(texts: Iterable[str]) -> Array:
    """Return [n, values] the contents of n JSON arrays."""
    return np.array(json.loads(f"[{','.join(texts)}]"), object)


def _row_codes(labels: Array, places: tuple[int, ...]) -> Array:
    """Return [n] codes from 0, equal for the rows of `labels` that agree in the columns `places`."""
    codes = np.zeros(len(labels), np.int64)
    for place in places:
        codes = pd.factorize(codes * (len(labels) + 1) + pd.factorize(labels[:, place])[0] + 1)[0]
    return codes


@dataclass(frozen=True)
class Signals:
    """The signals of the `span` periods before `end`."""

    task: Task
    end: int
    span: int

    def terms(self, batch: Batch) -> Array:
        """Return [n, 2 * span] what each series adds to its groups' sums: its values, and then its usual values."""
        periods = batch.periods
        used = batch.observed & (batch.in_stock == 1) & ~self.task.ignores(periods)
        usual = _means_before(
            np.abs(batch.values), used, batch.offsets, USUAL_UNITS * unit_of(self.task)
        )
        used &= (usual > 0) & (periods >= self.end - self.span)
        rows, places = batch.owners[used], periods[used] - (self.end - self.span)
        terms = np.zeros((len(batch), 2, self.span))
        terms[rows, 0, places], terms[rows, 1, places] = np.abs(batch.values[used]), usual[used]
        return terms.reshape(len(batch), -1)

    def of_sums(self, sums: Array) -> Array:
        """Return [groups, span] signals from the summed `terms`, NaN where no series counts in a period."""
        sold, usual = np.hsplit(sums, 2)
        signals = sold / np.where(usual > 0, usual, np.nan)
        return np.minimum(signals, _LARGEST_SIGNAL).astype(np.float16)

    def beside(self, starts: Array, lengths: Array, signals: Array) -> Array:
        """Lay [n, groupings, span] signals out as [N, groupings], by the series' periods. NaN before the span."""
        places = ranges(starts, lengths) - (self.end - self.span)
        aligned = signals[np.repeat(np.arange(len(starts)), lengths), :, np.maximum(places, 0)]
        aligned[places < 0] = np.nan
        return aligned


@compiled
def _means_before(values: Array, used: Array, offsets: Array, width: int) -> Array:
    """Return [N] the mean of the used values among the `width` before each, or 0."""
    means = np.zeros(len(values))
    for row in range(len(offsets) - 1):
        # Counting the sales tells a window of zeros from what rounding leaves in `total`.
        total, count, sales = 0.0, 0, 0
        for at in range(offsets[row], offsets[row + 1]):
            means[at] = total / count if sales else 0.0
            if used[at]:
                total, count, sales = total + values[at], count + 1, sales + (values[at] > 0)
            gone = at - width
            if gone >= offsets[row] and used[gone]:
                total, count, sales = total - values[gone], count - 1, sales - (values[gone] > 0)
    return means
