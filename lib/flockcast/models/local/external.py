"""Members from outside: any sktime forecaster, or a function of the user's."""

import inspect
from difflib import get_close_matches
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from pydantic import JsonValue, PositiveFloat, field_validator, model_validator

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.models.base import SeriesModel, reason_of
from flockcast.models.local.statistical import SLOW_MODEL_SECONDS, regressors
from flockcast.task import Task


class SktimeForecaster(SeriesModel):
    forecaster: str
    """A class name, or its dotted path."""
    params: dict[str, JsonValue] = {}
    """A value of the form `{forecaster: ..., params: ...}` becomes an estimator too."""
    seconds: PositiveFloat | None = SLOW_MODEL_SECONDS

    @field_validator("forecaster")
    @classmethod
    def _find(cls, name: str) -> str:
        return _sktime_path(name)

    @model_validator(mode="after")
    def _check(self) -> "SktimeForecaster":
        try:
            built = self._build()
        except Exception as error:
            raise ValueError(f"{self.forecaster} cannot be built: {reason_of(error)}") from None
        if not hasattr(built, "predict_interval"):
            raise ValueError(f"{self.forecaster} is not a forecaster. Name one that is")
        return self

    def load(self) -> None:
        self._build()

    def packages(self) -> tuple[str, ...]:
        return ("sktime",)

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        model, values = self._build(), pd.Series(batch.series(row))
        seeds = [
            name
            for name, value in model.get_params().items()
            if name.endswith("random_state") and value is None
        ]
        model.set_params(**dict.fromkeys(seeds, int(batch.hashes[row] % 2**31)))
        past, future = regressors(batch, row)
        ahead = pd.RangeIndex(len(values), len(values) + task.horizon)
        known = (None, None) if past is None else (pd.DataFrame(past), pd.DataFrame(future, ahead))
        model.fit(values, X=known[0], fh=np.arange(1, task.horizon + 1))
        return model.predict(X=known[1]).to_numpy(float).ravel()

    def _build(self) -> Any:
        return _estimator({"forecaster": self.forecaster, "params": self.params})


class CustomFunction(SeriesModel):
    """Calls `function(values, horizon, season_length, **params)`, which returns `horizon` numbers."""

    function: str
    """`package.module:name`, importable on the driver and on the executors."""
    params: dict[str, JsonValue] = {}

    @model_validator(mode="after")
    def _check(self) -> "CustomFunction":
        try:
            inspect.signature(self._function()).bind(None, 1, 1, **self.params)
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self.function!r} cannot be used ({reason_of(error)}). Name a function of values, "
                "horizon and season_length as package.module:name"
            ) from None
        return self

    def load(self) -> None:
        self._function()

    def packages(self) -> tuple[str, ...]:
        return (self.function.partition(":")[0].partition(".")[0],)

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        found = self._function()(
            batch.series(row).copy(), task.horizon, task.season_length, **self.params
        )
        return np.asarray(found, float).reshape(task.horizon)

    def _function(self) -> Any:
        module, _, name = self.function.partition(":")
        return getattr(import_module(module), name)


def _sktime_path(name: str) -> str:
    if "." in name:
        return name
    from sktime.registry import all_estimators

    known = dict(all_estimators(["forecaster", "transformer"]))
    if name not in known:
        close = get_close_matches(name, known, 1)
        hint = f"Did you mean {close[0]!r}?" if close else "Give the class's dotted path"
        raise ValueError(f"sktime has no forecaster {name!r}. {hint}")
    return f"{known[name].__module__}.{name}"


def _estimator(value: Any) -> Any:
    """Build estimators from plain data. Nothing but an estimator class is ever called."""
    from sklearn.base import BaseEstimator
    from sktime.base import BaseObject

    if isinstance(value, list):
        parts = [_estimator(one) for one in value]
        named = len(parts) == 2 and isinstance(parts[0], str) and hasattr(parts[1], "get_params")
        return tuple(parts) if named else parts
    if not (isinstance(value, dict) and "forecaster" in value):
        return value
    module, _, name = _sktime_path(value["forecaster"]).rpartition(".")
    kind = getattr(import_module(module), name)
    if not (isinstance(kind, type) and issubclass(kind, BaseObject | BaseEstimator)):
        raise TypeError(f"{name} is no estimator class")
    return kind(**{key: _estimator(one) for key, one in value.get("params", {}).items()})
