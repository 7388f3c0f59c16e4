"""What other programs write around a period: a status flag, or the period's end."""

import re
from collections.abc import Callable

_FLAG = re.compile(
    r"(?i)(?<=\w)( ?\*+| ?[(\[][a-z]{1,4}(/[a-z]{3,4})?[)\]]|(?<=\d) ?[pre]|[¹²³ᵖʳᵉ†]+\)?)$"
)
_BETWEEN = re.compile(r"(?i)\s+(?:[-–—~]|to|bis|au|al?|tot)\s+|\s*(?:[–—~]|\.\.)\s*|[-/]")
_YEAR = re.compile(r"\d{4}$")


def bare_period(text: str, is_plain: Callable[[str], bool]) -> str:
    """Return a period without its flag, and of a span its start. Any other text stays as it is."""
    bare = _FLAG.sub("", text)
    for whole in filter(is_plain, dict.fromkeys([text, bare])):
        return whole
    for gap in _BETWEEN.finditer(bare):
        start, end = _FLAG.sub("", bare[: gap.start()]), bare[gap.end() :]
        is_tight = gap[0] in "-/"
        if start.isdecimal() or end.isdecimal() or (is_tight and len(start) != len(end)):
            continue
        # In Dec 30 - Jan 5, 2025, the start's year is not the one that is written.
        year = _YEAR.search(end)
        if (
            year
            and is_plain(end)
            and not re.search(r"\d{4}", start)
            and re.search(r"[^\W\d]", start)
        ):
            crosses = re.search(r"(?i)de[cz]|d[ié]c", start) and re.search(
                r"(?i)j[aä]n|ene|gen", end
            )
            start = f"{start} {int(year[0]) - bool(crosses)}"
        if is_plain(start) and (is_plain(end) or re.fullmatch(r"\d\d?:\d\d(:\d\d)?", end)):
            return start
    return text
