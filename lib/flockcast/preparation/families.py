"""A young series borrows the seasons that it has not seen from its family.

Its family is the groups that it belongs to. Their signals give the shape of the years before its launch,
which is put in front of its history, at its own level. So every member sees a season, and the
series' own values replace the borrowed ones as they come.
"""

from dataclasses import dataclass, replace

import numpy as np

from flockcast.core.arrays import Array, mean_of_finite, offsets_of, ranges
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.preparation.gaps import centred_mean
from flockcast.preparation.siblings import USUAL_UNITS, unit_of
from flockcast.task import Task

_YOUNG_CYCLES = 1.5  # From this age on, a series shows its own season.
_BORROWED_CYCLES = 3  # Its history is filled up to so many.
_LEAST_INDEX = 0.05  # A family that hardly sold says little about the level of one series then.
_RELIABLE = 0.25  # A shape of which less than this share repeats is flattened.
_ANCHOR_BYTES = 8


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
        young = (launches > self.earliest_cutoff - _YOUNG_CYCLES * seasons[-1]) & (
            launches > self.first + unit_of(self.task)
        )
        kept = min(end - self.earliest_cutoff + self.span, signals.shape[2])
        anchor = np.int64(end - kept).tobytes()
        return [
            anchor + own[:, -kept:].tobytes() if is_young else b""
            for own, is_young in zip(signals, young & (batch.lengths > 0), strict=True)
        ]


def seasonal_indices(batch: Batch, task: Task) -> dict[int, Array]:
    """Return by row, for young series, their family's index in the periods up to the series' end."""
    found: dict[int, Array] = {}
    shapes: dict[bytes, tuple[Array, float, int]] = {}
    for row in np.flatnonzero(batch.families.astype(bool)):
        stored = batch.families[row, 0]
        anchor = int(np.frombuffer(stored, np.int64, 1)[0])
        signals = np.frombuffer(stored, np.float16, offset=_ANCHOR_BYTES)
        # Nothing after the series' end is read: in a backtest that is the future.
        signals = signals.reshape(batch.siblings.shape[1], -1)[
            :, : max(batch.ends[row] - anchor, 0)
        ]
        for one in signals:
            if (key := one.tobytes()) not in shapes:
                shapes[key] = _shape(one.astype(float), task)
        index = _combined([shapes[one.tobytes()] for one in signals], batch.lengths[row])
        if len(index) > batch.lengths[row]:
            found[int(row)] = index
    return found


def _shape(signal: Array, task: Task) -> tuple[Array, float, int]:
    """Return a group's sales over their trend, how much of that repeats, and the season's length."""
    known = np.flatnonzero(np.isfinite(signal))
    seasons = task.seasons_within(len(known) + 1, 1)
    if not seasons or len(known) < 2:
        return np.empty(0), 0.0, 0
    season = round(seasons[-1])
    # A group's first period has no signal, and is its own usual level.
    signal = np.nan_to_num(np.append(1, signal[known[0] :]), nan=1)
    sales = _sales_of(signal, USUAL_UNITS * unit_of(task))
    index = (sales / np.maximum(centred_mean(sales, season), 1e-300))[-_BORROWED_CYCLES * season :]
    # With under one and a half cycles, only smoothness tells a season from noise.
    lag = season if len(index) >= 1.5 * season else 1
    swings = np.sqrt(index) - np.sqrt(index).mean()
    repeated = max(np.mean(swings[lag:] * swings[:-lag]), 0)
    reliability = min(repeated / (swings.var() + 1e-12), 1)
    return (
        1 + min(reliability / _RELIABLE, 1) * (index - 1),
        (repeated * reliability**2) ** 2,
        season,
    )


def _combined(shapes: list[tuple[Array, float, int]], length: int) -> Array:
    """Weigh the groups that reach back before the launch by how large and how regular their seasons are."""
    longest = max(season for _, _, season in shapes)
    usable = [
        (index, weight)
        for index, weight, season in shapes
        if season == longest and len(index) > length and weight > 0
    ]
    if not usable or length >= _YOUNG_CYCLES * longest:
        return np.empty(0)
    indices = np.full((len(usable), max(len(index) for index, _ in usable)), np.nan)
    for row, (index, _) in zip(indices, usable, strict=True):
        row[-len(index) :] = index
    weights = np.array([weight for _, weight in usable])[:, None] + 0 * indices
    return np.asarray(np.nansum(indices * weights, axis=0) / np.nansum(weights, axis=0))


@compiled
def _sales_of(signal: Array, width: int) -> Array:
    """Undo a signal: it is each period's sales over their mean in the `width` periods before."""
    sales, usual = np.ones(len(signal)), 1.0
    for at in range(1, len(signal)):
        total = 0.0
        for before in range(max(at - width, 0), at):
            total += sales[before]
        usual = total / min(at, width) if total > 0 else usual
        sales[at] = signal[at] * usual
    return sales


def with_borrowed_history(batch: Batch, indices: dict[int, Array]) -> Batch:
    """Return the batch with a longer history for the series of `indices`. Their covariates stay usual there."""
    lengths = batch.lengths.copy()
    lengths[list(indices)] = [len(index) for index in indices.values()]
    added, offsets = lengths - batch.lengths, offsets_of(lengths)
    own = ranges(offsets[:-1] + added, batch.lengths)

    def extended(column: Array, usual: float) -> Array:
        longer = np.full((offsets[-1], *column.shape[1:]), usual, column.dtype)
        if column.size:
            longer[own] = column
        return longer

    values, known = extended(batch.values, 0), extended(batch.known, 0)
    for row, index in indices.items():
        earlier, span = slice(offsets[row], offsets[row] + added[row]), batch.span(row)
        seen = batch.observed[span]
        level = (
            batch.values[span][seen].sum()
            / np.maximum(index[added[row] :], _LEAST_INDEX)[seen].sum()
        )
        values[earlier] = level * index[: added[row]]
        known[earlier] = mean_of_finite(batch.known[span], axis=0)
    return replace(
        batch,
        starts=batch.starts - added,
        offsets=offsets,
        values=values,
        observed=extended(batch.observed, True),
        known=known,
        past=extended(batch.past, np.nan),
        siblings=extended(batch.siblings, np.nan),
        stock=extended(batch.stock, 1),
        with_events=np.empty((0, 0)),
    )
