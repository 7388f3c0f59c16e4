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

_LARGEST_EFFECT = 4.0  # In logs. It keeps a wild coefficient from blowing up a forecast.


@dataclass(frozen=True)
class Adjustment:
    repaired: Batch
    """The history without one-offs and at its latest level throughout, with notes on the repairs."""
    plain: Batch
    """The repaired history with events and closures taken out too."""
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
    """[n, horizon] the effects model's forecasts, a by-product of the adjustment."""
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
        """Put the events back on [n, horizon] forecasts of the plain history."""
        return forecasts * self.factors + self.offsets


Observer = Callable[[Decomposition, Anomalies, Decomposition, EmptyShelves], None]
"""Is called for each part of a batch with the given history, its anomalies, the repaired history
and its stock-outs."""


def adjusted(
    parameters: Parameters,
    batch: Batch,
    task: Task,
    adjust: Adjust,
    observer: Observer | None = None,
) -> Adjustment:
    """Adjust a batch by the panel's effects `parameters`, as far as `adjust` asks."""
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
    parts = [_adjusted(parameters, part, task, adjust, observer) for part in in_parts(batch, task)]
    has_families = adjust.effects and "family_effects" in parameters
    return _joined(batch, parts, seasonal_indices(batch, task) if has_families else {})


def _joined(batch: Batch, parts: list[Adjustment], borrowed: dict[int, Array]) -> Adjustment:
    """Join the adjustments of a batch's consecutive parts."""

    def history(pieces: list[Batch]) -> Batch:
        columns = {
            name: np.concatenate([getattr(piece, name) for piece in pieces])
            for name in ("values", "observed", "notes")
        }
        return replace(batch, **columns)

    return Adjustment(
        history([part.repaired for part in parts]),
        history([part.plain for part in parts]),
        borrowed=borrowed,
        doubt=Doubt(*map(np.concatenate, zip(*(part.doubt for part in parts), strict=True))),
        **{
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("factors", "offsets", "closed", "events", "forecasts")
        },
    )


def _shelves(
    parameters: Parameters, batch: Batch, given: Decomposition, task: Task
) -> EmptyShelves:
    design = given.design
    if not parameters.get("stock_outs") or batch.values.all():
        return EmptyShelves.none(batch)
    is_open = design.closures.causes[design.rows.past] < 0
    return EmptyShelves.of(
        parameters, batch, is_open, batch.observed & ~design.batch.observed, task
    )


def _adjusted(
    parameters: Parameters, batch: Batch, task: Task, adjust: Adjust, observer: Observer | None
) -> Adjustment:
    # Effects stored in format 3 have no survival curves.
    judging = judge if "episodes_ended" in parameters else judge_without_doubt
    given, anomalies, repaired, doubt, stopped, _ = judging(parameters, batch, task, adjust)
    design, rows, refitted = given.design, given.design.rows, given
    closed = design.closures.causes >= 0
    changes = batch.reduce(np.add, (repaired.values != batch.values) & repaired.observed)
    if len(changed := np.flatnonzero(changes)):
        refitted = given.refitted(parameters, repaired, changed, task)
    if observer:
        observer(given, anomalies, refitted, _shelves(parameters, batch, given, task))

    scale, owners = design.scale, rows.owners
    events = refitted.events * (adjust.effects & ~scale.sparse)[owners]
    factors = np.exp(np.clip(events, -_LARGEST_EFFECT, _LARGEST_EFFECT) * scale.logged[owners])
    offsets = events * (scale.sizes * ~scale.logged)[owners]
    values = (repaired.values - offsets[rows.past]) / factors[rows.past]
    was_closed = closed[rows.past]
    # Gaps were filled without regard to events, so the regression fills those in an event again.
    unknown = was_closed | (~batch.observed & (events != 0)[rows.past])
    if unknown.any():
        usual = scale.restore(refitted.solution.fitted - events, owners)[rows.past]
        fills = np.where(
            scale.sparse[batch.owners], values[_last_open_places(batch, was_closed)], usual
        )
        values = np.where(unknown, fills, values)
    for series, notes in design.closures.notes(rows):
        repaired = repaired.noted(series, notes)
    plain = replace(repaired, values=values, observed=repaired.observed & ~was_closed)
    return Adjustment(
        repaired,
        plain,
        rows.ahead(factors),
        rows.ahead(offsets),
        rows.ahead(closed) | stopped,
        rows.ahead(refitted.events),
        doubt,
        refitted.forecasts(task),
    )


def _last_open_places(batch: Batch, closed: Array) -> Array:
    """Return [N] for each value the place of its series' latest open one, or of the series' first."""
    places = np.where(closed, batch.offsets[batch.owners], np.arange(len(closed)))
    return np.maximum.accumulate(places)
