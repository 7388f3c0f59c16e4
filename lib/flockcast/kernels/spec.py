"""The base of everything that can be written in YAML."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from pydantic import BaseModel, ConfigDict

from flockcast.errors import choices


class Spec(BaseModel):
    """Validated, immutable options. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def listed(value: Any) -> Any:
    """Let a single value stand for a list of one."""
    return [value] if isinstance(value, str | int | float) else value


class Registry:
    """Maps the names used in YAML to classes, which are imported when first named."""

    def __init__(self, package: str, key: str, homes: Mapping[str, str]) -> None:
        self.package, self.key, self.homes = package, key, homes

    def lookup(self, name: Any) -> type[Spec]:
        if not isinstance(name, str) or name not in self.homes:
            problem = f"{self.key} is missing" if name is None else f"unknown {self.key} {name!r}"
            raise ValueError(f"{problem}. {choices(str(name), self.homes)}")
        module, attribute = self.homes[name].split(":")
        return getattr(import_module(f"{self.package}.{module}"), attribute)

    def parse(self, value: Any) -> Any:
        """Turn a name, or a mapping of the name and its options, into an instance."""
        if isinstance(value, str):
            value = {self.key: value}
        if not isinstance(value, Mapping):
            return value
        return self.lookup(value.get(self.key)).model_validate(value)
