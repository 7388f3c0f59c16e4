"""The base of everything that can be written in YAML."""

from typing import Any

from pydantic import BaseModel, ConfigDict


class Spec(BaseModel):
    """Validated, immutable options. Unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def as_list(value: Any) -> Any:
    """Let a single value stand for a list of one."""
    return [value] if isinstance(value, str | int | float) else value
