"""The decorator for hot loops."""

import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from hashlib import sha256
from inspect import getfile
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "nogil": True}


def compiled(function: Function) -> Function:
    """Compile on first call, and keep the result on disk.

    Numba tries the package's folder and then the user's cache. Executors may have neither.
    """
    function.__qualname__ += f"_{_fingerprint(function)}"  # Numba names the cached files by it.
    with suppress(RuntimeError):
        return _cached(function)
    settings = cast(Any, numba.config)
    before = settings.CACHE_DIR
    try:
        settings.CACHE_DIR = _private_folder()
        return _cached(function)
    except (RuntimeError, OSError):
        return cast(Function, numba.njit(**_OPTIONS)(function))
    finally:
        settings.CACHE_DIR = before


def _cached(function: Function) -> Function:
    """One process of a machine compiles. The others wait for it, and then find the result in the cache."""
    kernel = numba.njit(cache=True, **_OPTIONS)(function)
    compile_for, lock = (
        kernel.compile,
        Path(kernel.stats.cache_path, f"{function.__qualname__}.lock"),
    )

    def in_turn(signature: Any) -> Any:
        with global_compiler_lock, ExitStack() as held:
            with suppress(ImportError, OSError):  # Windows and some shared disks have no such lock.
                import fcntl

                fcntl.flock(held.enter_context(lock.open("a")), fcntl.LOCK_EX)
            return compile_for(signature)

    kernel.compile = in_turn
    return cast(Function, kernel)


def helper(function: Function) -> Function:
    """The same for a function that only compiled code calls. It is cached within its callers."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def vectorised(function: Function) -> Function:
    """A helper whose sums may be taken in any order, so that several terms are added at once."""
    options: dict[str, Any] = _OPTIONS | {
        "no_cpython_wrapper": True,
        "fastmath": {"reassoc", "contract"},
    }
    return cast(Function, numba.njit(**options)(function))


def _fingerprint(function: Callable[..., Any]) -> str:
    """Numba notices a change to a kernel's own file alone. This covers what that file has imported: the
    files of other compiled functions, and numbers, which are compiled in."""
    parts, files, waiting = [], set(), [function]
    while waiting:
        for name, value in sorted(waiting.pop().__globals__.items()):
            if isinstance(value, int | float):
                parts.append(f"{name} {value}".encode())
            elif isinstance(value, Dispatcher) and (file := getfile(value.py_func)) not in files:
                files.add(file)
                with suppress(OSError):  # A zipped package has no files, and is not cached.
                    parts.append(Path(file).read_bytes())
                waiting.append(value.py_func)
    return sha256(b"\0".join(parts)).hexdigest()[:8]


def _private_folder() -> str:
    """The cache holds code, so no other user may have written to it."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir(), f"flockcast-kernels-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != user or status.st_mode & 0o022:
        raise PermissionError(folder)
    return str(folder)


@vectorised
def dot(left: Any, right: Any) -> float:
    total = 0.0
    for at in range(len(left)):
        total += left[at] * right[at]
    return total
