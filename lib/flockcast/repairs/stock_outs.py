"""Probable stock-outs, where the input says nothing of stock: runs of zeros that are no coincidence."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flockcast.calendars.spans import duration_days
from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.preparation.demand import lost_sales
from flockcast.repairs.survival import ZEROS, Episodes, chances_to_last
from flockcast.repairs.zero_runs import ZeroRuns, is_seasonal, run_places
from flockcast.task import Task

# A daily series has hundreds of places at which a run could begin, so one must be far rarer than that.
_CHANCE = 1e-4
_SHORTEST = 2  # One zero is a dip.
_NEARBY = 42  # Open periods on either side that show how the series sold at that time.
_FEWEST_SALES = 8
_MOST_STEPS = 1000  # Bounds the work on hourly data.


def find_stock_outs(batch: Batch, open: Array, task: Task) -> tuple[Episodes, Array]:
    """Return the runs, and [N] marks on the periods of those after which sales came back.

    `open` [N] is false in closed periods. The last run of a series may be open: it may have ended for good.
    """
    runs = ZeroRuns.of(batch, open)
    sales = np.bincount(runs.owners[~runs.is_zero], minlength=len(batch))
    judged = (sales >= _FEWEST_SALES) & (batch.reduce(np.minimum) >= 0)
    candidates = judged[runs.series] & (runs.ages >= _SHORTEST) & ~runs.is_leading
    # A long stock-out makes zeros look ordinary, which hides a shorter one until it is set aside.
    unlikely = np.zeros(len(runs.ages), bool)
    for _ in range(2 if candidates.any() else 0):
        unlikely |= candidates & (_chance_of_zero(batch, runs, unlikely) ** runs.ages < _CHANCE)
    starts, ends = runs.places[runs.firsts], runs.places[runs.lasts]
    unlikely[unlikely] = ~is_seasonal(batch, starts[unlikely], ends[unlikely], task)
    marked, over = np.zeros(len(batch.values), bool), unlikely & ~runs.is_open
    marked[runs.places[ranges(runs.firsts[over], runs.ages[over])]] = True
    kinds, nothing = np.full(len(starts), ZEROS), np.zeros(len(starts))
    found = Episodes(runs.series, starts, kinds, runs.ages, runs.is_open, runs.ages, nothing)
    return found.where(unlikely), marked


class EmptyShelves(NamedTuple):
    """What the tables say of a batch's probable stock-outs. All are [N]."""

    unsold: Array
    """Marks the zeros that the effects model has left out."""
    listed: Array
    demand: Array

    @classmethod
    def none(cls, batch: Batch) -> "EmptyShelves":
        nowhere = np.zeros(len(batch.values), bool)
        return cls(nowhere, nowhere, np.zeros(len(nowhere)))

    @classmethod
    def of(
        cls, survival: Parameters, batch: Batch, open: Array, stopped: Array, task: Task
    ) -> "EmptyShelves":
        """A run that lasts to the end is listed if sales are likelier than not to come back within a year."""
        runs, over = find_stock_outs(batch, open, task)
        runs = runs.where(runs.is_open)
        year = int(np.clip(365 / duration_days(task.calendar, task.season_length), 1, _MOST_STEPS))
        ended = chances_to_last(survival, runs, replace(task, horizon=year))[:, -1] >= 0.5
        listed = over | (run_places(batch, runs.where(~ended)) & open & batch.observed)
        demand, series = np.zeros(len(over)), batch.reduce(np.add, listed) > 0
        stock = 1.0 - (over | run_places(batch, runs))[:, None]
        demand[series[batch.owners]] = lost_sales(
            replace(batch.bare, stock=stock).take(series), task
        )
        return cls(over | stopped, listed, demand)


def _chance_of_zero(batch: Batch, runs: ZeroRuns, aside: Array) -> Array:
    """Return for each run the chance of one zero: its share before or after the run, whichever is higher.

    Where there are hardly any, the level says how likely one is: 1 / (1 + level) counts as one more period.
    Lumpy sales come from few orders. If their sizes are exponential, there are 2 mean² / variance of them.
    """
    counted = np.ones(len(runs.places))
    counted[ranges(runs.firsts[aside], runs.ages[aside])] = 0
    # In units of each series' size, so that no series' squares drown another's.
    sizes = (batch.mean(np.abs(np.nan_to_num(batch.values))) + 1e-300)[runs.owners]
    values = np.nan_to_num(batch.values[runs.places] / sizes).clip(0)
    totals = np.cumsum([counted, counted * runs.is_zero, values, values**2], axis=1)
    totals = np.column_stack([np.zeros(4), totals])
    first, end = (np.searchsorted(runs.owners, runs.series + side) for side in (0, 1))
    # A slow seller needs a longer look to show its rate, and only a long run of it can be unlikely.
    reach = np.maximum(_NEARBY, runs.ages)
    before = totals[:, runs.firsts] - totals[:, np.maximum(runs.firsts - reach, first)]
    after = totals[:, np.minimum(runs.lasts + 1 + reach, end)] - totals[:, runs.lasts + 1]
    periods, zeros, sold, squares = before + after
    mean = sold / np.maximum(periods, 1)
    both = (zeros + 1 / (1 + mean * sizes[runs.firsts])) / (periods + 1)
    variance = np.maximum(squares / np.maximum(periods, 1) - mean**2, 1e-9)
    lumpy = np.exp(-2 * mean**2 / variance)
    sides = [
        (side[1] + _FEWEST_SALES * both) / (side[0] + _FEWEST_SALES) for side in (before, after)
    ]
    return np.max([*sides, lumpy], axis=0)
