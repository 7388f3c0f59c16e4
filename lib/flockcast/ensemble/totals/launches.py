"""What series that are not launched yet will add to a total, at the panel's usual rate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from flockcast.calendars.calendar import year_back
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.ensemble.totals.nodes import first_levels
from flockcast.history.cleaning import cleaned
from flockcast.task import Task


class Launches(NamedTuple):
    rate: float = 0.0
    """The level that one period's launches add, as a share of all sales."""
    size: float = 0.0
    """The level of one launch. Large ones count more, as they do in a total."""

    @classmethod
    def of(cls, parts: Sequence[Array]) -> "Launches":
        """Each part is [3] over the same periods: sums of the launches' levels, of their squares, and of sales."""
        levels, squares, sales = np.sum([np.zeros(3), *parts], axis=0)
        return cls(levels / sales, squares / levels) if levels > 0 and sales > 0 else cls()

    def added(self, forecasts: Array, shares: Array) -> Array:
        """Return [n, shares, horizon] what to add to the quantiles of totals.

        Launches come at random, so their sum is about gamma. A lower quantile counts on none.
        """
        expected = np.maximum(forecasts, 0) * self.rate * np.arange(1, forecasts.shape[1] + 1)
        if not self.rate:
            return np.zeros((len(forecasts), len(shares), forecasts.shape[1]))
        # The inverse is slow, so it is read off a table by the expected number of launches.
        counts, table = expected / self.size, np.geomspace(1e-4, 1e6, 200)
        ratios = [
            np.interp(counts, table, gammaincinv(table, share) / table) * (share > 0.5)
            for share in shares
        ]
        return expected[:, None] * np.reshape(ratios, (len(shares), *expected.shape)).transpose(
            1, 0, 2
        )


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
