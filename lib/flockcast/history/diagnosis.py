"""One reading of a history: what each period is, and the history as the members are to see it."""

from dataclasses import dataclass, field, replace

import numpy as np

from flockcast.core.arrays import Array, Arrays, offsets_of, ranges
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.history.anomalies import find_anomalies, find_one_offs, is_rare
from flockcast.history.cleaning import has_ended
from flockcast.history.effects.decomposition import Decomposition, in_parts
from flockcast.history.effects.design import Adjust
from flockcast.history.effects.terms import TREND, within_evidence
from flockcast.history.explanation import Explain, Explanation
from flockcast.history.families import seasonal_indices
from flockcast.history.level_changes import (
    at_latest_level,
    doubt_changes,
    find_level_changes,
    read_levels,
    shock_notes,
)
from flockcast.history.survival import SURE, Doubt, Episodes, chances_to_last, no_survival
from flockcast.history.zeros import State, Zeros, run_places, stop_notes
from flockcast.task import Task

_LARGEST_EFFECT = 4.0  # In logs. It keeps a wild coefficient from blowing up a forecast.


@dataclass(frozen=True)
class Outlook(Arrays):
    """What a diagnosis says of the periods ahead. All arrays are [n, horizon]."""

    states: Array
    """A `State`. In any but the ordinary one, the forecast is exactly 0."""
    doubt: Doubt
    """What may happen instead of the members' forecast, and with what chance."""
    factors: Array
    """The events that were taken out of the history, for series in logs."""
    offsets: Array
    """The same for the others."""
    events: Array
    """The size of the events as a share of the level, whether or not they were taken out."""

    @property
    def shut(self) -> Array:
        return self.states != State.ORDINARY

    def restore(self, forecasts: Array) -> Array:
        """Put the events back on forecasts of the plain history."""
        return forecasts * self.factors + self.offsets


@dataclass(frozen=True)
class Diagnosis:
    past: Array
    """[N] the `State` of each value."""
    ahead: Outlook
    episodes: Episodes
    """The level changes and the unlikely runs of zeros, whether over or not."""
    repaired: Batch
    """The history with only ordinary values, at its latest level throughout, and with notes."""
    plain: Batch
    """The repaired history with events and closures taken out too."""
    forecasts: Array | None = None
    """[n, horizon] the effects model's forecasts, which are a by-product."""
    explanation: Explanation | None = None
    young: list[int] = field(default_factory=list)
    """The series that take their season from their family."""

    @classmethod
    def none(cls, batch: Batch, task: Task) -> "Diagnosis":
        """Take every value as it is. Only the input can say that a series has gone."""
        shape = (len(batch), task.horizon)
        states = np.zeros(shape, np.int8)
        states[has_ended(batch, task)] = State.DISCONTINUED
        states[batch.is_replaced] = State.REPLACED
        ahead = Outlook(
            states, Doubt.none(*shape), np.ones(shape), np.zeros(shape), np.zeros(shape)
        )
        past = np.where(batch.observed, State.ORDINARY, State.UNKNOWN).astype(np.int8)
        return cls(past, ahead, Episodes.none(), batch, batch)


def diagnose(
    effects: Parameters, batch: Batch, task: Task, adjust: Adjust, explain: Explain | None = None
) -> Diagnosis:
    """Judge prepared series by the panel's `effects`, as far as `adjust` asks."""
    if not (effects and len(batch) and (adjust.any or explain)):
        return Diagnosis.none(batch, task)
    if adjust.any and "known_ranges" in effects:
        batch = within_evidence(effects, batch, task)
    effects = no_survival() | effects
    parts = [_diagnose(effects, part, task, adjust, explain) for part in in_parts(batch, task)]
    explained = [part.explanation for part in parts if part.explanation is not None]
    explanation = Explanation.join(explained) if explained else None
    if not adjust.any:
        return replace(Diagnosis.none(batch, task), explanation=explanation)

    def history(pieces: list[Batch]) -> Batch:
        names = ("values", "observed", "notes")
        return replace(
            batch,
            **{name: np.concatenate([vars(piece)[name] for piece in pieces]) for name in names},
        )

    firsts = offsets_of(np.array([len(part.plain) for part in parts]))
    episodes = [
        replace(
            part.episodes,
            series=part.episodes.series + first,
            starts=part.episodes.starts + batch.offsets[first],
        )
        for part, first in zip(parts, firsts, strict=False)
    ]
    diagnosis = Diagnosis(
        past=np.concatenate([part.past for part in parts]),
        ahead=Outlook.join([part.ahead for part in parts]),
        episodes=Episodes.join(episodes),
        repaired=history([part.repaired for part in parts]),
        plain=history([part.plain for part in parts]),
        forecasts=np.concatenate([part.forecasts for part in parts if part.forecasts is not None]),
        explanation=explanation,
    )
    # Effects stored before format 4 have no ranges, and knew no families.
    return (
        _with_family_seasons(diagnosis, task)
        if adjust.effects and "known_ranges" in effects
        else diagnosis
    )


