"""Open sktime forecasters whose pickles name classes under `flockcast.kernels`, as 0.1.0's do.

Any such name resolves to an inert holder of the pickled fields, which `upgrade` then reads. So
none of today's classes has to keep its name, its place or its attributes.
"""

import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from flockcast.ensemble.calibration import Calibration
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.global_models import FittedModel, GlobalModels, ModelKey
from flockcast.ensemble.serialisation import upgraded_scores
from flockcast.ensemble.validation import ValidationResult
from flockcast.task import Task


class _Fields:
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state.get("__dict__", state))  # pydantic nests the fields.


class _Tuple(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> "_Tuple":
        return super().__new__(cls, fields)


def _holder(name: str) -> type:
    if not name[0].isupper():
        raise AttributeError(name)
    return _Tuple if name in ("Slot", "Clustering") else _Fields


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        old = name.split(".")[:2] == ["flockcast", "kernels"]
        return ModuleSpec(name, self, is_package=True) if old else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _holder


def accept_old_names() -> None:
    if not any(isinstance(finder, _OldModules) for finder in sys.meta_path):
        sys.meta_path.append(_OldModules())


def upgrade(old: Any) -> FittedEnsemble:
    ensemble = _plain(old.ensemble)
    ensemble["members"] = {
        name: fields | fields["model"] for name, fields in ensemble["members"].items()
    }
    models = {
        ModelKey(*key): FittedModel(model.series, model.parameters)
        for key, model in old.trained.models.items()
    }
    partitions = {
        (member, group): by_name for (member, group), by_name in old.trained.partitions.items()
    }
    definition, global_models = Ensemble.model_validate(ensemble), GlobalModels(partitions, models)
    scores = upgraded_scores(old.learned.scores, definition, global_models)
    return FittedEnsemble(
        definition,
        Task(old.task.horizon, old.task.seasons, old.task.aim, old.task.seed),
        global_models,
        ValidationResult([Calibration(old.learned.combiner, old.learned.intervals)], scores),
    )


def _plain(value: Any) -> Any:
    value = vars(value) if isinstance(value, _Fields) else value
    return {key: _plain(item) for key, item in value.items()} if isinstance(value, dict) else value
