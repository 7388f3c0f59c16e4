"""Take out of a history what would mislead the members, and put the events back on their forecasts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.decomposition import Decomposition, in_parts
from flockcast.ensemble.judging import judge
from flockcast.ensemble.legacy.judgements import judge_without_doubt
from flockcast.preparation.families import seasonal_indices
from flockcast.repairs.anomalies import Anomalies
from flockcast.repairs.doubt import Doubt
from flockcast.repairs.known_range import within_evidence
from flockcast.repairs.options import Adjust
from flockcast.repairs.stock_outs import EmptyShelves
from flockcast.task import Task

_LARGEST_EFFECT = 4.0  # In logs.


@dataclass(frozen=True)
class Adjustment:
    repaired: Batch
    """Without one-offs, and at its latest level throughout. Its notes say so."""
    plain: Batch
    """The same without events and closures."""
    factors: Array
    """[n, horizon] the events ahead, for series in logs."""
    offsets: Array
    """[n, horizon] the same for the others."""
    closed: Array
    """[n, horizon] true where the forecast is exactly 0."""
    events: Array
    """[n, horizon] the size of the events ahead, as a share of the level, whether or not they were taken out."""
    doubt: Doubt
    forecasts: Array | None = None
    """[n, horizon] the effects model's own, which come at no further cost."""
    borrowed: dict[int, Array] = field(default_factory=dict)
    """By row, for young series, the seasonal index of their family."""

    @classmethod
    def none(cls, batch: Batch, task: Task) -> "Adjustment":
        shape = (len(batch), task.horizon)
        return cls(
            batch,
            batch,
            np.ones(shape),
            np.zeros(shape),
            np.zeros(shape, bool),
            np.zeros(shape),
            Doubt.none(*shape),
        )

    def restore(self, forecasts: Array) -> Array:
        return forecasts * self.factors + self.offsets


Observer = Callable[[Decomposition, Anomalies, Decomposition, EmptyShelves], None]
"""Is shown, part by part, the history as given, its anomalies, the history as repaired, and its stock-outs."""


def adjusted(
    parameters: Parameters,
    batch: Batch,
    task: Task,
    adjust: Adjust,
    observer: Observer | None = None,
) -> Adjustment:
    if not (parameters and len(batch) and adjust.any):
        if parameters and observer:
            for part in in_parts(batch, task):
                given = Decomposition.of(parameters, part, task)
                observer(
                    given, given.anomalies(task), given, _shelves(parameters, part, given, task)
                )
        return Adjustment.none(batch, task)
    if "known_ranges" in parameters:
        batch = within_evidence(parameters, batch, task)
    found = [_adjusted(parameters, part, task, adjust, observer) for part in in_parts(batch, task)]

    borrowed = {}
    if adjust.effects and "family_effects" in parameters:
        borrowed = seasonal_indices(batch, task)

    def joined(parts: list[Batch]) -> Batch:
        names = ("values", "observed", "notes")
        return replace(
            batch, **{name: np.concatenate([getattr(one, name) for one in parts]) for name in names}
        )

    return Adjustment(
        joined([one.repaired for one in found]),
        joined([one.plain for one in found]),
        borrowed=borrowed,
        doubt=Doubt(*map(np.concatenate, zip(*(one.doubt for one in found), strict=True))),
        **{
            name: np.concatenate([getattr(one, name) for one in found])
            for name in ("factors", "offsets", "closed", "events", "forecasts")
        },
    )


def _shelves(
    parameters: Parameters, batch: Batch, given: Decomposition, task: Task
) -> EmptyShelves:
    design = given.design
    if not parameters.get("stock_outs") or batch.values.all():
        return EmptyShelves.none(batch)
    open = design.closures.causes[design.rows.past] < 0
    return EmptyShelves.of(parameters, batch, open, batch.observed & ~design.batch.observed, task)


def _adjusted(
    parameters: Parameters, batch: Batch, task: Task, adjust: Adjust, observer: Observer | None
) -> Adjustment:
    judging = judge if "episodes_ended" in parameters else judge_without_doubt
    given, anomalies, repaired, doubt, stopped, _ = judging(parameters, batch, task, adjust)
    design, rows, found = given.design, given.design.rows, given
    closed = design.closures.causes >= 0
    if len(
        changed := np.flatnonzero(
            batch.reduce(np.add, (repaired.values != batch.values) & repaired.observed)
        )
    ):
        found = given.refitted(parameters, repaired, changed, task)
    if observer:
        observer(given, anomalies, found, _shelves(parameters, batch, given, task))

    scale, owners = design.scale, rows.owners
    events = found.events * (adjust.effects & ~scale.sparse)[owners]
    factors = np.exp(np.clip(events, -_LARGEST_EFFECT, _LARGEST_EFFECT) * scale.logged[owners])
    offsets = events * (scale.sizes * ~scale.logged)[owners]
    values = (repaired.values - offsets[rows.past]) / factors[rows.past]
    shut = closed[rows.past]
    # What was filled in knows nothing of events, so the regression fills it again.
    unknown = shut | (~batch.observed & (events != 0)[rows.past])
    if unknown.any():
        usual = scale.restore(found.solution.fitted - events, owners)[rows.past]
        earlier = np.maximum.accumulate(
            np.where(shut, batch.offsets[batch.owners], np.arange(len(shut)))
        )
        values = np.where(
            unknown, np.where(scale.sparse[batch.owners], values[earlier], usual), values
        )
    for series, notes in design.closures.notes(rows):
        repaired = repaired.noted(series, notes)
    plain = replace(repaired, values=values, observed=repaired.observed & ~shut)
    return Adjustment(
        repaired,
        plain,
        rows.ahead(factors),
        rows.ahead(offsets),
        rows.ahead(closed) | stopped,
        rows.ahead(found.events),
        doubt,
        found.forecasts(task),
    )
