"""Say a value of the effects model as amounts that add up, in the target's units.

The level comes first, the trend acts on it, the seasons on both, and the events on all of these.
So an event's amount is what the period would lose without it.
"""

import numpy as np

from flockcast.calendars.spans import period_days
from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.effects.decomposition import Decomposition
from flockcast.effects.terms import (
    CALENDAR,
    HOLIDAYS,
    LEVEL,
    STOCK_OUTS,
    TREND,
    component_of,
    season_name,
)
from flockcast.repairs.closures import Condition
from flockcast.task import Task


def component_names(parameters: Parameters, task: Task) -> list[str]:
    dated = [HOLIDAYS, CALENDAR] * (period_days(task.calendar) < 100)
    seasons = map(season_name, parameters.get("seasons", ()))
    known, stock = map(component_of, task.known_names), [STOCK_OUTS] * ("stock_outs" in parameters)
    return list(dict.fromkeys([LEVEL, TREND, *seasons, *dated, *known, *stock]))


def closure_component(condition: Condition, names: list[str]) -> str:
    """Name the component that a closure belongs to."""
    if condition.kind == "column":
        return component_of(condition.column)
    if condition.kind == "season" and season_name(condition.season) in names:
        return season_name(condition.season)
    return HOLIDAYS if condition.kind == "holiday" else CALENDAR


def components(
    found: Decomposition, names: list[str], task: Task, steps: Array, closures: bool, unsold: Array
) -> Array:
    """Return [n, names, steps]. Step 0 is the last period of the history.

    `unsold` [N] marks the zeros that the regression has left out.
    """
    design, offsets = found.design, found.design.rows.offsets
    rows = np.maximum(offsets[1:, None] - task.horizon - 1 + steps, offsets[:-1, None])
    matrix, owners = design.matrix[rows.ravel()].tocoo(), design.rows.owners[rows.ravel()]
    places = design.by_column([names.index(one.component) for one in design.terms])[matrix.col]
    products = matrix.data * found.solution.coefficients[owners[matrix.row], matrix.col]
    effects = np.bincount(matrix.row * len(names) + places, products, rows.size * len(names))
    effects = effects.reshape(*rows.shape, len(names))
    scaled = found.solution.fitted[rows] - effects.sum(axis=2) + found.drift[:, None] * (steps > 0)

    amounts = np.zeros(effects.shape)
    amounts[:, :, 0] = found.in_units(scaled, task)
    events = np.isin(names, [one.component for one in design.terms if one.event])
    trend = np.array(names) == TREND
    for group in (trend, ~trend & ~events, events):
        total = (effects * group).sum(axis=2)
        step = np.where(np.abs(total) < 1e-6, 1e-6, total)
        slope = (found.in_units(scaled + step, task) - found.in_units(scaled, task)) / step
        amounts += effects * group * slope[:, :, None]
        scaled = scaled + total
    causes = design.closures.causes[rows]
    for at in np.unique(causes[causes >= 0]) if closures else ():
        # A closure takes away what would have been sold. Events have nothing to act on.
        amounts[causes == at] *= ~events
        place = names.index(closure_component(design.closures.conditions[at], names))
        amounts[causes == at, place] -= amounts[causes == at].sum(axis=1)
    if STOCK_OUTS in names:
        lost = design.rows.joined(1.0 * unsold, found.shortage_ahead(task))[rows]
        amounts[:, :, names.index(STOCK_OUTS)] = -lost * amounts.sum(axis=2)
    return amounts.transpose(0, 2, 1)
