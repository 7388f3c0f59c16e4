"""A young series borrows the seasons that it has not seen from its family.

Its family is the groups that it belongs to. Their signals (see `input.siblings`) give a seasonal index.
That is taken out of its history like an event, and put back on the members' forecasts of its level.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.history.cleaning import centred_mean
from flockcast.input.siblings import USUAL_UNITS, unit_of
from flockcast.task import Task

_YOUNG_CYCLES = 1.5  # From this age on, a series shows its own season.
_BORROWED_CYCLES = 3  # Older ones say little of the family as it is now.
_LEAST_INDEX = 0.05  # A period in which the family hardly sold must not inflate the series' level.
_RELIABLE = 0.25  # An index of whose variance less than this share repeats is flattened towards 1.
# With fewer, too little of an index can be compared with the cycle before.
_COMPARABLE_CYCLES = 1.5


class _GroupSeason(NamedTuple):
    seasonal_index: Array
    """[periods] the group's sales over their trend, up to the series' end."""
    weight: float
    """It grows with the size and the regularity of the season."""
    season_length: int


@dataclass(frozen=True)
class Families:
    """Which series carry their groups' signals, and from when."""

    task: Task
    first: int
    """The input's first period."""
    earliest_cutoff: int

    @property
    def span(self) -> int:
        """The periods before the earliest cutoff whose signals are wanted."""
        return _BORROWED_CYCLES * round(max(self.task.seasons, default=0))

    def packed(self, batch: Batch, signals: Array, end: int) -> list[bytes]:
        """Return what `Batch.families` holds, from the [n, groupings, span] signals before `end`."""
        seasons = self.task.seasons_within(end - self.first, 1)
        if not seasons:
            return [b""] * len(batch)
        sold = batch.observed & (batch.values != 0)
        launches = batch.reduce(np.minimum, np.where(sold, batch.periods, end))
        may_be_young = launches > self.earliest_cutoff - _YOUNG_CYCLES * seasons[-1]
        # A series that sells from the input's start has no earlier periods to borrow.
        launched_later = launches > self.first + unit_of(self.task)
        young = may_be_young & launched_later & (batch.lengths > 0)
        kept = min(end - self.earliest_cutoff + self.span, signals.shape[2])
        header = np.int64(end - kept).tobytes()
        return [
            header + family[:, -kept:].tobytes() if is_young else b""
            for family, is_young in zip(signals, young, strict=True)
        ]


def seasonal_indices(batch: Batch, task: Task) -> dict[int, Array]:
    """Return by row, for young series, [length + horizon] their family's index over their history and ahead."""
    indices: dict[int, Array] = {}
    by_signal: dict[bytes, _GroupSeason] = {}  # Many series share a group.
    for row in np.flatnonzero(batch.families.astype(bool)):
        groups, length = [], batch.lengths[row]
        signals = _family_signals(batch, int(row))
        if length >= _YOUNG_CYCLES * round(
            max(task.seasons_within(signals.shape[1] + 1, 1), default=0)
        ):
            continue
        for signal in signals:
            if (key := signal.tobytes()) not in by_signal:
                by_signal[key] = _group_season(signal.astype(float), task)
            groups.append(by_signal[key])
        index = _family_index(groups, length)
        if len(index) > length:
            season = max(group.season_length for group in groups)
            cycles = np.append(np.full(-len(index) % season, np.nan), index).reshape(-1, season)
            ahead = np.resize(mean_of_finite(cycles, axis=0), task.horizon)
            indices[int(row)] = np.append(index[-length:], ahead).clip(_LEAST_INDEX)
    return indices


def _family_signals(batch: Batch, row: int) -> Array:
    """Return [groupings, periods] signals up to the series' end. In a backtest, later ones would leak."""
    stored = batch.families[row, 0]
    first = int(np.frombuffer(stored, np.int64, 1)[0])
    signals = np.frombuffer(stored, np.float16, offset=8)
    return signals.reshape(batch.siblings.shape[1], -1)[:, : max(batch.ends[row] - first, 0)]


def _group_season(signal: Array, task: Task) -> _GroupSeason:
    """Estimate the longest season that a group's [periods] signal covers."""
    known = np.flatnonzero(np.isfinite(signal))
    seasons = task.seasons_within(len(known) + 1, 1)
    if not seasons or len(known) < 2:
        return _GroupSeason(np.empty(0), 0.0, 0)
    season_length = round(seasons[-1])
    # A group's first period has no signal, and is its own usual level.
    signal = np.nan_to_num(np.append(1, signal[known[0] :]), nan=1)
    sales = _sales_of(signal, USUAL_UNITS * unit_of(task))
    trend = np.maximum(centred_mean(sales, season_length), 1e-300)
    index = (sales / trend)[-_BORROWED_CYCLES * season_length :]
    repeated, reliability = _repeated_variance(index, season_length)
    flattened = 1 + min(reliability / _RELIABLE, 1) * (index - 1)
    return _GroupSeason(flattened, (repeated * reliability**2) ** 2, season_length)


def _repeated_variance(index: Array, season_length: int) -> tuple[float, float]:
    """Return the variance of the index's root that repeats a season later, and its share of the whole."""
    # In a short index, only smoothness tells a season from noise.
    lag = season_length if len(index) >= _COMPARABLE_CYCLES * season_length else 1
    swings = np.sqrt(index) - np.sqrt(index).mean()
    repeated = max(np.mean(swings[lag:] * swings[:-lag]), 0)
    return repeated, min(repeated / (swings.var() + 1e-12), 1)


def _family_index(groups: list[_GroupSeason], length: int) -> Array:
    """Return the weighted mean index of the groups that are older than a series of `length` periods.

    It is empty if there is no such group, or if the series is not young.
    """
    longest = max(group.season_length for group in groups)
    usable = [
        group
        for group in groups
        if group.season_length == longest
        and len(group.seasonal_index) > length
        and group.weight > 0
    ]
    if not usable or length >= _YOUNG_CYCLES * longest:
        return np.empty(0)
    indices = np.full((len(usable), max(len(group.seasonal_index) for group in usable)), np.nan)
    for row, group in zip(indices, usable, strict=True):
        row[-len(group.seasonal_index) :] = group.seasonal_index
    # Adding `0 * indices` makes a group's weight NaN in the periods before its index begins.
    weights = np.array([group.weight for group in usable])[:, None] + 0 * indices
    return np.asarray(np.nansum(indices * weights, axis=0) / np.nansum(weights, axis=0))


@compiled
def _sales_of(signal: Array, width: int) -> Array:
    """Return [periods] sales that start at 1, from their ratios to the mean of the `width` periods before."""
    sales, usual = np.ones(len(signal)), 1.0
    for at in range(1, len(signal)):
        total = 0.0
        for before in range(max(at - width, 0), at):
            total += sales[before]
        usual = total / min(at, width) if total > 0 else usual
        sales[at] = signal[at] * usual
    return sales
