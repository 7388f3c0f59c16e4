"""Resolve settings. Later sources win: the preset, the file, the options, then single overrides."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import yaml
from pydantic import ValidationError

from flockcast.config.settings import Settings
from flockcast.core.spec import Spec
from flockcast.errors import InputError, suggestion

Options = TypeVar("Options", bound=Spec)
Config: TypeAlias = str | PathLike[str] | Mapping[str, Any] | None
KEYS_ONLY = (
    "adjust",
    "members",
    "combiner",
    "bagging",
    "validation",
    "training_series",
    "kinds",
    "engine",
    "spark",
)
_PRESETS = files("flockcast.config") / "presets"


class _Loader(yaml.SafeLoader):
    """YAML whose only booleans are true and false: `NO` is Norway, and `y` a column."""

    yaml_implicit_resolvers = {
        first: [
            (tag, pattern)
            for tag, pattern in resolvers
            if not tag.endswith((":bool", ":timestamp"))
        ]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


_Loader.add_implicit_resolver("tag:yaml.org,2002:bool", re.compile("(?i)^(true|false)$"), "tTfF")


def preset_names() -> list[str]:
    return sorted(entry.name.removesuffix(".yaml") for entry in _PRESETS.iterdir())


def parse_yaml(text: str, source: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from None


@dataclass(frozen=True)
class UserOptions:
    """What the user asked for, before a preset or a stored run fills in the rest."""

    given: dict[str, Any]
    overrides: dict[str, Any]

    @classmethod
    def of(
        cls,
        options: Mapping[str, Any],
        config: Config = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> "UserOptions":
        given = {key: value for key, value in options.items() if value is not None}
        return cls(_read_config(config) | given, dict(overrides or {}))

    @property
    def keys(self) -> set[str]:
        return {*self.given, *(path.partition(".")[0] for path in self.overrides)}

    def settings(self, base: Mapping[str, Any] | None = None) -> Settings:
        """Resolve on top of `base`. The preset comes between the two, if named or needed."""
        values = dict(base or {})
        if "preset" in self.keys or "members" not in values:
            values |= _preset(self.overrides.get("preset", self.given.get("preset", "default")))
            # The user's own members read the history as it is, unless asked.
            if "members" in self.given or "members" in self.overrides:
                values.pop("adjust", None)
        values |= self.given
        for path, value in self.overrides.items():
            _override(values, path, value)
        return validated(Settings, values)


def load_settings(
    options: Mapping[str, Any], config: Config = None, overrides: Mapping[str, Any] | None = None
) -> Settings:
    return UserOptions.of(options, config, overrides).settings()


def validated(kind: type[Options], values: Mapping[str, Any]) -> Options:
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def _preset(name: Any) -> dict[str, Any]:
    if name not in preset_names():
        raise InputError(f"There is no preset {name!r}. {suggestion(str(name), preset_names())}")
    return parse_yaml((_PRESETS / f"{name}.yaml").read_text("utf-8"), name)


def _read_config(config: Config) -> dict[str, Any]:
    if config is None or isinstance(config, Mapping):
        return dict(config or {})
    try:
        values = parse_yaml(Path(config).read_text("utf-8-sig"), str(config)) or {}
    except (OSError, UnicodeError) as error:
        raise InputError(f"The configuration cannot be read: {error}. Check --config.") from None
    if not isinstance(values, dict):
        raise InputError(f"{config} must hold lines of `key: value`, such as `horizon: 12`.")
    return values


def _override(values: dict[str, Any], path: str, value: Any) -> None:
    """Set a dotted key. A null removes it."""
    *parents, last = path.split(".", 1 if path.startswith("spark.") else -1)
    for depth, key in enumerate(parents):
        child = {} if values.get(key) is None else values[key]
        if isinstance(child, str) or (
            parents[:depth] == ["members"] and not isinstance(child, Mapping)
        ):  # The short form: a bare name.
            child = {"method" if key in ("grouping", "combiner") else "model": child}
        if not isinstance(child, dict):
            raise InputError(f"{'.'.join(parents[: depth + 1])} has no keys. Correct --set {path}.")
        values[key] = dict(child)  # YAML aliases share one mapping.
        values = values[key]
    if value is not None:
        values[last] = value
    elif last in values:
        del values[last]
    elif parents == ["members"]:
        raise InputError(f"There is no member {last!r} to leave out. {suggestion(last, values)}")
    else:
        values[last] = None


def _explain(error: ValidationError) -> str:
    first = min(error.errors(), key=lambda one: one["type"] != "extra_forbidden")
    parts = [part for part in first["loc"] if isinstance(part, str)]
    # A member's own keys and its model's share one level in YAML.
    path = ".".join(part for at, part in enumerate(parts) if (at, part) != (2, "model"))
    name = f"--{path.replace('_', '-')}" if len(parts) == 1 and path not in KEYS_ONLY else path
    message = first["msg"].removeprefix("Value error, ").rstrip(".")
    if first["type"] == "extra_forbidden":
        hint = (
            suggestion(path, Settings.model_fields)
            if len(parts) == 1
            else "See docs/configuration.md."
        )
        return f"Unknown setting {path!r}. {hint}"
    if first["type"] == "missing":
        return f"{name} is required."
    if first["type"] != "value_error":
        message = f"{message[0].lower()}{message[1:]}, not {first['input']!r}"
    text = f"{name}: {message}" if name else message[0].upper() + message[1:]
    return text if text.endswith("?") else f"{text}."
