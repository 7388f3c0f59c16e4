"""A user's own local model: a function, a statsforecast model or an sktime forecaster."""

import inspect
from importlib import import_module
from itertools import zip_longest
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import PositiveFloat, field_validator

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.models.base import SeriesModel, reason_of
from flockcast.models.local.statistical import SLOW_MODEL_SECONDS, regressors
from flockcast.models.own import OwnModel, seeded, sktime_path
from flockcast.task import Task


class _OwnSeriesModel(OwnModel, SeriesModel):
    seconds: PositiveFloat | None = SLOW_MODEL_SECONDS

    def load(self) -> None:
        self.built()

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        forecasts = np.asarray(self.call(batch, row, task), float).ravel()
        if len(forecasts) != task.horizon:
            raise ValueError(f"it returned {len(forecasts)} values for a horizon of {task.horizon}")
        return forecasts

    def call(self, batch: Batch, row: int, task: Task) -> Any:
        raise NotImplementedError


class SktimeForecaster(_OwnSeriesModel):
    forecaster: str = ""
    """A class name, or its dotted path."""

    named_by: ClassVar[str] = "forecaster"

    @field_validator("forecaster")
    @classmethod
    def _find(cls, name: str) -> str:
        return name and sktime_path(name)

    def call(self, batch: Batch, row: int, task: Task) -> Any:
        model, values = seeded(self.built(), int(batch.hashes[row])), pd.Series(batch.series(row))
        past, future = regressors(batch, row)
        ahead = pd.RangeIndex(len(values), len(values) + task.horizon)
        known = (None, None) if past is None else (pd.DataFrame(past), pd.DataFrame(future, ahead))
        model.fit(values, X=known[0], fh=np.arange(1, task.horizon + 1))
        return model.predict(X=known[1])


class StatsforecastForecaster(_OwnSeriesModel):
    forecaster: str = ""
    """A class of `statsforecast.models`, or a dotted path."""

    named_by: ClassVar[str] = "forecaster"

    @field_validator("forecaster")
    @classmethod
    def _find(cls, name: str) -> str:
        return name if "." in name or not name else f"statsforecast.models.{name}"

    def call(self, batch: Batch, row: int, task: Task) -> Any:
        model = self.built()
        past, future = (
            regressors(batch, row) if getattr(model, "uses_exog", False) else (None, None)
        )
        return model.forecast(y=batch.series(row).copy(), h=task.horizon, X=past, X_future=future)[
            "mean"
        ]


class CustomFunction(_OwnSeriesModel):
    """Calls `function(values, horizon, season_length, **params)`, which returns `horizon` numbers.

    If it names `times` or `known`, it gets an index or a DataFrame over the history and then the horizon.
    """

    function: str = ""
    """`package.module:name`, importable on the driver and on the executors."""

    named_by: ClassVar[str] = "function"

    @property
    def reads_events(self) -> bool:
        return "known" in self._extras

    @property
    def _extras(self) -> set[str]:
        return {"times", "known"} & set(inspect.signature(self.built()).parameters) - set(
            self.params
        )

    def built(self) -> Any:
        module, _, name = self.function.partition(":")
        return self.given.value if self.given else getattr(import_module(module), name)

    def check(self, built: Any) -> None:
        try:
            inspect.signature(built).bind(None, 1, 1, **self.params, **dict.fromkeys(self._extras))
        except TypeError as error:
            raise ValueError(
                f"the function cannot be used ({reason_of(error)}). It must take values, horizon and season_length"
            ) from None

    def call(self, batch: Batch, row: int, task: Task) -> Any:
        extras = {}
        if named := self._extras:
            extras = {
                name: value for name, value in _context(batch, row, task).items() if name in named
            }
        return self.built()(
            batch.series(row).copy(), task.horizon, task.season_length, **extras, **self.params
        )


def _context(batch: Batch, row: int, task: Task) -> dict[str, Any]:
    """Times are as the local clock shows them. A category has a column `name=value` of 0 and 1."""
    periods, calendar = (
        batch.starts[row] + np.arange(batch.lengths[row] + task.horizon),
        task.calendar,
    )
    times = pd.Index(calendar.stamps(periods) if calendar else periods)
    if calendar and calendar.clock.kind != "integer":
        wall = calendar.grid.labels(periods) if task.has_local_clock else calendar.wall(periods)
        times = pd.DatetimeIndex(wall.astype("M8[us]"))
    known = pd.DataFrame(index=times)
    for column, (name, category) in enumerate(
        zip_longest(task.known_names_of(batch), task.known_categories)
    ):
        if name:
            values = np.append(batch.known[batch.span(row), column], batch.future[row, :, column])
            known[f"{name}={category}" if category else name] = values
    return {"times": times, "known": known}
