"""What the zeros of a history mean: a closure, an empty shelf, the item's end, or chance.

`Zeros.of` reads them once. Closures come first, and the runs that are left are judged by how unlikely
they are at the series' own pace.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch, Timeline
from flockcast.core.parameters import Parameters
from flockcast.history.closures import Closures, every_closure, find_closures
from flockcast.history.survival import SURE, ZEROS, Episodes
from flockcast.task import Task

# A run of zeros is no coincidence if the series' other zeros make it less likely than these. A past run
# could have begun in any of hundreds of periods, and one at an end that is cut off loses its history.
_STOP_CHANCE, _EDGE_CHANCE, _STOCK_OUT_CHANCE = 1e-2, 1e-3, 1e-4
_MOST_PAUSES = 0.25  # After a sale, a steady seller's next period is seldom empty.
_FEWEST_SALES = 8  # Fewer do not show the pace at which a series sells.
_NEARBY = 42  # Open periods on either side that show how the series sold at that time.
# A side with few periods leans on the share of both sides, as if on so many more.
_PRIOR_PERIODS = 8


class State(IntEnum):
    """What a period of a series is. Only ordinary ones teach a model, and only those ahead are sure to sell."""

    ORDINARY = 0
    UNKNOWN = 1
    """It has no value, or `--ignore` covers it."""
    CLOSED = 2
    OUT_OF_STOCK = 3
    STOPPED = 4
    """The series has sold nothing since some time, but may again."""
    REPLACED = 5
    DISCONTINUED = 6
    """In a hierarchy, its rows have ended."""
    ONE_OFF = 7
    SHOCK = 8
    """The level was far from its usual one, and has come back since."""


@dataclass(frozen=True)
class Zeros:
    rows: Timeline
    closures: Closures
    past: Array
    """[N] a `State`."""
    pauses: Episodes
    """The unlikely runs of steady sellers. The survival curve of zeros is learned from them."""
    stops: Episodes
    """Those that last to the end, if stops are judged."""
    outages: Episodes
    """The runs to the end that would be stock-outs, were sales to come back."""

    @classmethod
    def of(cls, plan: Parameters, batch: Batch, task: Task, with_stops: bool = False) -> "Zeros":
        """Find the closures and the stock-outs that the effects' `plan` asks for."""
        rows = Timeline.of(batch, task.horizon)
        closures = find_closures(plan, batch, task, rows)
        past = np.where(batch.observed, State.ORDINARY, State.UNKNOWN).astype(np.int8)
        past[closures.causes[rows.past] >= 0] = State.CLOSED
        runs = ZeroRuns.of(batch, past == State.ORDINARY)
        shortest = _shortest_pause(batch, runs)
        is_pause = _unless_seasonal(runs.ages >= shortest, batch, runs, task)
        is_stop, is_out = is_pause & runs.is_open & with_stops, np.zeros(len(is_pause), bool)
        if plan.get("stock_outs"):
            is_out = _unless_seasonal(_are_stock_outs(batch, runs, is_stop), batch, runs, task)
        past[runs.places_of(is_out & ~runs.is_open)] = State.OUT_OF_STOCK
        episodes = runs.as_episodes(shortest)
        stops = episodes.take(is_stop)
        past[run_places(batch, stops) & (past == State.ORDINARY)] = State.STOPPED
        outages = runs.as_episodes(runs.ages).take(is_out & runs.is_open)
        return cls(rows, closures, past, episodes.take(is_pause), stops, outages)


def is_no_pause(runs: Array, zeros: Array, lengths: Array) -> Array:
    """Mark the series whose first or last `runs` zeros are no coincidence, given all their `zeros`. All are [n]."""
    other_values, other_zeros = lengths - runs, zeros - runs
    zero_rate = (other_zeros + 1) / (other_values + 2)  # Laplace's rule of succession.
    return (other_values - other_zeros >= 3) & (zero_rate**runs < _EDGE_CHANCE)


