"""The feed-forward network of the default ensemble."""

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.models.backends.dense import DenseNetwork, train_relu_network, train_until_flat
from flockcast.models.backends.tensorflow import cosine_rates
from flockcast.models.global_.window_model import WindowModel
from flockcast.models.inputs.lags import common_columns, plan_covariates, static_inputs
from flockcast.models.inputs.preprocessing import fourier
from flockcast.models.inputs.windows import PAST_LAGS, History, Windows
from flockcast.task import Task

_BATCH_SIZE = 256
_VALUES_PER_STEP = 15  # With more steps than this allows, small data would be learned by heart.
_USES_PER_WINDOW = 4  # Making a window's inputs costs about as much as training on it twice.
_SPARSE_DECAY = 15
_UPDATE_SHARE = 0.25  # Of the steps that the first training took.


class MultilayerPerceptron(WindowModel):
    """ReLU layers and a linear skip path from a window to all steps of the horizon."""

    layers: PositiveInt = 2
    width: PositiveInt = 128
    steps: PositiveInt = 2000
    """The most. Training stops earlier when the error of series that are set aside stops falling."""
    cluster_steps: PositiveInt = 200
    """A cluster's model starts from the overall one and takes this many further steps."""
    learning_rate: PositiveFloat = 0.002
    weight_decay: NonNegativeFloat = 0.3

    @property
    def effort(self) -> int:
        return self.steps * self.width * self.layers * 20

    def fit_windows(
        self, history: History, random: np.random.Generator, start: Parameters | None
    ) -> Parameters:
        if start:
            return self._continued(start, history, random, _affordable(self.cluster_steps, history))
        network, plan = self._network(history.task), plan_inputs(history, self.calendar)
        steps = _affordable(self.steps, history)
        data, windows = training_data(plan, history, _windows_for(steps), random)
        weights = network.initial(data[0].shape[1], self.width, history.task.horizon, random)
        aside = windows.set_aside()
        batches = random.choice(np.flatnonzero(~aside), (steps, _BATCH_SIZE))
        rates = cosine_rates(self.learning_rate, steps)
        weights, taken = train_until_flat(
            network, weights, data, batches, rates, self._decay(history), np.flatnonzero(aside)
        )
        return plan | weights | {"steps": np.array(taken)}

    def update_windows(
        self, earlier: Parameters, history: History, random: np.random.Generator
    ) -> Parameters:
        plan = plan_inputs(history, self.calendar)
        if not np.array_equal(plan["seasons"], earlier["seasons"]):  # A further season has shown.
            return self.fit_windows(history, random, None)
        return self._continued(earlier, history, random, int(_UPDATE_SHARE * earlier["steps"]) + 1)

    def apply(self, parameters: Parameters, windows: Windows) -> Array:
        inputs = window_inputs(parameters, windows)
        return self._network(windows.history.task).apply(parameters, inputs)

    def _continued(
        self, start: Parameters, history: History, random: np.random.Generator, steps: int
    ) -> Parameters:
        data, _ = training_data(start, history, _windows_for(steps), random)
        batches = random.integers(len(data[0]), size=(steps, _BATCH_SIZE))
        rates, network = cosine_rates(self.learning_rate / 3, steps), self._network(history.task)
        return start | train_relu_network(
            network, start, data, batches, rates, self._decay(history)
        )

    def _decay(self, history: History) -> float:
        """Sparse demand is mostly noise, which a network learns by heart unless it is held back."""
        return self.weight_decay * (1 + _SPARSE_DECAY * float(np.mean(history.batch.values == 0)))

    def _network(self, task: Task) -> DenseNetwork:
        return DenseNetwork(self.layers, loss=task.loss, skip=True)


