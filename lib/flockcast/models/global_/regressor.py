"""A user's scikit-learn regressor as a global model, on the inputs of the boosted trees."""

import re
import zipfile
from contextlib import suppress
from functools import lru_cache
from pydoc import locate
from typing import Any, ClassVar

import cloudpickle
import numpy as np
from pydantic import PositiveFloat, PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import UNSTORED, Parameters
from flockcast.models.base import OutOfTime, reason_of, time_budget
from flockcast.models.global_.boosted_trees import draw_examples, plan_rows, predict_steps
from flockcast.models.global_.window_model import WindowModel
from flockcast.models.inputs.windows import History, Windows
from flockcast.models.own import OwnModel, seeded
from flockcast.task import Task

# A stored file may create instances of these packages' classes, and of those that the member names.
_TRUSTED = {"sklearn", "xgboost", "lightgbm", "catboost", "scipy", "numpy", "collections"}


class Regressor(OwnModel, WindowModel):
    """One regressor for all steps. A row is a window and a step, and the target is scaled by the window.

    Its parameters hold one of `skops`, `UNSTORED` (where skops cannot hold it safely) and `failure`.
    """

    regressor: str = ""
    """The dotted path of its class."""
    calendar: bool = True
    rows: PositiveInt = 50_000
    seconds: PositiveFloat | None = 1800
    """The time budget for one training, and for one batch of forecasts."""

    named_by: ClassVar[str] = "regressor"
    updates: ClassVar[bool] = False
    refines_quickly: ClassVar[bool] = False

    def packages(self) -> tuple[str, ...]:
        return "skops", *super().packages()

    def update(self, earlier: Parameters, batch: Batch, task: Task, seed: int) -> Parameters:
        return self.fit(batch, task, seed, None)

    def fit_windows(
        self, history: History, random: np.random.Generator, start: Parameters | None
    ) -> Parameters:
        from sklearn.utils.validation import has_fit_parameter

        plan, model = plan_rows(history), seeded(self.built(), int(random.integers(2**31)))
        examples = draw_examples(plan, history, self.rows, self.calendar, random)
        weights = (
            {"sample_weight": examples.weights} if has_fit_parameter(model, "sample_weight") else {}
        )
        try:
            with time_budget(self.seconds):
                model.fit(_filled(model, examples.inputs), examples.targets, **weights)
        except (Exception, SystemExit, OutOfTime) as error:
            return start or {"failure": np.array(f"in training, {reason_of(error)}")}
        if not self.given:
            with suppress(Exception):
                from skops import io

                stored = io.dumps(model, compression=zipfile.ZIP_DEFLATED, compresslevel=1)
                _loaded(stored, self._packages)
                return plan | {"skops": np.frombuffer(stored, np.uint8)}
        return plan | {UNSTORED: np.frombuffer(cloudpickle.dumps(model), np.uint8)}

    def apply(self, parameters: Parameters, windows: Windows) -> Array:
        if "failure" in parameters:
            raise RuntimeError(parameters["failure"])
        if UNSTORED in parameters:
            model = cloudpickle.loads(parameters[UNSTORED].tobytes())
        else:
            model = _loaded(parameters["skops"].tobytes(), self._packages)

        def predict(inputs: Array, steps: Array) -> Array:
            forecasts = np.asarray(model.predict(_filled(model, inputs)), float).ravel()
            if len(forecasts) != len(inputs):
                raise ValueError(f"it returned {len(forecasts)} values for {len(inputs)} rows")
            return forecasts

        with time_budget(self.seconds):
            return predict_steps(parameters, windows, self.calendar, predict)

    @property
    def _packages(self) -> frozenset[str]:
        named = re.findall(r"'forecaster': '(\w+)\.", repr(self.params))
        return frozenset({*_TRUSTED, *self.packages(), *named})


def _filled(model: Any, inputs: Array) -> Array:
    """An input is NaN where the history is too short for it. Most regressors need a number there."""
    with suppress(AttributeError):
        if model.__sklearn_tags__().input_tags.allow_nan:
            return inputs
    return np.nan_to_num(inputs)


@lru_cache(maxsize=4)
def _loaded(stored: bytes, packages: frozenset[str]) -> Any:
    from skops import io

    names = io.get_untrusted_types(data=stored)
    for name in names:
        if name.partition(".")[0] not in packages or not isinstance(locate(name), type):
            raise TypeError(f"the stored regressor holds {name}, which is not trusted")
    return io.loads(stored, trusted=names)
