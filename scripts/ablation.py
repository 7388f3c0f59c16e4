"""What an ensemble would forecast without one of its parts. No model is fitted again."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flockcast.kernels.arrays import Array, has_values, mean_of_finite
from flockcast.kernels.combiners.base import Pool
from flockcast.kernels.ensemble.forecasting import Fitted, Outcome
from flockcast.kernels.ensemble.pooling import pool_of
from flockcast.kernels.models.base import GlobalModel


def ablations(fitted: Fitted, held_out: Pool, outcome: Outcome) -> Iterator[tuple[str, Array]]:
    """Yield names and [n, horizon] forecasts. The combiner learns anew from the members left."""
    members, combiner, task = fitted.ensemble.members, fitted.ensemble.combiner, fitted.task
    pool = pool_of(outcome.batch, outcome.members, combiner.describe(outcome.batch, task), task)

    def narrowed(whole: Pool, kept: Array) -> tuple[Pool, Array]:
        rows = has_values(whole.forecasts[:, kept])
        return replace(whole, forecasts=whole.forecasts[:, kept]).take(rows), rows

    def combined(kept: Array) -> Array:
        (rest, rows), forecasts = narrowed(pool, kept), outcome.forecasts.copy()
        forecasts[rows] = combiner.combine(combiner.learn(narrowed(held_out, kept)[0], task), rest)
        return forecasts

    mean = mean_of_finite(outcome.members, axis=1)
    yield "equal weights", np.where(np.isnan(mean), outcome.forecasts, mean)
    is_global = np.array([isinstance(one.model, GlobalModel) for one in members.values()])
    choices = {"global members only": is_global, "local members only": ~is_global}
    choices |= {f"without {name}": np.array(list(members)) != name for name in members}
    yield from ((name, combined(kept)) for name, kept in choices.items() if kept.any())
