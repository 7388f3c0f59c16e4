"""What an ensemble would forecast without one of its parts. No model is fitted again."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array, has_values, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.members import member_forecasts_of
from flockcast.ensemble.outcome import Outcome
from flockcast.history.cleaning import prepare
from flockcast.history.zeros import State
from flockcast.models.base import GlobalModel


def ablations(
    fitted: FittedEnsemble, held_out: MemberForecasts, batch: Batch, outcome: Outcome
) -> Iterator[tuple[str, Array]]:
    """Yield names and [n, horizon] forecasts. The combiner learns anew from the members left."""
    definitions, combiner, task = fitted.ensemble.members, fitted.ensemble.combiner, fitted.task
    batch = prepare(batch, task)
    members = member_forecasts_of(batch, outcome.members, combiner.features_of(batch, task), task)
    members = replace(members, closed=outcome.states != State.ORDINARY)

    def narrowed(whole: MemberForecasts, kept: Array) -> tuple[MemberForecasts, Array]:
        rows = has_values(whole.forecasts[:, kept])
        return replace(whole, forecasts=whole.forecasts[:, kept]).take(rows), rows

    def combined(kept: Array) -> Array:
        (rest, rows), forecasts = narrowed(members, kept), outcome.forecasts.copy()
        own = combiner.favouring(
            np.array([one.weight for one in definitions.values()])[kept].tolist()
        )
        forecasts[rows] = own.combine(own.fit(narrowed(held_out, kept)[0], task), rest)
        return forecasts

    mean = mean_of_finite(outcome.members, axis=1)
    yield "equal weights", np.where(np.isnan(mean), outcome.forecasts, mean)
    is_global = np.array([isinstance(one.model, GlobalModel) for one in definitions.values()])
    choices = {"global members only": is_global, "local members only": ~is_global}
    choices |= {f"without {name}": np.array(list(definitions)) != name for name in definitions}
    yield from ((name, combined(kept)) for name, kept in choices.items() if kept.any())
