"""The base of everything that can be written in YAML, and the names of methods there."""

from collections.abc import Mapping
from datetime import date
from importlib import import_module
from typing import Any

from pydantic import BaseModel, ConfigDict

from flockcast.errors import suggestion


class Spec(BaseModel):
    """Validated, immutable options. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def as_list(value: Any) -> Any:
    """Let a single value stand for a list of one."""
    return [value] if isinstance(value, str | int | float | date) else value


class Registry:
    """Maps the names used in YAML to classes, which are imported when first named."""

    def __init__(self, package: str, key: str, paths: Mapping[str, str]) -> None:
        self.package, self.key, self.paths = package, key, paths

    def lookup(self, name: Any) -> type[Spec]:
        if not isinstance(name, str) or name not in self.paths:
            problem = f"{self.key} is missing" if name is None else f"unknown {self.key} {name!r}"
            raise ValueError(f"{problem}. {suggestion(str(name), self.paths)}")
        module, attribute = self.paths[name].split(":")
        return getattr(import_module(f"{self.package}.{module}"), attribute)

    def parse(self, value: Any) -> Any:
        """Turn a name, or a mapping of the name and its options, into an instance."""
        if isinstance(value, str):
            value = {self.key: value}
        if not isinstance(value, Mapping):
            return value
        return self.lookup(value.get(self.key)).model_validate(value)
