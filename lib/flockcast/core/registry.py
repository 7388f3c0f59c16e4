"""From the names of methods in YAML to their classes."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from flockcast.core.spec import Spec
from flockcast.errors import suggestion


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