def idle_periods(batch: Batch, task: Task) -> Array:
    """Return [n] the periods since the last sale of the series that totals leave out, and 0 for the others.

    A series that is only shut is not idle. Totals are summed before anything is learned, so every holiday
    of its country may be what shuts it.
    """
    zero = batch.values == 0
    idle = batch.trailing(zero)
    idle *= is_no_pause(idle, batch.reduce(np.add, zero), batch.lengths)
    if len(rows := np.flatnonzero(idle)):
        batch = batch.take(rows)
        timeline, zero = Timeline.of(batch, task.horizon), batch.values == 0
        is_open = (
            find_closures(every_closure(task), batch, task, timeline).causes[timeline.past] < 0
        )
        in_run = batch.positions >= (batch.lengths - idle[rows])[batch.owners]
        idle[rows] *= is_no_pause(
            *(batch.reduce(np.add, is_open & marked) for marked in (in_run, zero, is_open))
        )
    return idle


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
    def of(cls, batch: Batch, counted: Array) -> "ZeroRuns":
        places = np.flatnonzero(counted)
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

    def sale_counts(self, batch: Batch) -> Array:
        """Return [runs] the periods with sales in each run's series, or 0 if it has negative values."""
        counts = np.bincount(self.owners[~self.is_zero], minlength=len(batch))
        return (counts * (batch.reduce(np.minimum) >= 0))[self.series]

    def places_of(self, chosen: Array) -> Array:
        """Return the places in the batch of the zeros of the marked runs."""
        return self.places[ranges(self.firsts[chosen], self.ages[chosen])]

    def as_episodes(self, noticed: Array) -> Episodes:
        kinds, jumps = np.full(len(self.firsts), ZEROS), np.zeros(len(self.firsts))
        return Episodes(self.series, self.starts, kinds, self.ages, self.is_open, noticed, jumps)


def _shortest_pause(batch: Batch, runs: ZeroRuns) -> Array:
    """Return [runs] the age from which a run is unlikely for a steady seller. No run of another reaches it."""
    sales, run_counts = runs.sale_counts(batch), np.bincount(runs.series)[runs.series]
    # The run itself is no evidence of how often the series pauses. Half a run is added to the others.
    pause_rate = (run_counts - 0.5) / (sales + 1)
    is_steady = (pause_rate <= _MOST_PAUSES) & (sales >= _FEWEST_SALES) & ~runs.is_leading
    shortest = np.ceil(np.log(_STOP_CHANCE) / np.log(np.minimum(pause_rate, _MOST_PAUSES)))
    return np.where(is_steady, shortest, runs.ages + 1).astype(np.int64)


def _are_stock_outs(batch: Batch, runs: ZeroRuns, is_stop: Array) -> Array:
    """Mark [runs] those of two or more zeros that chance does not explain.

    A long one makes zeros look ordinary, which hides a shorter one. So a second pass sets it aside.
    """
    candidates = (runs.sale_counts(batch) >= _FEWEST_SALES) & (runs.ages >= 2) & ~runs.is_leading
    unlikely = np.zeros(len(candidates), bool)
    for _ in range(2 if candidates.any() else 0):
        chances = _chance_of_zero(batch, runs, unlikely | is_stop) ** runs.ages
        unlikely |= candidates & (chances < _STOCK_OUT_CHANCE)
    return unlikely


def _unless_seasonal(chosen: Array, batch: Batch, runs: ZeroRuns, task: Task) -> Array:
    """Unmark the [runs] whose series was also at zero a season away, at their middle and at their end."""
    firsts, lasts, series = runs.starts[chosen], runs.ends[chosen], runs.series[chosen]
    seasonal = np.zeros(len(firsts), bool)
    for lag in (side * round(season) for season in task.seasons for side in (-1, 1)):
        probes = np.array([(firsts + lasts) // 2, lasts]) + lag
        inside = (probes >= batch.offsets[series]) & (probes < batch.offsets[series + 1])
        zeros = inside & (batch.values[probes * inside] == 0)
        seasonal |= zeros.all(axis=0) & (lasts - firsts + 1 < abs(lag))
    chosen[chosen] = ~seasonal
    return chosen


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
