"""How much newly launched series have added to the sales of a panel."""

import numpy as np

from flockcast.calendars.spans import year_back
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.hierarchy.totals import first_levels
from flockcast.preparation.series import cleaned
from flockcast.task import Task


def launch_sums(batch: Batch, task: Task, first: int, end: int) -> Array:
    """Return [3] for `Launches.of`: the sums of recent launches' levels, of their squares, and of sales.

    The history runs from period `first` to before `end`. Recent means its last year, or two horizons
    if those are longer, but never its first half: a series that starts early may well be older.
    """
    span = min(max(year_back(task.calendar, task.seasons), 2 * task.horizon), (end - first) // 2)
    batch = cleaned(batch.bare.take(task.levels_of(batch) == 0), task)
    levels = np.abs(
        first_levels(batch.take((batch.starts >= end - span) & (batch.lengths > 0)), task)
    )
    sales = np.abs(batch.values[batch.observed & (batch.periods >= end - span)]).sum()
    return np.array([levels.sum(), (levels**2).sum(), sales])