def _with_family_seasons(diagnosis: Diagnosis, task: Task) -> Diagnosis:
    """Count a young series' borrowed season among its events, in place."""
    plain, ahead, indices = (
        diagnosis.plain,
        diagnosis.ahead,
        seasonal_indices(diagnosis.plain, task),
    )
    assert diagnosis.forecasts is not None
    for row, index in indices.items():
        plain.values[plain.span(row)] /= index[: -task.horizon]
        ahead.factors[row] *= index[-task.horizon :]
        diagnosis.forecasts[row] = (
            plain.series(row).mean() * ahead.factors[row] + ahead.offsets[row]
        )
    return replace(diagnosis, young=list(indices))


def _diagnose(
    effects: Parameters, batch: Batch, task: Task, adjust: Adjust, explain: Explain | None
) -> Diagnosis:
    """Make the judgements in their order.

    In the repaired history a level change lasts, and a final run of zeros does not. The doubt holds
    the chance of the opposite.
    """
    zeros = Zeros.of(effects, batch, task, adjust.stopped)
    given = Decomposition.of(effects, batch, task, zeros)
    scale, remainder, past = given.design.scale, given.remainder(task), zeros.past.copy()
    anomalies, changes = find_anomalies(remainder), find_level_changes(remainder)
    lasting = shocks = Episodes.none()
    if adjust.level_shifts:
        trend = given.effect(lambda terms: terms.component == TREND)[zeros.rows.past]
        lasting, shocks = read_levels(remainder, trend, anomalies, changes)
        lasting = lasting.take(~np.isin(lasting.series, zeros.stops.series))
    in_shock = np.zeros(len(past), bool)
    in_shock[ranges(shocks.starts, shocks.ages)] = True
    in_shock &= past != State.CLOSED

    repaired = _as_if_selling(given)
    if adjust.outliers:
        one_offs = find_one_offs(repaired, scale, anomalies, task)
        in_change = run_places(batch, lasting.take(lasting.ages <= 2 * remainder.reach))
        one_offs = one_offs.take(~(in_change | in_shock)[one_offs.places])
        repaired, past[one_offs.places] = one_offs.replaced_in(repaired), State.ONE_OFF
    if adjust.outliers or adjust.stock_outs:
        repaired = _stock_outs_filled(repaired, given, task)
    repaired = at_latest_level(repaired, scale, lasting)

    doubt = Doubt.none(len(batch), task.horizon)
    repaired = doubt_changes(doubt, effects, repaired, scale, lasting, task)
    states, repaired = _doubt_sales(doubt, effects, repaired, zeros, task)

    changed = batch.reduce(
        np.add, ((repaired.values != batch.values) & repaired.observed) | in_shock
    )
    refitted = given.refitted(effects, repaired, in_shock, np.flatnonzero(changed), task)
    if len(shocks):
        past[in_shock] = State.SHOCK
        repaired = _filled(repaired, refitted, in_shock).noted(
            shocks.series, shock_notes(batch, shocks, task)
        )
    plain, factors, offsets = _without_events(repaired, refitted, batch.observed, adjust.effects)
    return Diagnosis(
        past=past,
        ahead=Outlook(states, doubt, factors, offsets, zeros.rows.ahead(refitted.events)),
        episodes=Episodes.join([changes, zeros.pauses]),
        repaired=repaired,
        plain=plain,
        forecasts=refitted.forecasts(task),
        explanation=explain.of(effects, given, anomalies, refitted, task) if explain else None,
    )


