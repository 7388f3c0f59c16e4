"""Split the effects model's values into components that add up, and list the unusual past values.

The level comes first, the trend acts on it, the seasons on both, and the events on all of these.
So an event's amount is what the period would lose without it.
"""

from dataclasses import dataclass, replace

import numpy as np

from flockcast.calendars.calendar import period_days
from flockcast.core.arrays import Array, Arrays
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.history.anomalies import STOCK_OUT, Anomalies
from flockcast.history.closures import Condition
from flockcast.history.demand import lost_sales
from flockcast.history.effects.calendar_terms import QUARTERLY_OR_FINER
from flockcast.history.effects.decomposition import Decomposition
from flockcast.history.effects.design import Design
from flockcast.history.effects.regression import effects_by_group
from flockcast.history.effects.terms import (
    CALENDAR,
    HOLIDAYS,
    LEVEL,
    STOCK_OUTS,
    TREND,
    component_of,
    season_name,
)
from flockcast.history.survival import chances_to_last
from flockcast.history.zeros import State, Zeros, run_places
from flockcast.task import Task


@dataclass(frozen=True)
class Explanation(Arrays):
    """What a planner is shown of a diagnosis. The first three arrays are [N]."""

    kinds: Array
    """Places in the anomalies' `KINDS`."""
    expected: Array
    scores: Array
    changes: Array
    """[n, names] each component's change from the last month to the next."""
    amounts: Array
    """[n, names, horizon or 0]"""
    ends_unsold: Array
    """[n] true if the series ends in a run of zeros."""


@dataclass(frozen=True)
class Explain:
    """What is to be explained: these components, and with `by_step` in every period ahead."""

    names: list[str]
    by_step: bool

    def of(
        self,
        effects: Parameters,
        given: Decomposition,
        anomalies: Anomalies,
        repaired: Decomposition,
        task: Task,
    ) -> Explanation:
        """`anomalies` are those of the `given` history. A stock-out replaces any other kind in its period."""
        batch, zeros = given.design.batch, given.design.zeros
        is_out, demand = _empty_shelves(effects, batch, zeros, task)
        unsold = zeros.past == State.OUT_OF_STOCK
        unsold |= run_places(batch, zeros.stops) & batch.observed & bool(effects.get("stock_outs"))
        month = task.month_ahead
        steps = np.arange(1 - month, 1 + (task.horizon if self.by_step else month))
        amounts = components(repaired, self.names, task, steps, unsold)
        past, ahead = amounts[:, :, :month], amounts[:, :, month:]
        expected = given.design.scale.restore(anomalies.expected, batch.owners)
        return Explanation(
            kinds=np.where(is_out, STOCK_OUT, anomalies.kinds),
            expected=np.where(is_out, demand, expected),
            scores=np.where(is_out, 1, anomalies.scores),
            changes=ahead[:, :, :month].sum(axis=2) - past.sum(axis=2),
            amounts=ahead[:, :, : task.horizon * self.by_step],
            ends_unsold=unsold[batch.offsets[1:] - 1],
        )


def _empty_shelves(
    survival: Parameters, batch: Batch, zeros: Zeros, task: Task
) -> tuple[Array, Array]:
    """Return [N] marks on the periods that are listed as stock-outs, and the sales that they lost.

    A run that lasts to the end is listed if sales are likelier than not to come back within a year.
    """
    outages, was_out = zeros.outages, zeros.past == State.OUT_OF_STOCK
    year = replace(task, horizon=min(task.periods_in(365), 1000))
    may_end = chances_to_last(survival, outages, year)[:, -1] < 0.5
    is_open = batch.observed & (zeros.past != State.CLOSED)
    listed = was_out | (run_places(batch, outages.take(may_end)) & is_open)
    demand, affected = np.zeros(len(listed)), batch.reduce(np.add, listed) > 0
    stock = 1.0 - (was_out | run_places(batch, outages))[:, None]
    demand[affected[batch.owners]] = lost_sales(
        replace(batch.bare, stock=stock).take(affected), task
    )
    return listed, demand


