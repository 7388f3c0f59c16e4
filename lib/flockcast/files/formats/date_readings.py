"""Read one date or time from text, in every way that it could be meant."""

import re
from datetime import date
from typing import NamedTuple

from flockcast.calendars.units import DAY, HOUR, MINUTE, SECOND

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


def read_date(text: str) -> DateReadings | None:
    text, time, offset = _WEEKDAY.sub("", text.lower()), 0, None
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
