"""One row of inputs per window and step, for models that forecast a step at a time."""

import numpy as np

from flockcast.calendars.units import DAY, month_of, month_start
from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.models.inputs.covariates import common_columns
from flockcast.models.inputs.windows import PAST_LAGS, History, Windows


def plan_rows(history: History) -> Parameters:
    """Choose the seasons and the covariates that this data can support."""
    batch = history.batch
    return {
        "seasons": np.array(
            [one for one in history.task.seasons if one < batch.lengths.max()], float
        ),
        "common": common_columns(batch),
        "siblings": np.arange(batch.siblings.shape[1]),
    }


def step_rows(plan: Parameters, windows: Windows, steps: Array, dated: bool) -> Array:
    """Return [windows * steps, inputs] by column, static ones first. `steps` is [windows or 1, steps]."""
    batch, calendar = windows.history.batch, windows.history.task.calendar
    shape = (len(windows.rows), steps.shape[1])
    by_window = [batch.static[windows.rows], windows.lagged(np.arange(1, 7)), windows.summary()]
    by_step = [steps]
    periods = windows.periods()[:, None] + steps
    for season in plan["seasons"]:
        width, cycles = round(season), steps // round(season) + 1
        earlier, level = windows.means([3], width), windows.means([width])
        last_cycle = windows.lagged(cycles * width - steps)
        now = windows.profile(season, 8, np.arange(-3, 0) % width).mean(axis=1, keepdims=True)
        usual = windows.profile(season, 8, steps)
        by_window += [earlier, now, level - windows.means([width], width)]
        by_step += [last_cycle, last_cycle - earlier, usual, usual - now]
        by_step += [periods % season] * dated
        by_step += [windows.medians(season, 5, steps), windows.medians(season, 13, steps)]
        by_step += [usual + level, windows.profile(season, 3, steps) - now]
    if dated and calendar and max(calendar.seasons, default=0) > 200 and min(calendar.seasons) <= 7:
        wall = calendar.wall(periods)
        by_step.append((wall - month_start(month_of(wall))) // DAY)
    if batch.known.shape[1]:
        # A rare event's distance from its recent mean, and its change, would only repeat the event.
        common = plan.get("common")
        ahead = windows.covariates(steps, common)
        before = windows.covariates(np.arange(-3, 0), common)
        by_window += [before[:, -1], before.mean(axis=1)]
        raw = batch.known_at(windows.rows[:, None], windows.origins[:, None] + steps)
        for block in (ahead, raw, ahead - windows.covariates(steps - 1, common)):
            by_step += list(np.moveaxis(block, 2, 0))
    if batch.past.shape[1]:
        by_window.append(windows.past_covariates(np.arange(1, 4)).reshape(shape[0], -1))
        for lag in range(1, PAST_LAGS + 1):  # An indicator that leads by so many periods.
            by_step += list(np.moveaxis(windows.past_covariates(lag - steps), 2, 0))
    by_window += [windows.siblings(plan.get("siblings", ())), windows.shortages()]
    columns = [column[:, None] for block in by_window for column in block.T] + by_step
    inputs = np.empty((len(columns), *shape), np.float32)
    for index, column in enumerate(columns):
        inputs[index] = column
    return inputs.reshape(len(columns), -1).T
