"""Keep what the JVM prints while it starts off the terminal. No setting silences all of it."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SETTLE_SECONDS = 0.2


@contextmanager
def held_back_errors() -> Iterator[Callable[[], list[str]]]:
    """Hold back standard error, and yield a function that returns its lines so far.

    A process that starts in the block keeps the pipe, and what it prints later is passed on.
    """
    (reading, writing), terminal = os.pipe(), os.dup(2)
    held: list[str] = []
    started = threading.Event()

    def relay() -> None:
        with os.fdopen(reading, "rb") as lines, os.fdopen(terminal, "wb", buffering=0) as onward:
            for line in lines:
                if started.is_set():
                    onward.write(line)
                else:
                    held.append(line.decode(errors="replace"))

    def said() -> list[str]:
        time.sleep(_SETTLE_SECONDS)
        return list(held)

    sys.stderr.flush()
    os.dup2(writing, 2)
    os.close(writing)
    threading.Thread(target=relay, daemon=True).start()
    try:
        yield said
    finally:
        os.dup2(terminal, 2)
        started.set()