def _as_if_selling(given: Decomposition) -> Batch:
    """Put the regression's fit in place of each stop, with the level held at that of the last sale."""
    design, stops = given.design, given.design.zeros.stops
    batch, past = design.batch, design.rows.past
    if not len(stops):
        return batch
    fitted, last = given.solution.fitted[past], np.zeros(len(batch))
    levels = fitted - given.effect(lambda terms: terms.component != TREND)[past]
    last[stops.series] = levels[stops.starts]
    usual = np.maximum(design.scale.restore(fitted - levels + last[batch.owners], batch.owners), 0)
    unsold = run_places(batch, stops)
    return replace(
        batch, values=np.where(unsold, usual, batch.values), observed=batch.observed & ~unsold
    )


def _stock_outs_filled(batch: Batch, given: Decomposition, task: Task) -> Batch:
    """Replace probable stock-outs by the regression's fit, and note them.

    The forecast is of sales, so where the aim is the mean, only rare stock-outs are replaced.
    """
    design = given.design
    is_out = design.zeros.past == State.OUT_OF_STOCK
    counts = batch.reduce(np.add, is_out)
    batch = batch.noted_counts(counts, "runs of zeros: {} periods, too many in a row for chance")
    fillable = ~design.scale.sparse & (task.aim == "median" or is_rare(batch, counts))
    return _filled(batch, given, is_out & fillable[batch.owners])


def _filled(batch: Batch, fit: Decomposition, marked: Array) -> Batch:
    """Take the marked [N] values for unknown, and put the regression's fit in their place."""
    if not marked.any():
        return batch
    expected = fit.design.scale.restore(fit.solution.fitted[fit.design.rows.past], batch.owners)
    return replace(
        batch, values=np.where(marked, expected, batch.values), observed=batch.observed & ~marked
    )


def _doubt_sales(
    doubt: Doubt, effects: Parameters, batch: Batch, zeros: Zeros, task: Task
) -> tuple[Array, Batch]:
    """Make zero the second outcome wherever it has a chance. A sure zero is no doubt, but a state.

    Return the [n, horizon] states, and the batch with notes on its stops and closures.
    """
    stops, closures, chances = zeros.stops, zeros.closures, zeros.closures.chances.copy()
    stop_chances = chances_to_last(effects, stops, task)
    chances[stops.series] = np.maximum(chances[stops.series], stop_chances)
    cells = chances > 0
    doubt.chances[cells] = (chances * (chances < SURE))[cells]
    doubt.factors[cells] = doubt.offsets[cells] = 0
    states = np.where(chances >= SURE, State.STOPPED, State.ORDINARY).astype(np.int8)
    states[zeros.rows.ahead(closures.causes) >= 0] = State.CLOSED
    batch = batch.noted(stops.series, stop_notes(stops, stop_chances))
    for series, notes in closures.notes(zeros.rows):
        batch = batch.noted(series, notes)
    return states, batch


def _without_events(
    batch: Batch, fit: Decomposition, observed: Array, with_effects: bool
) -> tuple[Batch, Array, Array]:
    """Return the batch without events and closures, and the [n, horizon] factors and offsets of those ahead."""
    scale, rows = fit.design.scale, fit.design.rows
    events = fit.events * (with_effects & ~scale.sparse)[rows.owners]
    factors = np.exp(np.clip(events, -_LARGEST_EFFECT, _LARGEST_EFFECT) * scale.logged[rows.owners])
    offsets = events * (scale.sizes * ~scale.logged)[rows.owners]
    values = (batch.values - offsets[rows.past]) / factors[rows.past]
    closed = fit.design.zeros.past == State.CLOSED
    # Gaps were filled without regard to events, so the regression fills those in an event again.
    unknown = closed | (~observed & (events != 0)[rows.past])
    if unknown.any():
        usual = scale.restore(fit.solution.fitted - events, rows.owners)[rows.past]
        last_open = np.maximum.accumulate(
            np.where(closed, batch.offsets[batch.owners], np.arange(len(closed)))
        )
        values = np.where(
            unknown, np.where(scale.sparse[batch.owners], values[last_open], usual), values
        )
    plain = replace(batch, values=values, observed=batch.observed & ~closed)
    return plain, rows.ahead(factors), rows.ahead(offsets)
