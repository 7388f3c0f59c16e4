"""Show each stage on standard error, and turn a failure with a known cause into one clear message."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from rich.console import Console
from rich.text import Text

from flockcast.errors import InputError, RunError


class Progress:
    def __init__(self) -> None:
        self.started = datetime.now(UTC)
        self.seconds: dict[str, float] = {}
        self._console = Console(
            stderr=True, markup=False, highlight=False, force_jupyter=False, soft_wrap=True
        )

    def say(self, text: str) -> None:
        self._console.print(text)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.monotonic()
        if self._console.is_terminal:
            with self._console.status(Text(name)):
                yield
        else:
            self.say(f"{name} ...")
            yield
        self.seconds[name] = round(time.monotonic() - start, 2)
        self.say(f"{name}: done in {self.seconds[name]:.1f} s")


_FULL = r"No space left on device|Disk quota exceeded|File too large"
_DENIED = r"Permission denied|Read-only file system|Mkdirs failed|AccessDenied|ACCESS_DENIED"
_NO_BUCKET = r"[^\n]{0,200}(NoSuchBucket|NO_SUCH_BUCKET|UnknownStoreException)[^\n]{0,200}"
_DAMAGED = r"\[(FAILED_READ_FILE|CANNOT_READ_FILE_FOOTER|PARQUET_COLUMN_DATA_TYPE_MISMATCH)[.\w]*\] ([^\n]*)"
_RAISED_IN_TASK = r"flockcast\.errors\.(Input|Run)Error: ([^\n]*)"
_NO_MODULE = r"No module named '(flockcast|numba|pydantic|pyarrow|pandas)'"
_AGAIN = "Earlier runs are whole. Start again with the same --run-id to continue."


@contextmanager
def explain_failures(output: str) -> Iterator[None]:
    """Recognise a cause by the exception's text, since Spark hands on a task's failure as text."""
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        text = str(error)
        if raised := re.search(_RAISED_IN_TASK, text):
            raise (InputError if raised[1] == "Input" else RunError)(raised[2]) from None
        if cause := re.search(_FULL, text):
            raise RunError(
                f"A disk is full ({cause[0]}): free space in {output} or in Spark's local folder. {_AGAIN}"
            ) from error
        if cause := re.search(_DENIED, text):
            raise RunError(
                f"{output} cannot be written ({cause[0]}): grant access to the driver and the executors. {_AGAIN}"
            ) from error
        if cause := re.search(_NO_BUCKET, text):
            raise InputError(f"{cause[0].rstrip('.')}. Check the bucket's name.") from None
        # A damaged file under `_work` is the run's own, and no fault of the input.
        if (damaged := re.search(_DAMAGED, text)) and "/_work/" not in damaged[2]:
            raise InputError(
                f"{damaged[2].split(' SQLSTATE')[0]} Check that all input files are whole and have the same columns."
            ) from None
        if cause := re.search(_NO_MODULE, text):
            raise RunError(
                f"The executors' Python lacks {cause[1]}. Ship the environment: see docs/deployment.md."
            ) from error
        raise


@contextmanager
def about(option: str, applies: bool = True) -> Iterator[None]:
    """Say which option's table a refusal is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{option}: {error}" if applies else str(error)) from None
