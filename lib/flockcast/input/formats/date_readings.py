"""Read one date or time from text, in every way that it could be meant."""

import re
from collections.abc import Callable
from datetime import date
from typing import NamedTuple

from flockcast.calendars.numbering import DAY, HOUR, MINUTE, SECOND

ORDERS = ("dmy", "mdy", "ymd")
# Month names in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_TIME = re.compile(
    r"(.+?)(?:t|,?\s+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_WORD = re.compile(r"\d+|[^\W\d_]+")
_EPOCH = date(1970, 1, 1).toordinal()


class DateReadings(NamedTuple):
    days: tuple[int | None, ...]
    """Days since 1970 under each of `ORDERS`; None where that reading is impossible."""
    time: int = 0
    offset: int | None = None


def full_year(year: int) -> int:
    """Take the latest century that puts a two-digit year at most ten years ahead."""
    limit = date.today().year + 10
    return limit - (limit - year) % 100


def yearless_days(text: str) -> set[tuple[int, int, int]]:
    """Return how 17-Jan or 17.01 could be a day without a year: as (order, month, day)."""
    words = _WORD.findall(text.lower())
    if len(words) != 2 or any(len(word) > 2 for word in words if word.isdecimal()):
        return set()
    a, b = (int(word) if word.isdecimal() else _MONTHS.get(word, 0) for word in words)
    found = {(0, b, a)} if words[0].isdecimal() else set()
    found |= {(1, a, b)} if words[1].isdecimal() else set()
    return {one for one in found if _day("2000", str(one[1]), str(one[2])) is not None}


# Grid operators write the hour that repeats in autumn as 2B:00, 02:00*, 02X or 02:00 DST.
REPEAT_MARK = r"(?i)(^|[ T])0?[0-3](B:\d\d(:\d\d)?|(:\d\d){0,2} ?([BX*]|DST))\s*$"


def without_repeat_mark(text: str) -> str:
    return re.sub(r"(?i)((?:^|[ T])0?[0-3](?::\d\d){0,2}) ?(?:[ABX*]|DST)(?=:|$)", r"\1", text)


def read_date(text: str) -> DateReadings | None:
    text, time, offset = _WEEKDAY.sub("", without_repeat_mark(text).lower()), 0, None
    if match := _TIME.fullmatch(text):
        text, hour, minute, second, fraction, half, zone = match.groups()
        hours, minutes, seconds = int(hour), int(minute), int(second or 0)
        time = (hours % 12 + 12 * (half == "p") if half else hours) * HOUR + minutes * MINUTE
        time += seconds * SECOND + int((fraction or "").ljust(6, "0")[:6])
        if time > DAY or minutes > 59 or seconds > 59 or (half and hours > 12):
            return None
        if zone:
            digits = re.sub(r"\D", "", zone).ljust(4, "0")
            offset = (int(digits[:2]) * HOUR + int(digits[2:]) * MINUTE) * (
                -1 if "-" in zone else 1
            )
    days = _days(text)
    return DateReadings(days, time, offset) if any(day is not None for day in days) else None


def _days(text: str) -> tuple[int | None, ...]:
    if re.search(r"[^\w\s./,'-]", text):
        return (None,) * 3
    ignored = ("st", "nd", "rd", "th", "de", "of", "年", "月", "日")
    words = [word for word in _WORD.findall(text) if word not in ignored]
    if re.fullmatch(r"\d{8}", text):
        words = [text[:4], text[4:6], text[6:]]
    numbers = [word for word in words if word.isdecimal()]
    letters = [word for word in words if not word.isdecimal()]
    if len(numbers) == 3 and not letters and len(numbers[0]) < 4:
        a, b, c = numbers
        return _day(c, b, a), _day(c, a, b), _day(a, b, c)
    if not letters and len(numbers) == 2 and max(map(len, numbers)) == 2:  # 01/23, or 23-01
        a, b = numbers
        return _day(b, a, "1"), _day(b, a, "1"), _day(a, b, "1")
    if len(words) == 3 and words[1] in _MONTHS and [*map(len, numbers)] == [2, 2]:  # 17-Jan-05
        a, b, month = *numbers, str(_MONTHS[words[1]])
        return _day(b, month, a), _day(b, month, a), _day(a, month, b)
    return (_only_reading(words, numbers, letters),) * 3


def _only_reading(words: list[str], numbers: list[str], letters: list[str]) -> int | None:
    if len(numbers) == 3 and not letters:
        return _day(*numbers)
    if len(letters) > 1 or not 1 <= len(numbers) <= 2:
        return None
    year, other = numbers[::-1] if len(numbers) == 2 and len(numbers[0]) < 4 else [*numbers, ""][:2]
    if letters and letters[0] in _MONTHS:
        return _day(year, str(_MONTHS[letters[0]]), other or "1")
    if letters and words[1:2] == letters and len(numbers[0]) == 2:  # 23-W05
        year, other = [*numbers, ""][:2]
    if not other or len(other) > 2:
        return None
    if letters == ["q"]:
        return _day(year, str(3 * int(other) - 2), "1")
    if len(year) in (2, 4) and letters in (["w"], ["kw"], ["cw"], ["wk"], ["week"]):
        try:
            whole = int(year) if len(year) == 4 else full_year(int(year))
            return date.fromisocalendar(whole, int(other), 1).toordinal() - _EPOCH
        except ValueError:
            return None
    return _day(year, other, "1") if len(year) == 4 and letters in ([], ["m"]) else None


def _day(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    try:
        return (
            date(
                int(year) if len(year) == 4 else full_year(int(year)), int(month), int(day)
            ).toordinal()
            - _EPOCH
        )
    except ValueError:
        return None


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


_FLAG = re.compile(
    r"(?i)(?<=\w)( ?\*+| ?[(\[][a-z]{1,4}(/[a-z]{3,4})?[)\]]|(?<=\d) ?[pre]|[¹²³ᵖʳᵉ†]+\)?)$"
)
_BETWEEN = re.compile(r"(?i)\s+(?:[-–—~]|to|bis|au|al?|tot)\s+|\s*(?:[–—~]|\.\.)\s*|[-/]")
_FINAL_YEAR = re.compile(r"\d{4}$")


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
        year = _FINAL_YEAR.search(end)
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
