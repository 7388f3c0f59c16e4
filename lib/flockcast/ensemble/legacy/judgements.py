"""The judgements of format 3, which are all or nothing."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.decomposition import Decomposition
from flockcast.ensemble.judging import Judged
from flockcast.repairs.doubt import Doubt
from flockcast.repairs.level_changes import at_latest_level, describe_changes, lone_shifts
from flockcast.repairs.one_offs import far_off_values
from flockcast.repairs.options import Adjust
from flockcast.task import Task

# A steady seller has this many sales, and this many for each zero.
_FEWEST_SALES, _SALES_PER_ZERO = 8, 3
_STOP_CHANCE = 1e-4  # A final run of zeros that is less likely than this is no coincidence.
_PAUSE_MARGIN = 1.5  # The run must also be this many times as long as any earlier pause.
_SHORTEST_STOP = 3  # In periods. Data with a weekly season needs two seasons instead.
_WEEK_LENGTHS = (5, 6, 7)


def judge_without_doubt(parameters: Parameters, batch: Batch, task: Task, adjust: Adjust) -> Judged:
    given = Decomposition.of(parameters, batch, task)
    anomalies, design, repaired = given.anomalies(task), given.design, batch
    stopped = (
        _stopped_for(batch, design.closures.causes[design.rows.past] >= 0, task) * adjust.stopped
    )
    if adjust.outliers:
        one_offs = far_off_values(batch, design.scale, anomalies, task)
        repaired = one_offs.where(stopped[batch.owners[one_offs.places]] == 0).replaced_in(batch)
    if adjust.level_shifts:
        shifts = lone_shifts(repaired, anomalies)
        shifts = shifts.where(stopped[shifts.series] == 0)
        texts = describe_changes(batch, design.scale, shifts, task)
        notes = [f"level shift: {text}, taken as the new level" for text in texts]
        repaired = at_latest_level(repaired, design.scale, shifts).noted(shifts.series, notes)
    ended = np.flatnonzero(stopped)
    notes = [
        f"stopped: no sales in the last {count} periods, so the forecast is 0"
        for count in stopped[ended]
    ]
    doubt, sells_nothing = (
        Doubt.none(len(batch), task.horizon),
        np.repeat(stopped[:, None] > 0, task.horizon, axis=1),
    )
    return Judged(given, anomalies, repaired.noted(ended, notes), doubt, sells_nothing)


def _stopped_for(batch: Batch, closed: Array, task: Task) -> Array:
    """Return [n] the open periods since a steady seller's last sale, if it has never paused so long."""
    counted, sold = batch.observed & ~closed, batch.observed & (batch.values != 0)
    zeros = np.cumsum(counted & ~sold)
    first = np.arange(len(sold)) == batch.offsets[batch.owners]
    runs = zeros - np.maximum.accumulate(np.where(sold | first, zeros, 0))
    final_run = runs[np.maximum(batch.offsets[1:] - 1, 0)]
    longest_pause = batch.reduce(np.maximum, np.roll(runs, 1) * (sold & ~first))
    sales = batch.reduce(np.add, sold)
    earlier_zeros = batch.reduce(np.add, counted) - sales - final_run
    chance = ((earlier_zeros + 1) / (earlier_zeros + sales + 2)) ** final_run
    has_weeks = len(task.seasons) > 1 or task.season_length in _WEEK_LENGTHS
    shortest = 2 * task.season_length if has_weeks else _SHORTEST_STOP
    steady = (sales >= _FEWEST_SALES) & (earlier_zeros < sales / _SALES_PER_ZERO)
    steady &= batch.reduce(np.minimum) >= 0
    is_long = (final_run >= shortest) & (final_run > _PAUSE_MARGIN * longest_pause)
    return final_run * (steady & is_long & (chance < _STOP_CHANCE))
