"""The cores of this machine."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

from flockcast.core.panel import Result

Item = TypeVar("Item")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    processes: bool = False
    """Models run in processes, which take seconds to start. Otherwise they run in threads, which
    serves those that spend their time in compiled code."""

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], models: bool = False
    ) -> list[Result]:
        futures = [
            (_processes() if models and self.processes else _threads()).submit(function, item)
            for item in items
        ]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()


@cache
def _threads() -> Executor:
    return ThreadPoolExecutor(usable_cores(), "flockcast")


def _processes() -> Executor:
    from joblib.externals.loky import get_reusable_executor

    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return get_reusable_executor(usable_cores(), timeout=60, env=one_thread)
