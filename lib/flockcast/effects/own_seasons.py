"""A series whose season is unlike any other's must not be shrunk towards the panel's.

Otherwise the season stays in its residuals, passes for noise, and is credited to events.
"""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.effects.design import Design
from flockcast.effects.regression import Prior, Solution
from flockcast.effects.terms import season_name
from flockcast.task import Task

_SIGNIFICANT = 3.0  # In standard errors of a correlation. Chance seldom gives more.
_LARGEST_RESIDUAL = 3.0  # In standard deviations. Two outliers must not make a correlation.
_LEAST_CORRELATION = 0.4  # In a long series, far less is significant, and does no harm.
_FREE_VARIANCE = 25.0  # In variances of the series' noise: wide enough for the data to decide.


def has_own_season(design: Design, solution: Solution, task: Task) -> Array:
    """Mark [n] the series whose residuals repeat after the shortest season, more than after half of it."""
    rows, season, used = design.rows, task.season_length, design.weights > 0
    if season == 1:
        return np.zeros(len(design.batch), bool)
    residuals = np.where(used, (design.targets - solution.fitted) / solution.noise[rows.owners], 0)
    residuals = np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)

    def products(lag: int) -> Array:
        return np.add.reduceat(residuals * rows.shifted(residuals, lag), rows.offsets[:-1])

    squares = np.add.reduceat(residuals**2, rows.offsets[:-1])
    # Residuals that merely drift are correlated at half a season too.
    seasonal = products(season) - np.maximum(products(season // 2), 0)
    counts = np.add.reduceat(used, rows.offsets[:-1], dtype=float)
    pairs = np.maximum(counts - season, 1)
    correlation = seasonal / (squares + 1e-300) * counts / pairs
    return (correlation > _LEAST_CORRELATION) & (correlation * np.sqrt(pairs) > _SIGNIFICANT)


def with_free_season(prior: Prior, design: Design, task: Task) -> Prior:
    """Return the prior with so much variance on the shortest season that it is hardly shrunk."""
    shortest = season_name(task.seasons[0])
    free = design.by_column([terms.component == shortest for terms in design.terms])
    variances = np.linalg.inv(prior.precision) + np.diag(_FREE_VARIANCE * free)
    return prior._replace(precision=np.linalg.inv(variances))
