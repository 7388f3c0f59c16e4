"""The two errors that users see without a stack trace."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data or the options are at fault. The message names the cause and the fix."""


class RunError(RuntimeError):
    """The run could not finish for a known reason other than its input."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that points from a mistyped `name` to the `known` ones."""
    names = list(known)
    close = get_close_matches(name, names, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    more = f" and {len(names) - 40} more" if len(names) > 40 else ""
    return f"Choose from {', '.join(map(repr, names[:40]))}{more}."
