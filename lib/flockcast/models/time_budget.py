"""A time limit for one series' fit."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfTime(BaseException):
    """Not an `Exception`, because model searches catch those and go on to the next candidate."""


@contextmanager
def time_budget(seconds: float | None) -> Iterator[None]:
    """Interrupt the block by a signal. Where there are no signals, refuse its late result."""
    if seconds is None:
        yield
        return

    def interrupt(*_: object) -> None:
        raise OutOfTime

    deadline = time.monotonic() + seconds
    if hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread():
        previous = signal.signal(signal.SIGALRM, interrupt)
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds, 1.0)  # A bare `except` may swallow one.
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, previous)
    else:
        yield
    if time.monotonic() > deadline:
        raise OutOfTime
