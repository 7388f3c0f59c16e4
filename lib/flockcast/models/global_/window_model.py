"""The base of the global models that forecast from normalised windows."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from flockcast.core.arrays import Array, offsets_of, ranges
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.models.base import GlobalModel
from flockcast.models.inputs.windows import History, Windows, latest_windows
from flockcast.task import Task

# Longer horizons are forecast in blocks of this many steps, each fed the ones before.
_DIRECT_STEPS = 192
# A model that has been updated waits until this share of the history is new before it is updated again. Updates
# are most of a long backtest's work, and the inputs are up to date in any case.
_LEAST_NOVELTY = 0.04


class WindowModel(GlobalModel):
    """A model of normalised windows that forecasts all steps directly."""

    calendar: bool = False
    """Tell the model where in each season it is. That helps where series share their seasons."""

    days: PositiveInt | None = None
    """Where a day has many periods, read so many days, if that is more than five of the longest season."""
    updates: ClassVar[bool] = True
    refines_quickly: ClassVar[bool] = True

    def history(self, task: Task) -> int:
        return max(
            super().history(task),
            min((self.days or 0) * task.periods_a_day * (task.periods_a_day > 1), 20_000),
        )

    def fit_windows(
        self, history: History, random: np.random.Generator, start: Parameters | None
    ) -> Parameters:
        raise NotImplementedError

    def update_windows(
        self, earlier: Parameters, history: History, random: np.random.Generator
    ) -> Parameters:
        raise NotImplementedError

    def apply(self, parameters: Parameters, windows: Windows) -> Array:
        """Return [windows, horizon] normalised forecasts."""
        raise NotImplementedError

    def fit(self, batch: Batch, task: Task, seed: int, start: Parameters | None) -> Parameters:
        return self.fit_windows(History(batch, _direct(task)), np.random.default_rng(seed), start)

    def update(self, earlier: Parameters, batch: Batch, task: Task, seed: int) -> Parameters:
        end = batch.ends.max()
        if end - earlier.get("updated_at", -np.inf) < _LEAST_NOVELTY * batch.lengths.mean():
            return earlier
        history, random = History(batch, _direct(task)), np.random.default_rng(seed)
        return self.update_windows(earlier, history, random) | {"updated_at": np.array(end)}

    def predict(self, parameters: Parameters, batch: Batch, task: Task) -> Array:
        blocks = []
        while True:
            windows = latest_windows(batch, _direct(task))
            blocks.append(windows.restore(self.apply(parameters, windows)))
            if len(blocks) * _DIRECT_STEPS >= task.horizon:
                return np.hstack(blocks)[:, : task.horizon]
            floor = np.where(batch.reduce(np.minimum) >= 0, 0, -np.inf)
            batch = _extended(batch, np.maximum(blocks[-1], floor[:, None]))


def _direct(task: Task) -> Task:
    return replace(task, horizon=min(task.horizon, _DIRECT_STEPS))


def _extended(batch: Batch, forecasts: Array) -> Batch:
    """Append forecasts to the history."""
    steps = forecasts.shape[1]
    at = np.repeat(batch.offsets[1:], steps)
    known = np.empty((len(batch.values) + len(at), 0))
    if batch.known.shape[1]:
        rows = np.repeat(np.arange(len(batch)), batch.lengths + steps)
        known = batch.known_at(rows, ranges(np.zeros(len(batch), int), batch.lengths + steps))
    return replace(
        batch,
        offsets=offsets_of(batch.lengths + steps),
        values=np.insert(batch.values, at, forecasts.ravel()),
        observed=np.insert(batch.observed, at, True),
        known=known,
        past=np.insert(batch.past, at, np.nan, axis=0),
        future=batch.future[:, steps:],
        siblings=np.insert(batch.siblings, at, np.nan, axis=0)
        if batch.siblings.size
        else batch.siblings,
        with_events=np.empty((0, 0)),
    )
