"""The gradient-boosted trees of the default ensemble."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from flockcast.calendars.numbering import DAY, month_of, month_start
from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.models.backends.trees import (
    apply_linear_start,
    fit_linear_start,
    fit_trees,
    predict_trees,
    tree_count,
)
from flockcast.models.base import TooShort
from flockcast.models.global_.window_model import WindowModel
from flockcast.models.inputs.lags import common_columns
from flockcast.models.inputs.windows import PAST_LAGS, History, Windows
from flockcast.task import Task

_ROWS_AT_ONCE = 40_000  # Bounds the memory that making the inputs takes.
_ROWS_PER_VALUE = 8  # More would only repeat the same targets from other origins.
_HUBER_WIDTH = 0.7  # In mean absolute steps of the window.
_PATIENCE = 25  # Rounds in which the held-out error must fall by `_LEAST_GAIN`.
_LEAST_GAIN = 0.0005
_UPDATE_SHARE = 0.3  # Of the rounds that the first training took.
_UPDATE_ROWS = 2 / 3


class _Examples(NamedTuple):
    inputs: Array
    steps: Array
    targets: Array
    weights: Array
    aside: Array


class BoostedTrees(WindowModel):
    """One LightGBM model for all steps. A row is a window and a step, with that step's lags.

    A forecast is the sum of a linear start, the first `trees`, and `later_trees`: those of the latest
    update, or of a cluster.
    """

    calendar: bool = True
    rounds: PositiveInt = 250
    """The most. Training stops earlier when the error of series that are set aside stops falling."""
    leaves: int = Field(48, ge=2, le=4096)
    learning_rate: PositiveFloat = 0.07
    rows: PositiveInt = 150_000
    randomised: bool = False
    """Draw split points at random, under Huber's loss: smoother, and with other errors."""

    def packages(self) -> tuple[str, ...]:
        return ("lightgbm",)

    @property
    def effort(self) -> int:
        return self.rows * self.rounds

    def fit_windows(
        self, history: History, random: np.random.Generator, start: Parameters | None
    ) -> Parameters:
        if start:
            return self.update_windows(start, history, random)
        plan, task = plan_rows(history), history.task
        examples = draw_examples(plan, history, self.rows, self.calendar, random)
        inputs, steps, targets, weights, aside = examples
        numbers = ~np.isin(np.arange(inputs.shape[1]), _categories(task))
        plan |= fit_linear_start(inputs, steps, targets, weights, numbers, task.loss)
        residuals = targets - apply_linear_start(plan, inputs, steps)
        options, held_out = self._options(task, random), None
        if aside.any():
            held_out = {"data": inputs[aside], "label": residuals[aside], "weight": weights[aside]}
            size = np.average(np.abs(residuals) ** (1 + (task.aim == "mean")), weights=weights)
            options |= {
                "metric": "l2" if task.aim == "mean" else "l1",
                "early_stopping_round": _PATIENCE,
                "early_stopping_min_delta": _LEAST_GAIN * size,
            }
            inputs, residuals, weights = inputs[~aside], residuals[~aside], weights[~aside]
        data = _dataset(inputs, residuals, weights, task)
        return plan | {"trees": fit_trees(options, self.rounds, data, held_out)}

    def update_windows(
        self, earlier: Parameters, history: History, random: np.random.Generator
    ) -> Parameters:
        """The later trees replace those of any earlier update, so a model does not keep growing."""
        if len(plan_rows(history)["seasons"]) > len(earlier["seasons"]):
            return self.fit_windows(history, random, None)
        first = {name: one for name, one in earlier.items() if name != "later_trees"}
        inputs, steps, targets, weights, _ = draw_examples(
            first, history, int(_UPDATE_ROWS * self.rows) + 1, self.calendar, random
        )
        data = _dataset(inputs, targets - _predict(first, inputs, steps), weights, history.task)
        rounds = max(int(_UPDATE_SHARE * tree_count(first["trees"])), min(_PATIENCE, self.rounds))
        return first | {"later_trees": fit_trees(self._options(history.task, random), rounds, data)}

    def apply(self, parameters: Parameters, windows: Windows) -> Array:
        return predict_steps(parameters, windows, self.calendar, partial(_predict, parameters))

    def _options(self, task: Task, random: np.random.Generator) -> dict[str, Any]:
        options = {
            "objective": "l1" if task.aim == "median" else "l2",
            "learning_rate": self.learning_rate,
            "num_leaves": self.leaves,
            "min_data_in_leaf": 100,
            "feature_fraction": 0.6,
            "max_bin": 127,
            "bin_construct_sample_cnt": 20_000,
            "seed": int(random.integers(2**31)),
        }
        if self.randomised:
            options |= {"extra_trees": True, "alpha": _HUBER_WIDTH}
        if self.randomised and task.aim == "median":
            # Huber's gradients are bounded, so little is lost by summing them as small integers.
            options |= {"objective": "huber", "use_quantized_grad": True, "num_grad_quant_bins": 16}
        return options


