"""A user's own model, given as an object.

One that plain data describes exactly becomes that description, as YAML would give it, and is stored
with the run. Any other travels to the tasks in memory, and only its name is stored.
"""

import inspect
import math
import re
import sys
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from difflib import get_close_matches
from hashlib import blake2b
from importlib import import_module
from typing import Annotated, Any, ClassVar

import cloudpickle
from pydantic import JsonValue, PlainSerializer, PlainValidator, model_validator

from flockcast.models.base import Model, reason_of


@dataclass(frozen=True)
class Held:
    label: str
    """The object's name, and a digest that changes when the object does."""
    value: Any = field(default=None, compare=False)
    """None in what was read from a stored run."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.label, _pickled(self.value))


def _received(label: str, pickled: bytes) -> Held:
    return Held(label, cloudpickle.loads(pickled))


def _pickled(value: Any) -> bytes:
    """Code travels whole if no other process can import its module, as that of a notebook."""
    module = sys.modules.get(getattr(value, "__module__", ""))
    if module and not module.__spec__:
        cloudpickle.register_pickle_by_value(module)
    return cloudpickle.dumps(value)


def _held(value: Any) -> Held:
    if isinstance(value, Held | str):
        return Held(value) if isinstance(value, str) else value
    name = getattr(value, "__name__", type(value).__name__)
    try:
        digest = blake2b(_pickled(value), digest_size=8).hexdigest()
    except Exception as error:
        raise ValueError(
            f"{name} cannot be sent to the workers ({reason_of(error)}). "
            "Let it refer to no session, connection or open file"
        ) from None
    return Held(f"{name} {digest}", value)


Given = Annotated[
    Any,
    PlainValidator(lambda value: value if value is None else _held(value)),
    PlainSerializer(lambda held: held.label, when_used="json-unless-none"),
]


def options_of(model: Any) -> dict[str, Any]:
    """Return the options of the member that runs an object."""
    if isinstance(model, type):
        raise ValueError(
            f"{model.__name__} is a class. Pass an instance, such as {model.__name__}()"
        )
    if hasattr(model, "predict_interval") and hasattr(model, "get_tags"):
        kind, key = "sktime", "forecaster"
    elif hasattr(model, "forecast") and hasattr(model, "fit"):
        kind, key = "statsforecast", "forecaster"
    elif all(hasattr(model, name) for name in ("fit", "predict", "get_params")):
        kind, key = "sklearn", "regressor"
    elif callable(model):
        path = _path(model, ":")
        return {"model": "custom"} | ({"function": path} if path else {"given": model})
    else:
        raise ValueError(
            f"a {type(model).__name__} is no model. Give a model's name, a function, "
            "a statsforecast model, an sktime forecaster or a scikit-learn regressor"
        )
    with suppress(Exception):
        described = _described(model)
        if _state(build(described)) == _state(model):
            return {"model": kind, key: described["forecaster"], "params": described["params"]}
    return {"model": kind, "given": model}


def _path(named: Any, separator: str = ".") -> str | None:
    """Return where another process can import a class or function from, if it can."""
    with suppress(AttributeError, ImportError, TypeError, ValueError):
        module = named.__module__
        home = import_module(module)
        if module != "__main__" and home.__spec__ and getattr(home, named.__name__) is named:
            return f"{module}{separator}{named.__name__}"
    return None


def _described(value: Any) -> Any:
    """Undo `build`, or raise. Parameters that are at their defaults are left out."""
    if isinstance(value, list):
        return [*map(_described, value)]
    if isinstance(value, tuple):
        return {"tuple": [*map(_described, value)]}
    if (
        value is None
        or type(value) in (str, bool, int)
        or (type(value) is float and math.isfinite(value))
    ):
        return value
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _described(inner) for key, inner in value.items()}
    if not (path := _path(type(value))):
        raise TypeError(value)
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(type(value)).parameters.items()
    }
    if hasattr(value, "get_params"):
        params = value.get_params(deep=False)
        with suppress(TypeError):
            defaults |= type(value)().get_params(deep=False)
    else:
        params = {name: getattr(value, name) for name in defaults if hasattr(value, name)}
    changed = {
        name: given
        for name, given in params.items()
        if repr(given) != repr(defaults.get(name, ...))
    }
    return {"forecaster": path, "params": _described(changed)}


def _state(model: Any) -> str:
    return repr(
        sorted((model.get_params() if hasattr(model, "get_params") else vars(model)).items())
    )


def build(value: Any) -> Any:
    """Build estimators from `{forecaster: path, params: ...}`. Nothing but an estimator class is ever called."""
    if isinstance(value, list):
        parts = [*map(build, value)]
        is_named = len(parts) == 2 and isinstance(parts[0], str) and hasattr(parts[1], "get_params")
        return tuple(parts) if is_named else parts
    if isinstance(value, dict) and set(value) == {"tuple"}:
        return tuple(map(build, value["tuple"]))
    if not (isinstance(value, dict) and "forecaster" in value):
        return value
    module, _, name = sktime_path(value["forecaster"]).rpartition(".")
    kind = getattr(import_module(module), name)
    is_estimator = hasattr(kind, "get_params") or (
        hasattr(kind, "fit") and hasattr(kind, "forecast")
    )
    if not (isinstance(kind, type) and is_estimator):
        raise TypeError(f"{name} is no estimator class")
    return kind(**{key: build(inner) for key, inner in value.get("params", {}).items()})


def sktime_path(name: str) -> str:
    if "." in name:
        return name
    from sktime.registry import all_estimators

    known = dict(all_estimators(["forecaster", "transformer"]))
    if name not in known:
        close = get_close_matches(name, known, 1)
        hint = f"Did you mean {close[0]!r}?" if close else "Give the class's dotted path"
        raise ValueError(f"sktime has no forecaster {name!r}. {hint}")
    return f"{known[name].__module__}.{name}"


class OwnModel(Model):
    """A model that is named, with `params`, or else `given` as an object."""

    params: dict[str, JsonValue] = {}
    """A value of the form `{forecaster: ..., params: ...}` becomes an estimator too."""
    given: Given = None

    named_by: ClassVar[str]
    """The option that names it."""

    @property
    def path(self) -> str:
        return getattr(self, self.named_by)

    @property
    def is_absent(self) -> bool:
        """Whether it stands for an object that a stored run could not keep."""
        return self.given is not None and self.given.value is None

    def built(self) -> Any:
        """Return a fresh, unfitted instance."""
        return (
            deepcopy(self.given.value)
            if self.given
            else build({"forecaster": self.path, "params": self.params})
        )

    def check(self, built: Any) -> None:
        """Raise a `ValueError` if the instance is not of the right kind."""
        if options_of(built)["model"] != self.model:
            raise ValueError(
                f"{self.path} is not a {self.named_by} of {self.model}. Name one that is"
            )

    def packages(self) -> tuple[str, ...]:
        return tuple(re.findall(r"^\w+", self.path))

    @model_validator(mode="after")
    def _check_given(self) -> "OwnModel":
        if bool(self.path) == bool(self.given):
            raise ValueError(f"{self.model} needs `{self.named_by}`, or else an object as `model`")
        if not self.is_absent:
            try:
                built = self.built()
            except Exception as error:
                raise ValueError(
                    f"{self.path or self.given.label} cannot be built: {reason_of(error)}. Check its name and params"
                ) from None
            self.check(built)
        return self


def seeded(model: Any, seed: int) -> Any:
    """Set every `random_state` that the user left open."""
    names = [
        name
        for name, value in model.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    model.set_params(**dict.fromkeys(names, seed % 2**31))
    return model
