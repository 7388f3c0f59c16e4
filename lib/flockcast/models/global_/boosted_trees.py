"""The gradient-boosted trees of the default ensemble."""

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from flockcast.calendars.units import DAY, month_of, month_start
from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.models.backends.trees import fit_trees, predict_trees
from flockcast.models.base import GlobalModel, TooShort
from flockcast.models.global_.window_model import WindowModel
from flockcast.models.inputs.windows import PAST_LAGS, History, Windows

_PREDICTED_ROWS = 100_000
_ROWS_PER_VALUE = 8  # More would only repeat the same targets from other origins.
_RARE = 0.02
_HUBER_WIDTH = 0.7  # In mean absolute steps of the window.


class BoostedTrees(WindowModel):
    """One LightGBM model for all steps. A row is a window and a step, with that step's lags."""

    calendar: bool = True
    rounds: PositiveInt = 250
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

    def for_validation(self) -> GlobalModel:
        return self.model_copy(update={"rows": max(self.rows // 2, min(self.rows, 75_000))})

    def fit_windows(
        self, history: History, random: np.random.Generator, start: Parameters | None
    ) -> Parameters:
        task = history.task
        count = min(self.rows, len(history.values) * min(task.horizon, _ROWS_PER_VALUE))
        windows = history.draw(count, random)
        steps = random.integers(task.horizon, size=(count, 1))
        targets = windows.targets(steps)[:, 0]
        known = np.isfinite(targets)
        if known.sum() < 2:
            raise TooShort
        windows, steps, targets = windows.take(known), steps[known], targets[known]
        seasons = np.array([s for s in task.seasons if s < history.batch.lengths.max()], float)
        rare = (history.batch.known != 0).mean(axis=0) < _RARE
        inputs = _inputs(windows, steps, seasons, self.calendar, rare)
        options = {
            "objective": "l1" if task.aim == "median" else "l2",
            "learning_rate": self.learning_rate,
            "num_leaves": self.leaves,
            "min_data_in_leaf": 100,
            "feature_fraction": 0.6,
            "max_bin": 127,
            "bin_construct_sample_cnt": 50_000,
            "seed": int(random.integers(2**31)),
        }
        if self.randomised:
            options |= {"extra_trees": True, "alpha": _HUBER_WIDTH}
        if self.randomised and task.aim == "median":
            # Huber's gradients are bounded, so little is lost by summing them as small integers.
            options |= {"objective": "huber", "use_quantized_grad": True, "num_grad_quant_bins": 16}
        data = {
            "data": inputs,
            "label": targets,
            "weight": windows.sample_weight(),
            "categorical_feature": [at for at, levels in enumerate(task.static_levels) if levels],
        }
        return {"seasons": seasons, "trees": fit_trees(options, self.rounds, data)}

    def apply(self, parameters: Parameters, windows: Windows) -> Array:
        steps = np.arange(windows.history.task.horizon)[None, :]
        size, outputs = max(_PREDICTED_ROWS // steps.size, 1), []
        for first in range(0, len(windows.rows), size):
            inputs = _inputs(
                windows.take(slice(first, first + size)),
                steps,
                parameters["seasons"],
                self.calendar,
            )
            outputs.append(predict_trees(parameters["trees"], inputs))
        return np.concatenate(outputs).reshape(-1, steps.size)


def _inputs(
    windows: Windows, steps: Array, seasons: Array, dated: bool, rare: Array | None = None
) -> Array:
    """Return [windows * steps, inputs], static columns first. `steps` is [windows or 1, steps].

    A `rare` event's distance from its recent mean only repeats the event. It is held at 0 in
    training, so that no time is spent on it and no tree reads it.
    """
    batch, calendar = windows.history.batch, windows.history.task.calendar
    shape = (len(windows.rows), steps.shape[1])
    by_window = [batch.static[windows.rows], windows.lagged(np.arange(1, 7)), windows.summary()]
    by_step = [steps]
    periods = windows.periods()[:, None] + steps
    for season in seasons:
        width, cycles = round(season), steps // round(season) + 1
        earlier = windows.means([3], width)
        last_cycle = windows.lagged(cycles * width - steps)
        now = windows.profile(season, 8, np.arange(-3, 0) % width).mean(axis=1, keepdims=True)
        usual = windows.profile(season, 8, steps)
        by_window += [earlier, now, windows.means([width]) - windows.means([width], width)]
        by_step += [last_cycle, last_cycle - earlier, usual, usual - now]
        by_step += [periods % season] * dated
        by_step += [windows.medians(season, 5, steps), windows.medians(season, 13, steps)]
        by_step += [usual + windows.means([width]), windows.profile(season, 3, steps) - now]
    if dated and calendar and max(calendar.seasons, default=0) > 200 and min(calendar.seasons) <= 7:
        wall = calendar.wall(periods)
        by_step.append((wall - month_start(month_of(wall))) // DAY)
    if batch.known.shape[1]:
        ahead = windows.covariates(steps)
        before = windows.covariates(np.arange(-3, 0))
        change = ahead - windows.covariates(steps - 1)
        if rare is not None:
            ahead[:, :, rare] = before[:, :, rare] = 0
        by_window += [before[:, -1], before.mean(axis=1)]
        raw = batch.known_at(windows.rows[:, None], windows.origins[:, None] + steps)
        for block in (ahead, raw, change):
            by_step += list(np.moveaxis(block, 2, 0))
    if batch.past.shape[1]:
        by_window.append(windows.past_covariates(np.arange(1, 4)).reshape(shape[0], -1))
        for lag in range(1, PAST_LAGS + 1):  # An indicator that leads by so many periods.
            by_step += list(np.moveaxis(windows.past_covariates(lag - steps), 2, 0))
    columns = [column[:, None] for block in by_window for column in block.T] + by_step
    inputs = np.empty((len(columns), *shape), np.float32)
    for index, column in enumerate(columns):
        inputs[index] = column
    return inputs.reshape(len(columns), -1).T
