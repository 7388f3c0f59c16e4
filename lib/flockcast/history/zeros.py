"""Runs of zeros that are no coincidence: an empty shelf, or the item's end."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flockcast.calendars.calendar import duration_days
from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.history.demand import lost_sales
from flockcast.history.survival import SURE, ZEROS, Episodes, chances_to_last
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


# A daily series has hundreds of places at which a run could begin, so one must be far rarer than that.
_PAST_CHANCE = 1e-4
_NEARBY = 42  # Open periods on either side that show how the series sold at that time.
# A side with few periods leans on the share of both sides, as if on so many more.
_PRIOR_PERIODS = 8
_PASSES = 2  # A long stock-out makes zeros look ordinary, which hides a shorter one until it is set aside.


def find_stock_outs(batch: Batch, open: Array, task: Task) -> tuple[Episodes, Array]:
    """Return the probable stock-outs, and [N] marks on the periods of those after which sales came back.

    `open` [N] is false in closed periods. A run that lasts to the end is returned but not marked, because
    the series may have stopped for good.
    """
    runs = ZeroRuns.of(batch, open)
    sale_counts = np.bincount(runs.owners[~runs.is_zero], minlength=len(batch))
    judged = (sale_counts >= _FEWEST_SALES) & (batch.reduce(np.minimum) >= 0)
    candidates = judged[runs.series] & (runs.ages >= 2) & ~runs.is_leading
    unlikely = np.zeros(len(runs.ages), bool)
    for _ in range(_PASSES if candidates.any() else 0):
        unlikely |= candidates & (
            _chance_of_zero(batch, runs, unlikely) ** runs.ages < _PAST_CHANCE
        )
    unlikely[unlikely] = ~is_seasonal(batch, runs.starts[unlikely], runs.ends[unlikely], task)
    marked, is_over = np.zeros(len(batch.values), bool), unlikely & ~runs.is_open
    marked[runs.places[ranges(runs.firsts[is_over], runs.ages[is_over])]] = True
    return runs.as_episodes(noticed=runs.ages).where(unlikely), marked


class EmptyShelves(NamedTuple):
    """What the tables say of a batch's probable stock-outs. All are [N]."""

    unsold: Array
    """Marks the zeros that the effects model has left out."""
    listed: Array
    """Marks the periods that are listed as stock-outs among the anomalies."""
    demand: Array
    """The estimated sales that those periods lost."""

    @classmethod
    def none(cls, batch: Batch) -> "EmptyShelves":
        nowhere = np.zeros(len(batch.values), bool)
        return cls(nowhere, nowhere, np.zeros(len(nowhere)))

    @classmethod
    def of(
        cls, survival: Parameters, batch: Batch, open: Array, stopped: Array, task: Task
    ) -> "EmptyShelves":
        """A run that lasts to the end is listed if sales are likelier than not to come back within a year."""
        runs, past_stock_outs = find_stock_outs(batch, open, task)
        ongoing = runs.where(runs.is_open)
        year = int(np.clip(365 / duration_days(task.calendar, task.season_length), 1, 1000))
        is_for_good = chances_to_last(survival, ongoing, replace(task, horizon=year))[:, -1] >= 0.5
        out_now = run_places(batch, ongoing.where(~is_for_good)) & open & batch.observed
        listed = past_stock_outs | out_now
        demand, affected = np.zeros(len(listed)), batch.reduce(np.add, listed) > 0
        stock = 1.0 - (past_stock_outs | run_places(batch, ongoing))[:, None]
        with_stock = replace(batch.bare, stock=stock).take(affected)
        demand[affected[batch.owners]] = lost_sales(with_stock, task)
        return cls(past_stock_outs | stopped, listed, demand)


def _chance_of_zero(batch: Batch, runs: ZeroRuns, aside: Array) -> Array:
    """Return [runs] the chance of a zero in one period with stock, leaving out the runs marked `aside`.

    It is the highest of the share of zeros before the run, that after it, and what lumpy sales imply.
    """
    # In units of each series' size, so that no series' squares drown another's.
    sizes = (batch.mean(np.abs(np.nan_to_num(batch.values))) + 1e-300)[runs.owners]
    values = np.nan_to_num(batch.values[runs.places] / sizes).clip(0)
    counted = np.ones(len(runs.places))
    counted[ranges(runs.firsts[aside], runs.ages[aside])] = 0
    before, after = _sums_around(
        runs, np.array([counted, counted * runs.is_zero, values, values**2])
    )
    periods, zeros, sold, squares = before + after
    mean = sold / np.maximum(periods, 1)
    # Where zeros are rare, the level says how likely one is: 1 / (1 + level) counts as one more period.
    overall_share = (zeros + 1 / (1 + mean * sizes[runs.firsts])) / (periods + 1)
    shares = [
        (side_zeros + _PRIOR_PERIODS * overall_share) / (side_periods + _PRIOR_PERIODS)
        for side_periods, side_zeros, _, _ in (before, after)
    ]
    # Lumpy sales come from few orders: 2 mean² / variance in a period, if their sizes are exponential.
    variance = np.maximum(squares / np.maximum(periods, 1) - mean**2, 1e-9)
    chance_of_no_order = np.exp(-2 * mean**2 / variance)
    return np.max([*shares, chance_of_no_order], axis=0)


def _sums_around(runs: ZeroRuns, quantities: Array) -> tuple[Array, Array]:
    """Return [quantities, runs] sums of [quantities, periods] just before each run, and just after it."""
    totals = np.column_stack([np.zeros(len(quantities)), np.cumsum(quantities, axis=1)])
    first, end = (np.searchsorted(runs.owners, runs.series + side) for side in (0, 1))
    # A slow seller needs a longer look to show its rate, and only a long run of it can be unlikely.
    reach = np.maximum(_NEARBY, runs.ages)
    before = totals[:, runs.firsts] - totals[:, np.maximum(runs.firsts - reach, first)]
    after = totals[:, np.minimum(runs.lasts + 1 + reach, end)] - totals[:, runs.lasts + 1]
    return before, after