def draw_examples(
    plan: Parameters, history: History, rows: int, dated: bool, random: np.random.Generator
) -> _Examples:
    horizon = history.task.horizon
    count = min(rows, len(history.values) * min(horizon, _ROWS_PER_VALUE))
    windows, steps = history.draw(count, random), random.integers(horizon, size=(count, 1))
    targets = windows.targets(steps)[:, 0]
    known = np.isfinite(targets)
    if known.sum() < 2:
        raise TooShort
    windows, steps = windows.take(known), steps[known]
    parts = (slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(steps), _ROWS_AT_ONCE))
    inputs = np.hstack([step_rows(plan, windows.take(one), steps[one], dated).T for one in parts]).T
    return _Examples(
        inputs, steps[:, 0], targets[known], windows.sample_weight(), windows.set_aside()
    )


def predict_steps(
    plan: Parameters, windows: Windows, dated: bool, predict: Callable[[Array, Array], Array]
) -> Array:
    """Return [windows, horizon] what `predict` makes of each step's row of inputs, and of that step."""
    steps = np.arange(windows.history.task.horizon)[None, :]
    size, outputs = max(_ROWS_AT_ONCE // steps.size, 1), []
    for first in range(0, len(windows.rows), size):
        part = windows.take(slice(first, first + size))
        outputs.append(
            predict(step_rows(plan, part, steps, dated), np.tile(steps[0], len(part.rows)))
        )
    return np.concatenate(outputs).reshape(-1, steps.size)


def _categories(task: Task) -> list[int]:
    return [at for at, levels in enumerate(task.static_levels) if levels]


def _dataset(inputs: Array, targets: Array, weights: Array, task: Task) -> dict[str, Any]:
    return {
        "data": inputs,
        "label": targets,
        "weight": weights,
        "categorical_feature": _categories(task),
    }


def _predict(parameters: Parameters, inputs: Array, steps: Array) -> Array:
    """Models of formats 1 to 3 have no linear start."""
    found = predict_trees(parameters["trees"], inputs)
    if "slopes" in parameters:
        found += apply_linear_start(parameters, inputs, steps)
    if "later_trees" in parameters:
        found += predict_trees(parameters["later_trees"], inputs)
    return found


def plan_rows(history: History) -> Parameters:
    """Choose the seasons and the covariates that this data can support."""
    batch = history.batch
    return {
        "seasons": np.array(
            [one for one in history.task.seasons if one < batch.lengths.max()], float
        ),
        "common": common_columns(batch),
        "day": np.array(history.task.periods_a_day),
        "siblings": np.arange(batch.siblings.shape[1]),
    }


def step_rows(plan: Parameters, windows: Windows, steps: Array, dated: bool) -> Array:
    """Return [windows * steps, inputs] by column, static ones first. `steps` is [windows or 1, steps]."""
    batch, calendar = windows.history.batch, windows.history.task.calendar
    shape = (len(windows.rows), steps.shape[1])
    by_window = [batch.static[windows.rows], windows.lagged(np.arange(1, 7)), windows.summary]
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
    if (day := int(plan.get("day", 1))) > 1:
        by_step += _intraday_inputs(windows, steps, day, plan["common"])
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


def _intraday_inputs(windows: Windows, steps: Array, day: int, common: Array) -> list[Array]:
    """Return the values at a step's time on earlier days, and how each known column has changed since."""
    batch, last = windows.history.batch, (steps // day + 1) * day
    inputs = [windows.lagged(last + back * day - steps) for back in (1, 2)]
    if common.any():
        now, *earlier = (
            batch.known_at(windows.rows[:, None], windows.origins[:, None] + steps - lag)[
                :, :, common
            ]
            for lag in (0, day // 4, day, last, (steps // (7 * day) + 1) * 7 * day)
        )
        inputs += [change for before in earlier for change in np.moveaxis(now - before, 2, 0)]
    return inputs
