"""The interfaces that a model implements, and a model's budget of time."""

import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from pydantic import PositiveFloat

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.core.spec import Spec
from flockcast.task import Task

TOO_SHORT = "too few values"


class TooShort(Exception):
    """There is too little history for the model. That is no fault of the model's."""


@dataclass
class Forecasts:
    values: Array
    """[n, horizon], NaN where there is none."""
    failures: dict[int, str] = field(default_factory=dict)
    """The reason, by series."""
    left_out: dict[int, str] = field(default_factory=dict)
    """The same for series that were too short or too slow, which does not count against the model."""
    spread: Array | None = None
    """[n, horizon] half the width of the model's own 80% band, if it has one."""
    quantiles: tuple[Array, Array] | None = None
    """Shares, and [n, shares, horizon] how far their quantiles lie from `values`, if the bands are to take them in."""


Range = tuple[int, int] | tuple[float, float]


class Model(Spec):
    model: str

    ranges: ClassVar[dict[str, Range]] = {}
    """The options that tuning searches, and between which bounds."""

    @property
    def reads_events(self) -> bool:
        """Whether it models events and known columns itself. Other models get the history with those taken out."""
        return False

    def suits(self, batch: Batch, task: Task) -> Array:
        """Mark [n] the series that the model is meant for."""
        return np.ones(len(batch), bool)

    def option_grid(self, task: Task, length: float = np.inf) -> list[dict[str, Any]]:
        """Return options to choose among on a sample, for a method that always does so.

        The series have so many values on average.
        """
        return []

    def packages(self) -> tuple[str, ...]:
        """Return the modules that fitting imports, beyond those that all models need."""
        return ()

    def pinned(self) -> "Model":
        """Fetch what the model needs from elsewhere, and return it tied to that version."""
        return self

    def history(self, task: Task) -> int:
        """How many of a series' last values the model reads."""
        longest = round(max(task.seasons, default=1))
        return max(1000, min(5 * longest, 50_000), 4 * task.horizon)


class LocalModel(Model):
    """Fitted to each series alone."""

    @property
    def trial_series(self) -> int:
        """On how many series its options are tried."""
        return 10

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        raise NotImplementedError


class SeriesModel(LocalModel):
    """A local model that is called once per series."""

    seconds: PositiveFloat | None = None
    """The time budget for one series."""

    def load(self) -> None:
        """Import what the model needs, so that it is not charged to the first series."""

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        """Return [horizon] forecasts of series `row`."""
        raise NotImplementedError

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        result = Forecasts(np.full((len(batch), task.horizon), np.nan))
        self.load()
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for row in range(len(batch)):
                try:
                    with time_budget(self.seconds):
                        values = self.forecast_series(batch, row, task)
                    result.values[row] = values
                except TooShort:
                    result.left_out[row] = TOO_SHORT
                except OutOfTime as error:
                    result.left_out[row] = str(error)
                except (Exception, SystemExit) as error:  # One series must never fail the run.
                    result.failures[row] = reason_of(error)
        return result


class GlobalModel(Model):
    """Trained across series. What it learns is plain arrays."""

    takes_cluster_input: ClassVar[bool] = True
    updates: ClassVar[bool] = False
    """It implements `update`, which costs less than `fit`."""
    refines_quickly: ClassVar[bool] = False
    """A cluster's model takes a small part of the time of the model of all series."""

    @property
    def effort(self) -> int:
        """Higher for a model that trains longer. Those start first, so that no core waits at the end."""
        return 0

    def fit(self, batch: Batch, task: Task, seed: int, start: Parameters | None) -> Parameters:
        """Train on a batch. `start` is the model of the wider group, for a warm start."""
        raise NotImplementedError

    def update(self, earlier: Parameters, batch: Batch, task: Task, seed: int) -> Parameters:
        """Bring a model up to date that was trained on a shorter history of much the same series."""
        return self.fit(batch, task, seed, None)

    def predict(self, parameters: Parameters, batch: Batch, task: Task) -> Array:
        """Return [n, horizon] forecasts. A series' result must not depend on the others."""
        raise NotImplementedError


def reason_of(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]


class OutOfTime(BaseException):
    """Not an `Exception`, because model searches catch those and go on to the next candidate."""


@contextmanager
def time_budget(seconds: float | None) -> Iterator[None]:
    """Interrupt the block by a signal. Where there are no signals, refuse its late result."""
    if seconds is None:
        yield
        return

    def interrupt(*_: object) -> None:
        raise OutOfTime(f"it passed its budget of {seconds:g} s")

    deadline = time.monotonic() + seconds
    if hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread():
        previous = signal.signal(signal.SIGALRM, interrupt)
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds, 1.0)  # A bare `except` may swallow one.
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, previous)
    else:
        yield
    if time.monotonic() > deadline:
        raise OutOfTime(f"it passed its budget of {seconds:g} s")
