"""The two errors that users see without a stack trace."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data or the options are at fault. The message names the cause and the fix."""


class RunError(RuntimeError):
    """The run could not finish for a known reason other than its input."""


class CountsDiffer(InputError):
    """A stage holds more or fewer rows than it was given, so none of the working data can be trusted."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that points from a mistyped `name` to the `known` ones."""
    names = list(known)
    close = get_close_matches(name, names, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    more = f" and {len(names) - 40} more" if len(names) > 40 else ""
    return f"Choose from {', '.join(map(repr, names[:40]))}{more}."


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")


def missing_package(name: str, user: str, where: str) -> InputError:
    packages = {
        "tensorflow": "'flockcast[tensorflow]'",
        "chronos": "'flockcast[pretrained]'",
        "sklearn": "scikit-learn",
    }
    install = packages.get(name, name)
    return InputError(
        f"{user} needs the package {name}, which {where} lacks. Install it with: pip install {install}"
    )
