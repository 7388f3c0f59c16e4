"""Runs of zeros in a steady seller: an empty shelf, or the item's end."""

from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.repairs.doubt import SURE
from flockcast.repairs.survival import ZEROS, Episodes
from flockcast.task import Task

_CHANCE = 0.01  # A run counts once the series' ordinary zeros make it less likely than this.
_MOST_PAUSES = 0.25  # After a sale, a steady seller's next period is seldom empty.
_FEWEST_SALES = 8


class ZeroRuns(NamedTuple):
    """Every run of zeros. Closed and missing periods neither count nor end one."""

    places: Array
    """The places in the batch of the periods that count."""
    owners: Array
    is_zero: Array
    firsts: Array
    """Where each run begins among those periods."""
    lasts: Array
    is_leading: Array
    is_open: Array

    @classmethod
    def of(cls, batch: Batch, open: Array) -> "ZeroRuns":
        places = np.flatnonzero(batch.observed & open)
        owners, zero = batch.owners[places], batch.values[places] == 0
        is_first, is_last = np.diff(owners, prepend=-1) != 0, np.diff(owners, append=-1) != 0
        firsts = np.flatnonzero(zero & (is_first | ~np.roll(zero, 1)))
        lasts = np.flatnonzero(zero & (is_last | ~np.roll(zero, -1)))
        return cls(places, owners, zero, firsts, lasts, is_first[firsts], is_last[lasts])

    @property
    def series(self) -> Array:
        return self.owners[self.firsts]

    @property
    def ages(self) -> Array:
        return self.lasts - self.firsts + 1


def find_zero_runs(batch: Batch, open: Array, task: Task) -> Episodes:
    """`open` [N] is false in closed periods."""
    every = ZeroRuns.of(batch, open)
    series, ages = every.series, every.ages
    starts, ends = every.places[every.firsts], every.places[every.lasts]
    sales = np.bincount(every.owners[~every.is_zero], minlength=len(batch))[series]
    # The run itself is no evidence of how often the series pauses.
    pauses = (np.bincount(series, minlength=len(batch))[series] - 0.5) / (sales + 1)
    steady = (
        (pauses <= _MOST_PAUSES)
        & (sales >= _FEWEST_SALES)
        & (batch.reduce(np.minimum) >= 0)[series]
    )
    noticed = np.ceil(np.log(_CHANCE) / np.log(np.minimum(pauses, _MOST_PAUSES))).astype(np.int64)
    runs = Episodes(
        series,
        starts,
        np.full(len(ages), ZEROS),
        ages,
        every.is_open,
        noticed,
        np.zeros(len(ages)),
    )
    counted = steady & (ages >= noticed) & ~every.is_leading
    return runs.where(counted & ~is_seasonal(batch, starts, ends, task))


def is_seasonal(batch: Batch, firsts: Array, lasts: Array, task: Task) -> Array:
    """Mark the runs whose series was also at zero a season away, at their middle and at their end."""
    seasonal, series = np.zeros(len(firsts), bool), batch.owners[firsts]
    for lag in (side * round(season) for season in task.seasons for side in (-1, 1)):
        ends = np.array([(firsts + lasts) // 2, lasts]) + lag
        inside = (ends >= batch.offsets[series]) & (ends < batch.offsets[series + 1])
        zeros = inside & (batch.values[ends * inside] == 0)
        seasonal |= zeros.all(axis=0) & (lasts - firsts + 1 < abs(lag))
    return seasonal


def run_places(batch: Batch, runs: Episodes) -> Array:
    """Mark [N] the periods from the start of each open run to its series' end."""
    starts = batch.offsets[1:].copy()
    starts[runs.series] = runs.starts
    return np.arange(len(batch.values)) >= starts[batch.owners]


def stop_notes(runs: Episodes, chances: Array) -> list[str]:
    """`chances` [runs, horizon] are those that the zeros last."""
    return [
        f"stopped: no sales in the last {age} periods, so the forecast is 0"
        if chance >= SURE
        else f"may have stopped: no sales in the last {age} periods, and a chance of {chance:.0%} that "
        "there are none up to the horizon"
        for age, chance in zip(runs.ages, chances[:, -1], strict=True)
    ]
