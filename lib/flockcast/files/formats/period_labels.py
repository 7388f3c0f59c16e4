"""Periods that have a year and a number but no date: FY24 Q1, 2023-P13, 2023-W53."""

import re

from flockcast.files.formats.date_readings import full_year

_YEAR = r"(?:fy|gj|cy)?\s*'?(?P<year>\d{4}|\d\d)(?:[/-]\d\d(?=\W*[a-z]|$))?"
_UNIT = r"(?P<unit>q|qtr|t|h|s|w|wk|kw|cw|week|p|per|period|m)"
_NUMBER = r"(?P<number>\d{1,3})"
_GAP = r"[\s._/-]*"
_FORMS = [
    re.compile(form)
    for form in (
        r"(?:fy|gj)?\s*(?P<year>\d{4})[\s._/-]+(?P<number>\d\d?)",
        r"(?P<number>\d\d?)[\s._/-]+(?P<year>\d{4})",
        _GAP.join([_YEAR, _UNIT, _NUMBER]),
        _GAP.join([_UNIT, _NUMBER + r"(?!\d)", _YEAR]),
        _GAP.join([r"(?P<number>\d)", r"(?P<unit>q|h)", _YEAR]),
        r"(?=fy|gj|cy)" + _YEAR,
    )
]
_BASES = dict.fromkeys(["q", "qtr", "t", "h", "s"], 10) | dict.fromkeys(
    ["p", "per", "period", "m"], 1000
)


def read_label(text: str) -> tuple[int, int] | None:
    """Return a code such as 20241, 202353 or 2023013, and what its year was multiplied by."""
    match = next(filter(None, (form.fullmatch(text.lower()) for form in _FORMS)), None)
    if not match:
        return None
    parts = match.groupdict()
    year = int(parts["year"]) if len(parts["year"]) == 4 else full_year(int(parts["year"]))
    base = _BASES.get(parts.get("unit", ""), 100) if "number" in parts else 1
    number = int(parts.get("number", 0))
    return (year * base + number, base) if number < base else None


def split_year(text: str) -> int | None:
    """Return 2023 for the year 2023/24."""
    match = re.fullmatch(r"(?i)(?:fy)?\s*(\d{4})[/-](?:\d\d)?(\d\d)", text)
    return int(match[1]) if match and (int(match[1]) + 1) % 100 == int(match[2]) else None
