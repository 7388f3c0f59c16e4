"""Take out of a history what would mislead the members, and put the events back on their forecasts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.core.spec import Spec
from flockcast.effects.anomalies import DIP, LEVEL_SHIFT, SPIKE, Anomalies
from flockcast.effects.decomposition import Decomposition, in_parts
from flockcast.effects.design import Design
from flockcast.effects.prior import learn_effects, learning_sample
from flockcast.effects.selection import harmful_terms
from flockcast.task import Task

_REPLACED = 6.0  # In standard deviations.
_MOST_REPLACED = 0.01  # For the mean: beyond this share, spikes are a part of it.
_LARGEST_EFFECT = 4.0  # In logs.
_WIDESPREAD = 0.1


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


def learn_adjusted(batch: Batch, task: Task, adjust: Adjust, closures: bool) -> Parameters:
    """Learn the effects. If many series needed repair, that has bent them, so learn them again."""
    batch = learning_sample(batch)
    without = harmful_terms(batch, task, closures)
    parameters = learn_effects(batch, task, closures, without=without)
    if not (adjust.outliers or adjust.level_shifts):
        return parameters
    repaired = adjusted(parameters, batch, task, adjust).repaired
    changed = batch.reduce(np.add, repaired.values != batch.values) > 0.01 * batch.lengths
    return (
        learn_effects(repaired, task, closures, without=without)
        if changed.mean() > _WIDESPREAD
        else parameters
    )


def _adjusted(
    parameters: Parameters, batch: Batch, task: Task, adjust: Adjust, observer: Observer | None
) -> Adjustment:
    given = Decomposition.of(parameters, batch, task)
    anomalies, design, rows = given.anomalies(task), given.design, given.design.rows
    closed = design.closures.causes >= 0
    stopped = _stopped(batch, closed[rows.past], task) * adjust.stopped
    repaired, found = batch, given
    if adjust.outliers:
        repaired = _without_one_offs(given, anomalies, task, stopped == 0)
    if adjust.level_shifts:
        repaired = _at_latest_level(repaired, design, anomalies, task, stopped == 0)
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


def _stopped(batch: Batch, closed: Array, task: Task) -> Array:
    """Return [n] the open periods since a steady seller's last sale, if it has never paused so long."""
    counted, sold = batch.observed & ~closed, batch.observed & (batch.values != 0)
    zeros = np.cumsum(counted & ~sold)
    first = np.arange(len(sold)) == batch.offsets[batch.owners]
    runs = zeros - np.maximum.accumulate(np.where(sold | first, zeros, 0))
    last = runs[np.maximum(batch.offsets[1:] - 1, 0)]
    earlier = batch.reduce(np.maximum, np.roll(runs, 1) * (sold & ~first))
    sales = batch.reduce(np.add, sold)
    others = batch.reduce(np.add, counted) - sales - last
    chance = ((others + 1) / (others + sales + 2)) ** last
    least = (
        2 * task.season_length if len(task.seasons) > 1 or task.season_length in (5, 6, 7) else 3
    )
    steady = (sales >= 8) & (others < sales / 3) & (batch.reduce(np.minimum) >= 0)
    return last * (steady & (chance < 1e-4) & (last >= least) & (last > 1.5 * earlier))


def _without_one_offs(
    given: Decomposition, anomalies: Anomalies, task: Task, chosen: Array
) -> Batch:
    batch, scale = given.design.batch, given.design.scale
    age = batch.offsets[batch.owners + 1] - np.arange(len(batch.values))
    odd = np.isin(anomalies.kinds, (SPIKE, DIP))
    marked = (
        odd
        & ((anomalies.scores > _REPLACED) | (batch.values == 0))
        & (chosen & ~scale.sparse)[batch.owners]
    )
    # The last values may begin a new level, and what was seen in one year only may be its season.
    marked &= (
        age
        > batch.lengths[batch.owners]
        - batch.reduce(np.maximum, (batch.lengths[batch.owners] - age + 1) * ~odd)[batch.owners]
    )
    for season in task.seasons:
        alone = (age <= season) & (batch.lengths[batch.owners] - age < season)
        marked &= ~(alone & (season - age < task.horizon))
    if task.aim == "mean":
        marked &= (batch.reduce(np.add, odd) <= np.maximum(_MOST_REPLACED * batch.lengths, 1))[
            batch.owners
        ]
    counts = batch.reduce(np.add, marked).astype(int)
    rows = np.flatnonzero(counts)
    values = np.where(marked, scale.restore(anomalies.expected, batch.owners), batch.values)
    notes = [f"one-off values: {count} replaced by what was expected" for count in counts[rows]]
    return replace(batch.noted(rows, notes), values=values)


def _at_latest_level(
    batch: Batch, design: Design, anomalies: Anomalies, task: Task, chosen: Array
) -> Batch:
    """A series that has shifted more than once may well shift back, so it stays as it is."""
    places, scale = np.flatnonzero(anomalies.kinds == LEVEL_SHIFT), design.scale
    once = chosen & (np.bincount(batch.owners[places], minlength=len(batch)) == 1)
    places = places[once[batch.owners[places]] & (batch.values[places] != 0)]
    values, notes = batch.values.copy(), []
    for at in places:
        row, jump = batch.owners[at], anomalies.jumps[at]
        before = slice(batch.offsets[row], at)
        if scale.logged[row]:
            values[before] *= np.exp(jump)
            size = f"{np.expm1(jump):+.0%}"
        else:
            values[before] += jump * scale.sizes[row]
            size = f"{jump * scale.sizes[row]:+.4g}"
        period = int(batch.starts[row] + at - batch.offsets[row])
        when = task.calendar.show(period) if task.calendar else period
        notes.append(f"level shift: {size} from {when}, taken as the new level")
    return replace(batch.noted(batch.owners[places], notes), values=values)


def _note_closures(batch: Batch, design: Design) -> Batch:
    conditions, chosen = design.closures.conditions, design.closures.chosen
    closed = np.bincount(design.rows.owners[design.closures.causes >= 0], minlength=len(batch))
    rows = np.flatnonzero(closed)
    texts = (" or ".join(conditions[at].text for at in np.flatnonzero(chosen[row])) for row in rows)
    return batch.noted(
        rows, [" ".join(f"closed: the forecast is 0 when {text}".split()) for text in texts]
    )
