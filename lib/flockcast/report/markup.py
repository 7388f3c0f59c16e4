"""HTML in which plain text is always escaped, and numbers as people read them."""

from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Finished markup. Notebooks display it."""

    def _repr_html_(self) -> str:
        return str(self)


def joined(parts: Iterable[str]) -> Html:
    return Html(
        "".join(part if isinstance(part, Html) else escape(shortened(part, 400)) for part in parts)
    )


def tag(name: str, *children: str, **attributes: object) -> Html:
    """In attribute names `_` stands for `-`, and a trailing one is dropped, as in `class_`."""
    texts = {
        key: f"{value:.1f}" if isinstance(value, float) else str(value)
        for key, value in attributes.items()
    }
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(text)}"' for key, text in texts.items()
    )
    return Html(f"<{name}{written}>{joined(children)}</{name}>")


def table(rows: Sequence[Sequence[str]], numbers: bool = True) -> Html:
    """The first row is the header."""
    lines = [
        tag("tr", *(tag("td" if at else "th", cell) for cell in row)) for at, row in enumerate(rows)
    ]
    return tag(
        "div", tag("table", *lines, class_="numbers" if numbers else "words"), class_="scroll"
    )


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"


def amount(value: float, sign: str = "") -> str:
    """Write about three digits, and more only for whole units."""
    return f"{value:{sign},.0f}" if 100 <= abs(value) < 1e15 else f"{round(value, 6) + 0:{sign}.3g}"


def relative(now: float, then: float) -> str:
    """Say a change as a percentage or a multiple. Say nothing where what it is set against is next to nothing."""
    if then <= 0 or abs(now) > 100.0 * then:
        return ""
    return f"{now / then - 1:+.0%}" if abs(now / then - 1) < 3.0 else f"{now / then:.0f} times"
