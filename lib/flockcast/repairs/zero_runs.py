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
_FEWEST_SALES = 8  # Fewer do not show that a series sells steadily.


class ZeroRuns(NamedTuple):
    """Every run of zeros. Closed and missing periods neither count nor end one."""

    places: Array
    """[periods] the places in the batch of the periods that count."""
    owners: Array
    """[periods]"""
    is_zero: Array
    """[periods]"""
    firsts: Array
    """[runs] where each run begins among those periods."""
    lasts: Array
    """[runs] where its last zero is."""
    is_leading: Array
    """[runs] true if the series begins with the run."""
    is_open: Array
    """[runs] true if the series ends with the run."""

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

    @property
    def starts(self) -> Array:
        """[runs] the place in the batch of the first zero."""
        return self.places[self.firsts]

    @property
    def ends(self) -> Array:
        """[runs] the place in the batch of the last zero."""
        return self.places[self.lasts]

    def as_episodes(self, noticed: Array) -> Episodes:
        kinds, jumps = np.full(len(self.firsts), ZEROS), np.zeros(len(self.firsts))
        return Episodes(self.series, self.starts, kinds, self.ages, self.is_open, noticed, jumps)


def find_zero_runs(batch: Batch, open: Array, task: Task) -> Episodes:
    """Return the runs of zeros in steady sellers that neither chance nor the season explains.

    `open` [N] is false in closed periods.
    """
    runs = ZeroRuns.of(batch, open)
    series = runs.series
    sale_counts = np.bincount(runs.owners[~runs.is_zero], minlength=len(batch))[series]
    run_counts = np.bincount(series, minlength=len(batch))[series]
    # The run itself is no evidence of how often the series pauses. Half a run is added to the others.
    pause_rate = (run_counts - 0.5) / (sale_counts + 1)
    is_steady = (
        (pause_rate <= _MOST_PAUSES)
        & (sale_counts >= _FEWEST_SALES)
        & (batch.reduce(np.minimum) >= 0)[series]
    )
    shortest = np.ceil(np.log(_CHANCE) / np.log(np.minimum(pause_rate, _MOST_PAUSES)))
    is_unlikely = is_steady & (runs.ages >= shortest) & ~runs.is_leading
    episodes = runs.as_episodes(noticed=shortest.astype(np.int64))
    return episodes.where(is_unlikely & ~is_seasonal(batch, runs.starts, runs.ends, task))


def is_seasonal(batch: Batch, firsts: Array, lasts: Array, task: Task) -> Array:
    """Mark [runs] those whose series was also at zero a season away, at their middle and at their end.

    `firsts` and `lasts` are the places in the batch of each run's first and last zero.
    """
    seasonal, series = np.zeros(len(firsts), bool), batch.owners[firsts]
    for lag in (side * round(season) for season in task.seasons for side in (-1, 1)):
        probes = np.array([(firsts + lasts) // 2, lasts]) + lag
        inside = (probes >= batch.offsets[series]) & (probes < batch.offsets[series + 1])
        zeros = inside & (batch.values[probes * inside] == 0)
        seasonal |= zeros.all(axis=0) & (lasts - firsts + 1 < abs(lag))
    return seasonal


def run_places(batch: Batch, runs: Episodes) -> Array:
    """Mark [N] the periods from the start of each open run to its series' end."""
    starts = batch.offsets[1:].copy()
    starts[runs.series] = runs.starts
    return np.arange(len(batch.values)) >= starts[batch.owners]


def stop_notes(runs: Episodes, chances: Array) -> list[str]:
    """Return a note for each open run. `chances` [runs, horizon] are the chances that its zeros last."""
    return [
        f"stopped: no sales in the last {age} periods, so the forecast is 0"
        if chance >= SURE
        else f"may have stopped: no sales in the last {age} periods, and a chance of {chance:.0%} that "
        "there are none up to the horizon"
        for age, chance in zip(runs.ages, chances[:, -1], strict=True)
    ]