def component_names(parameters: Parameters, task: Task) -> list[str]:
    """Return the components that a run explains its forecasts by. The level comes first."""
    dated = [HOLIDAYS, CALENDAR] if period_days(task.calendar) < QUARTERLY_OR_FINER else []
    seasons = map(season_name, parameters.get("seasons", ()))
    known = map(component_of, task.known_names)
    stock = [STOCK_OUTS] if "stock_outs" in parameters else []
    return list(dict.fromkeys([LEVEL, TREND, *seasons, *dated, *known, *stock]))


def closure_component(condition: Condition, names: list[str]) -> str:
    """Name the component that a closure belongs to."""
    if condition.kind == "column":
        return component_of(condition.column)
    if condition.kind == "season" and season_name(condition.season) in names:
        return season_name(condition.season)
    return HOLIDAYS if condition.kind == "holiday" else CALENDAR


def components(
    decomposition: Decomposition,
    names: list[str],
    task: Task,
    steps: Array,
    unsold: Array,
) -> Array:
    """Return [n, names, steps] each component's amount. Step 0 is the last period of the history.

    `unsold` [N] marks the zeros that the regression has left out.
    """
    design, offsets = decomposition.design, decomposition.design.rows.offsets
    rows = np.maximum(offsets[1:, None] - task.horizon - 1 + steps, offsets[:-1, None])
    groups = design.by_column([names.index(terms.component) for terms in design.terms])
    effects = effects_by_group(
        design, decomposition.solution.coefficients, groups, rows, len(names)
    )
    drift = decomposition.drift[:, None] * (steps > 0)
    level = decomposition.solution.fitted[rows] - effects.sum(axis=2) + drift
    amounts = _in_units(decomposition, names, level, effects, task)
    _subtract_closures(amounts, design, names, rows)
    if STOCK_OUTS in names:
        lost = design.rows.joined(1.0 * unsold, decomposition.shortage_ahead(task))[rows]
        amounts[:, :, names.index(STOCK_OUTS)] = -lost * amounts.sum(axis=2)
    return amounts.transpose(0, 2, 1)


def _in_units(
    decomposition: Decomposition, names: list[str], level: Array, effects: Array, task: Task
) -> Array:
    """Return [n, steps, names] amounts, from the scaled [n, steps] level and [n, steps, names] effects.

    The trend, the seasons and the events are added in turn. Each group's change in units is shared among
    its components in proportion to their effects.
    """
    amounts, scaled = np.zeros(effects.shape), level
    amounts[:, :, 0] = decomposition.in_units(level, task)
    is_trend, is_event = np.array(names) == TREND, _is_event(decomposition.design, names)
    for group in (is_trend, ~is_trend & ~is_event, is_event):
        total = effects @ (1.0 * group)
        step = np.where(np.abs(total) < 1e-6, 1e-6, total)
        change = decomposition.in_units(scaled + step, task) - decomposition.in_units(scaled, task)
        amounts[:, :, group] += effects[:, :, group] * (change / step)[:, :, None]
        scaled = scaled + total
    return amounts


def _subtract_closures(amounts: Array, design: Design, names: list[str], rows: Array) -> None:
    """Make closed periods add up to 0, in place: events count for nothing, and the closure takes the rest."""
    causes, is_event = design.zeros.closures.causes[rows], _is_event(design, names)
    for cause in np.unique(causes[causes >= 0]):
        closed = causes == cause
        amounts[closed] *= ~is_event
        component = names.index(closure_component(design.zeros.closures.conditions[cause], names))
        amounts[closed, component] -= amounts[closed].sum(axis=1)


def _is_event(design: Design, names: list[str]) -> Array:
    return np.isin(names, [terms.component for terms in design.terms if terms.event])
