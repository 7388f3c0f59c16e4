"""Make all judgements about a batch, and take out of its history what would mislead the members."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch, Timeline
from flockcast.core.parameters import Parameters
from flockcast.core.spec import Spec
from flockcast.history.anomalies import (
    Anomalies,
    far_off_values,
    find_anomalies,
    find_one_offs,
    is_rare,
)
from flockcast.history.closures import find_closures
from flockcast.history.effects.decomposition import Decomposition, in_parts
from flockcast.history.effects.terms import TREND, within_evidence
from flockcast.history.families import seasonal_indices
from flockcast.history.level_changes import (
    at_latest_level,
    describe_changes,
    find_level_changes,
    lasting_changes,
    lone_shifts,
)
from flockcast.history.scale import Scale
from flockcast.history.survival import SURE, Doubt, Episodes, chances_to_last
from flockcast.history.zeros import EmptyShelves, find_zero_runs, run_places, stop_notes
from flockcast.task import Task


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


class Judged(NamedTuple):
    given: Decomposition
    """The decomposition of the history before its values were repaired."""
    anomalies: Anomalies
    repaired: Batch
    doubt: Doubt
    stopped: Array
    """[n, horizon] true where a series is sure to sell nothing."""
    episodes: Episodes | None = None
    """The history's level changes and runs of zeros, from which the survival curves are learned."""


def judge(parameters: Parameters, batch: Batch, task: Task, adjust: Adjust) -> Judged:
    """Find closures, stops, one-offs and level changes, and repair the history for the members.

    In the repaired history a level change lasts and a final run of zeros does not. The doubt holds
    the chance of the opposite.
    """
    rows = Timeline.of(batch, task.horizon)
    closures = find_closures(parameters, batch, task, rows)
    zero_runs = find_zero_runs(batch, closures.causes[rows.past] < 0, task)
    stops = zero_runs.where(zero_runs.is_open & adjust.stopped)
    unsold = run_places(batch, stops)
    repaired = replace(batch, observed=batch.observed & ~unsold)
    given = Decomposition.of(parameters, repaired, task, closures)
    scale, remainder = given.design.scale, given.remainder(task)
    anomalies, changes = find_anomalies(remainder), find_level_changes(remainder)
    lasting = lasting_changes(remainder, anomalies, changes)
    lasting = lasting.where(~np.isin(lasting.series, stops.series) & adjust.level_shifts)

    if len(stops.series):
        repaired = replace(
            repaired, values=np.where(unsold, _as_if_selling(given, stops), batch.values)
        )
    if adjust.outliers:
        one_offs = find_one_offs(repaired, scale, anomalies, task)
        in_change = run_places(batch, lasting.where(lasting.ages <= 2 * remainder.reach))
        repaired = one_offs.where(~in_change[one_offs.places]).replaced_in(repaired)
        repaired = _stock_outs_filled(repaired, given, task)
    repaired = at_latest_level(repaired, scale, lasting)

    doubt = Doubt.none(len(batch), task.horizon)
    repaired = _doubt_changes(doubt, parameters, repaired, scale, lasting, task)
    stop_chances = chances_to_last(parameters, stops, task)
    repaired = repaired.noted(stops.series, stop_notes(stops, stop_chances))
    zero_chances = closures.chances.copy()
    zero_chances[stops.series] = np.maximum(zero_chances[stops.series], stop_chances)
    _doubt_sales(doubt, zero_chances)
    episodes = Episodes.join(changes, zero_runs)
    return Judged(given, anomalies, repaired, doubt, zero_chances >= SURE, episodes)


def _doubt_sales(doubt: Doubt, zero_chances: Array) -> None:
    """Make zero the second outcome wherever [n, horizon] it has a chance. A sure zero is no doubt."""
    cells = zero_chances > 0
    doubt.chances[cells] = (zero_chances * (zero_chances < SURE))[cells]
    doubt.factors[cells] = doubt.offsets[cells] = 0


def _stock_outs_filled(batch: Batch, given: Decomposition, task: Task) -> Batch:
    """Replace probable stock-outs by the regression's fit, and note them.

    The forecast is of sales, so where the aim is the mean, only rare stock-outs are replaced.
    """
    design = given.design
    counts = batch.reduce(np.add, design.stock_outs)
    batch = batch.noted_counts(counts, "probable stock-outs: {} periods without sales")
    fillable = ~design.scale.sparse & (task.aim == "median" or is_rare(batch, counts))
    filled = design.stock_outs & fillable[batch.owners]
    if not filled.any():
        return batch
    expected = design.scale.restore(given.solution.fitted[design.rows.past], batch.owners)
    return replace(
        batch, values=np.where(filled, expected, batch.values), observed=batch.observed & ~filled
    )


