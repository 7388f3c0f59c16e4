"""Make all judgements about a batch, in their order, and repair its history by them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.core.timeline import Timeline
from flockcast.effects.decomposition import Decomposition
from flockcast.effects.terms import TREND
from flockcast.preparation.scale import Scale
from flockcast.repairs.anomalies import Anomalies, find_anomalies
from flockcast.repairs.closures import find_closures
from flockcast.repairs.doubt import SURE, Doubt
from flockcast.repairs.level_changes import (
    at_latest_level,
    describe_changes,
    find_level_changes,
    lasting_changes,
)
from flockcast.repairs.one_offs import find_one_offs, is_rare
from flockcast.repairs.options import Adjust
from flockcast.repairs.survival import Episodes, chances_to_last
from flockcast.repairs.zero_runs import find_zero_runs, run_places, stop_notes
from flockcast.task import Task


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
