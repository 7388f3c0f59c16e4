"""The interfaces that a model implements."""

import warnings
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from flockcast.kernels.arrays import Array, Parameters
from flockcast.kernels.batch import Batch
from flockcast.kernels.spec import Spec
from flockcast.kernels.task import Task


class TooShort(Exception):
    """There is too little history for the model. That is no fault of the model's."""


@dataclass
class Forecasts:
    values: Array
    """[n, horizon], NaN where there is none."""
    failures: dict[int, str] = field(default_factory=dict)
    """The reason, by series."""
    too_short: set[int] = field(default_factory=set)


Range = tuple[int, int] | tuple[float, float]


class Model(Spec):
    model: str

    ranges: ClassVar[dict[str, Range]] = {}
    """The options that tuning searches, and between which bounds."""

    def candidates(self, task: Task) -> list[dict[str, Any]]:
        """Return options to choose among on a sample, for a method that always does so."""
        return []

    def history(self, task: Task) -> int:
        """How many of a series' last values the model reads."""
        longest = round(max(task.seasons, default=1))
        return max(1000, min(5 * longest, 50_000), 4 * task.horizon)


class LocalModel(Model):
    """Fitted to each series alone."""

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        raise NotImplementedError


class SeriesModel(LocalModel):
    """A local model that is called once per series."""

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        """Return [horizon] forecasts of series `row`."""
        raise NotImplementedError

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        result = Forecasts(np.full((len(batch), task.horizon), np.nan))
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for row in range(len(batch)):
                try:
                    result.values[row] = self.forecast_series(batch, row, task)
                except TooShort:
                    result.too_short.add(row)
                except Exception as error:  # One series must never fail the run.
                    result.failures[row] = reason_of(error)
        return result


class GlobalModel(Model):
    """Trained across series. What it learns is plain arrays."""

    takes_cluster_input: ClassVar[bool] = True

    def train(self, batch: Batch, task: Task, seed: int, start: Parameters | None) -> Parameters:
        """Train on a batch. `start` is the model of the wider group, for a warm start."""
        raise NotImplementedError

    def predict(self, parameters: Parameters, batch: Batch, task: Task) -> Array:
        """Return [n, horizon] forecasts. A series' result must not depend on the others."""
        raise NotImplementedError


def reason_of(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]