def _as_if_selling(given: Decomposition, stops: Episodes) -> Array:
    """Return [N] the regression's fit, with the level of each stopped series held at its last sale."""
    design, past = given.design, given.design.rows.past
    batch, fitted = design.batch, given.solution.fitted[past]
    levels = fitted - given.effect(lambda terms: terms.component != TREND)[past]
    last = np.zeros(len(batch))
    last[stops.series] = levels[stops.starts]
    return np.maximum(design.scale.restore(fitted - levels + last[batch.owners], batch.owners), 0)


def _doubt_changes(
    doubt: Doubt, parameters: Parameters, batch: Batch, scale: Scale, changes: Episodes, task: Task
) -> Batch:
    """Write into `doubt` the chance that each level change reverts. Return the batch with a note on each."""
    chances = chances_to_last(parameters, changes, task)
    series, logged = changes.series, scale.logged[changes.series]
    doubt.chances[series] = np.where(chances < SURE, 1 - chances, 0)
    doubt.factors[series] = np.exp(-changes.jumps * logged)[:, None]
    doubt.offsets[series] = (-changes.jumps * scale.sizes[series] * ~logged)[:, None]
    notes = [
        f"level shift: {text}, taken as the new level"
        if chance >= SURE
        else f"level shift in doubt: {text}, with a chance of {chance:.0%} that it lasts up to the horizon"
        for text, chance in zip(
            describe_changes(batch, scale, changes, task), chances[:, -1], strict=True
        )
    ]
    return batch.noted(series, notes)


# A steady seller has this many sales, and this many for each zero.
_FEWEST_SALES, _SALES_PER_ZERO = 8, 3
_STOP_CHANCE = 1e-4  # A final run of zeros that is less likely than this is no coincidence.
_PAUSE_MARGIN = 1.5  # The run must also be this many times as long as any earlier pause.
_SHORTEST_STOP = 3  # In periods. Data with a weekly season needs two seasons instead.
_WEEK_LENGTHS = (5, 6, 7)


def judge_without_doubt(parameters: Parameters, batch: Batch, task: Task, adjust: Adjust) -> Judged:
    given = Decomposition.of(parameters, batch, task)
    anomalies, design, repaired = given.anomalies(task), given.design, batch
    stopped = (
        _stopped_for(batch, design.closures.causes[design.rows.past] >= 0, task) * adjust.stopped
    )
    if adjust.outliers:
        one_offs = far_off_values(batch, design.scale, anomalies, task)
        repaired = one_offs.where(stopped[batch.owners[one_offs.places]] == 0).replaced_in(batch)
    if adjust.level_shifts:
        shifts = lone_shifts(repaired, anomalies)
        shifts = shifts.where(stopped[shifts.series] == 0)
        texts = describe_changes(batch, design.scale, shifts, task)
        notes = [f"level shift: {text}, taken as the new level" for text in texts]
        repaired = at_latest_level(repaired, design.scale, shifts).noted(shifts.series, notes)
    ended = np.flatnonzero(stopped)
    notes = [
        f"stopped: no sales in the last {count} periods, so the forecast is 0"
        for count in stopped[ended]
    ]
    doubt, sells_nothing = (
        Doubt.none(len(batch), task.horizon),
        np.repeat(stopped[:, None] > 0, task.horizon, axis=1),
    )
    return Judged(given, anomalies, repaired.noted(ended, notes), doubt, sells_nothing)


def _stopped_for(batch: Batch, closed: Array, task: Task) -> Array:
    """Return [n] the open periods since a steady seller's last sale, if it has never paused so long."""
    counted, sold = batch.observed & ~closed, batch.observed & (batch.values != 0)
    zeros = np.cumsum(counted & ~sold)
    first = np.arange(len(sold)) == batch.offsets[batch.owners]
    runs = zeros - np.maximum.accumulate(np.where(sold | first, zeros, 0))
    final_run = runs[np.maximum(batch.offsets[1:] - 1, 0)]
    longest_pause = batch.reduce(np.maximum, np.roll(runs, 1) * (sold & ~first))
    sales = batch.reduce(np.add, sold)
    earlier_zeros = batch.reduce(np.add, counted) - sales - final_run
    chance = ((earlier_zeros + 1) / (earlier_zeros + sales + 2)) ** final_run
    has_weeks = len(task.seasons) > 1 or task.season_length in _WEEK_LENGTHS
    shortest = 2 * task.season_length if has_weeks else _SHORTEST_STOP
    steady = (sales >= _FEWEST_SALES) & (earlier_zeros < sales / _SALES_PER_ZERO)
    steady &= batch.reduce(np.minimum) >= 0
    is_long = (final_run >= shortest) & (final_run > _PAUSE_MARGIN * longest_pause)
    return final_run * (steady & is_long & (chance < _STOP_CHANCE))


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
