"""Take out of a history what would mislead the members, and put the events back on their forecasts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.core.spec import Spec
from flockcast.effects.anomalies import Anomalies
from flockcast.effects.decomposition import Decomposition, in_parts
from flockcast.effects.design import Design, has_same_terms, plan_design
from flockcast.effects.prior import learn_effects, learning_sample, updated_effects
from flockcast.effects.repairs import at_latest_level, stopped_for, without_one_offs
from flockcast.effects.selection import choices_of, harmful_terms
from flockcast.task import Task

_LARGEST_EFFECT = 4.0  # In logs.
_WIDESPREAD = 0.1
_PROBED_SERIES = 100  # Enough to tell whether repairs are widespread.


class Adjust(Spec):
    """The judgements that are made about a history."""

    effects: bool = False
    closures: bool = False
    outliers: bool = False
    level_shifts: bool = False
    stopped: bool = False

    @property
    def any(self) -> bool:
        return any(self.model_dump().values())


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
    forecasts: Array | None = None
    """[n, horizon] the effects model's own, which come at no further cost."""

    @classmethod
    def none(cls, batch: Batch, task: Task) -> "Adjustment":
        shape = (len(batch), task.horizon)
        return cls(batch, batch, np.ones(shape), np.zeros(shape), np.zeros(shape, bool))

    def restore(self, forecasts: Array) -> Array:
        return forecasts * self.factors + self.offsets


Observer = Callable[[Decomposition, Anomalies, Decomposition], None]
"""Is shown, part by part, the history as given, its anomalies, and the history as repaired."""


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
                observer(given, given.anomalies(task), given)
        return Adjustment.none(batch, task)
    found = [_adjusted(parameters, part, task, adjust, observer) for part in in_parts(batch, task)]

    def joined(parts: list[Batch]) -> Batch:
        names = ("values", "observed", "notes")
        return replace(
            batch, **{name: np.concatenate([getattr(one, name) for one in parts]) for name in names}
        )

    return Adjustment(
        joined([one.repaired for one in found]),
        joined([one.plain for one in found]),
        *(
            np.concatenate([getattr(one, name) for one in found])
            for name in ("factors", "offsets", "closed", "forecasts")
        ),
    )


def learn_adjusted(
    batch: Batch, task: Task, adjust: Adjust, closures: bool, earlier: Parameters | None = None
) -> Parameters:
    """Learn the effects. If many series needed repair, that has bent them, so learn them again.

    `earlier` effects are only refined, if the longer history calls for the same terms.
    """
    batch = learning_sample(batch)
    without = harmful_terms(batch, task, closures, earlier)
    if earlier and has_same_terms(earlier, plan_design(batch, task, closures, without)):
        repaired = adjusted(earlier, batch, task, adjust).repaired if earlier["repaired"] else batch
        return updated_effects(earlier, repaired, task)
    choices = choices_of(batch, task, without) | {"repaired": np.array(False)}
    parameters = learn_effects(batch, task, closures, without=without) | choices
    if not (adjust.outliers or adjust.level_shifts):
        return parameters
    probe = batch.take(np.arange(min(len(batch), _PROBED_SERIES)))
    repaired = adjusted(parameters, probe, task, adjust).repaired
    changed = probe.reduce(np.add, repaired.values != probe.values) > 0.01 * probe.lengths
    if changed.mean() <= _WIDESPREAD:
        return parameters
    if probe is not batch:
        repaired = adjusted(parameters, batch, task, adjust).repaired
    relearned = learn_effects(repaired, task, closures, without=without)
    return relearned | choices | {"repaired": np.array(True)}


def _adjusted(
    parameters: Parameters, batch: Batch, task: Task, adjust: Adjust, observer: Observer | None
) -> Adjustment:
    given = Decomposition.of(parameters, batch, task)
    anomalies, design, rows = given.anomalies(task), given.design, given.design.rows
    closed = design.closures.causes >= 0
    stopped = stopped_for(batch, closed[rows.past], task) * adjust.stopped
    repaired, found = batch, given
    if adjust.outliers:
        repaired = without_one_offs(given, anomalies, task, stopped == 0)
    if adjust.level_shifts:
        repaired = at_latest_level(repaired, design, anomalies, task, stopped == 0)
    if len(changed := np.flatnonzero(batch.reduce(np.add, repaired.values != batch.values))):
        found = given.refitted(parameters, repaired, changed)
    if observer:
        observer(given, anomalies, found)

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
    ended = np.flatnonzero(stopped)
    repaired = _note_closures(repaired, design).noted(
        ended,
        [
            f"stopped: no sales in the last {count} periods, so the forecast is 0"
            for count in stopped[ended]
        ],
    )
    plain = replace(repaired, values=values, observed=repaired.observed & ~shut)
    return Adjustment(
        repaired,
        plain,
        rows.ahead(factors),
        rows.ahead(offsets),
        rows.ahead(closed) | (stopped > 0)[:, None],
        found.forecasts(task),
    )


def _note_closures(batch: Batch, design: Design) -> Batch:
    conditions, chosen = design.closures.conditions, design.closures.chosen
    closed = np.bincount(design.rows.owners[design.closures.causes >= 0], minlength=len(batch))
    rows = np.flatnonzero(closed)
    texts = (" or ".join(conditions[at].text for at in np.flatnonzero(chosen[row])) for row in rows)
    return batch.noted(
        rows, [" ".join(f"closed: the forecast is 0 when {text}".split()) for text in texts]
    )
