"""Batch forecasts for millions of time series on Spark.

The names in `__all__` are the public Python interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flockcast.errors import InputError, RunError

if TYPE_CHECKING:
    from flockcast.forecaster import Forecaster
    from flockcast.run import Run

__version__ = "0.5.0"
__all__ = ["Forecaster", "InputError", "Run", "RunError"]

# Loaded on first use, so that importing a kernel does not import Spark.
_HOMES = {"Forecaster": "flockcast.forecaster", "Run": "flockcast.run"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'flockcast' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
