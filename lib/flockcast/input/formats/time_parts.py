"""Times that are written in several places: in several columns, or as a row's year and a column's month."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from flockcast.input.formats.date_readings import read_date
from flockcast.input.formats.evidence import trimmed

YEAR = re.compile(r"(?i)(\w+[ _])?(year|yr|jahr|ann[eé]e|año|anno|ano|jaar|rok|år|год|年)")
_UNITS = {
    "month": re.compile(r"(?i)mon|mois|mes|maand|mm|月"),
    "day": re.compile(r"(?i)day|doy|tag$|jour|d[ií]a$|dag$|dd|日"),
    "W": re.compile(r"(?i)week|wk|kw|woche|sema"),
    "Q": re.compile(r"(?i)quart|qtr|trim|q$"),
}


def joined_times(parts: Sequence[pa.Array], headers: Sequence[str]) -> pa.Array:
    """Return each row's parts as one text, as a single column would have it, or null if one is empty."""
    units = [
        next((unit for unit, words in _UNITS.items() if words.search(name)), "") for name in headers
    ]
    rows = pc.binary_join_element_wise(*map(trimmed, parts), "\x1f").dictionary_encode()
    texts = [_joined(one.split("\x1f"), units) for one in rows.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(rows.indices)


def _joined(texts: list[str], units: list[str]) -> str:
    texts = [re.sub(r"\.0+$", "", text) for text in texts]
    years = [at for at, text in enumerate(texts) if re.fullmatch(r"\d{4}", text)]
    if len(years) != 1 or len(texts) > 3:
        return " ".join(texts)
    year, others = texts.pop(years[0]), units[: years[0]] + units[years[0] + 1 :]
    if len(texts) == 2 and not any(others) and years[0]:
        return "/".join([*texts, year])  # The values, or --date-order, tell the day from the month.
    if len(texts) == 2:
        month, day = texts[::-1] if others[0] == "day" or others[1] == "month" else texts
        return f"{year}-{month}-{day}"
    if not re.fullmatch(r"\d{1,3}", texts[0]):
        return f"{year} {texts[0]}"
    if others[0] == "day":
        return str(date(int(year) or 1, 1, 1) + timedelta(int(texts[0]) - 1))
    # Without a unit, the numbers of the whole column tell months from weeks or quarters.
    return f"{year}-{others[0][0]}{texts[0]}" if others[0] else f"{year}{texts[0]:0>2}"


def place_in_year(header: str) -> int | None:
    """Return a number that orders the periods of a year, if the header names one: `Jan`, `Q1`, `W07` or `7`."""
    if re.fullmatch(r"\d\d?", header):
        return int(header)
    reading = re.fullmatch(r"[^\W\d]+\.?|(?i:q|k?w|m) ?\d\d?", header) and read_date(
        f"2020 {header}"
    )
    return reading.days[0] if reading else None
