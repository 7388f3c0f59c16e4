"""Show each stage on standard error, and keep its time."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from rich.console import Console
from rich.text import Text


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