def _affordable(steps: int, history: History) -> int:
    return min(steps, max(len(history.values) // _VALUES_PER_STEP, steps // 40, 1))


def _windows_for(steps: int) -> int:
    return max(steps * _BATCH_SIZE // _USES_PER_WINDOW, 2 * _BATCH_SIZE)


_HARMONICS = 6
_FEWEST_GROUPS = 100
_MOST_CELLS = 15_000_000  # Bounds the memory of the training data.


def plan_inputs(history: History, calendar: bool) -> Parameters:
    """Choose the lags and seasons that this data can support."""
    task, lengths = history.task, history.batch.lengths
    longest = np.quantile(lengths, 0.75)
    seasons = [season for season in task.seasons if season + 2 < longest]
    short = max((season for season in seasons if season <= 24), default=1)
    recent = int(min(max(3 * short + 1, 1.5 * task.horizon, 12), 100, longest))
    around = np.arange(-3, task.horizon + 2)
    lags = np.concatenate([np.arange(1, recent + 1), *(round(s) - around for s in seasons)])
    plan = {
        "lags": np.unique(lags[lags >= 1]),
        "seasons": np.array(seasons, float),
        "longest": np.array(longest),
        "calendar": np.array(calendar),
        "common": common_columns(history.batch),
        "siblings": _fine_groupings(history.batch),
    }
    return plan | plan_covariates(history.batch)


def _fine_groupings(batch: Batch) -> Array:
    """Return the groupings with many groups. A few groups' signals would tell a network the date, to learn by heart."""
    if not batch.siblings.size:
        return np.empty(0, int)
    latest = batch.siblings[batch.offsets[1:] - 1]
    return np.flatnonzero([len(np.unique(signals)) >= _FEWEST_GROUPS for signals in latest.T])


def window_inputs(plan: Parameters, windows: Windows) -> Array:
    """Return [windows, inputs], with 0 for whatever lies before a series' start."""
    batch, task = windows.history.batch, windows.history.task
    blocks = [windows.lagged(plan["lags"]) / 2, windows.summary]
    for season in plan["seasons"]:
        steps = np.arange(-3, min(task.horizon, round(season)))
        blocks.append(windows.profile(season, 8, steps % round(season)) / 2)
        if 5 * season < plan["longest"]:
            blocks.append(windows.medians(season, 10, steps[3:]) / 2)
        blocks.append(np.minimum(windows.origins / season, 4)[:, None] / 2 - 1)
        blocks.append((windows.origins >= season)[:, None] * 1.0)
        if plan["calendar"] and 1.5 * season < plan["longest"]:
            blocks.append(fourier(windows.periods(), season, _HARMONICS))
    if batch.known.shape[1]:
        common = plan.get("common", np.ones(batch.known.shape[1], bool))
        known = (
            windows.covariates(np.arange(-6, task.horizon), common) / plan["known_spread"][common]
        )
        blocks.append(np.clip(known, -10, 10).reshape(len(known), -1))
    if batch.past.shape[1]:
        blocks.append(
            windows.past_covariates(np.arange(1, PAST_LAGS + 1)).reshape(len(windows.rows), -1) / 2
        )
    blocks.append(static_inputs(plan, batch, task, windows.rows))
    blocks += [windows.siblings(plan.get("siblings", ())), windows.shortages()]
    inputs = np.hstack(blocks)
    inputs[np.isnan(inputs)] = 0
    return inputs


def training_data(
    plan: Parameters, history: History, limit: int, random: np.random.Generator
) -> tuple[tuple[Array, Array, Array], Windows]:
    """Return inputs, targets and loss weights for up to `limit` windows, and those windows."""
    width = window_inputs(plan, history.latest().take(slice(1))).shape[1]
    count = min(limit, 2 * len(history.values), _MOST_CELLS // (width + 2 * history.task.horizon))
    windows = history.draw(count, random)
    parts = [windows.take(slice(first, first + 5000)) for first in range(0, count, 5000)]
    inputs = np.vstack([window_inputs(plan, part).astype(np.float32) for part in parts])
    targets = windows.targets(np.arange(history.task.horizon))
    weights = np.isfinite(targets) * windows.sample_weight()[:, None]
    return (inputs, np.nan_to_num(targets), weights), windows
