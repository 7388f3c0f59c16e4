"""Infer how a whole column of dates is written, and read it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.clock import Clock
from flockcast.calendars.frequencies import month_grid
from flockcast.calendars.inference import integer_clock
from flockcast.calendars.numbering import DAY, month_of
from flockcast.core.arrays import Array
from flockcast.errors import InputError
from flockcast.input.formats.date_readings import (
    ORDERS,
    DateReadings,
    bare_period,
    full_year,
    read_date,
    read_label,
    split_year,
    yearless_days,
)
from flockcast.input.formats.evidence import Evidence, evidence_of, quoted, trimmed
from flockcast.input.options import InputOptions

_INTEGER = re.compile(r"-?\d{1,18}(?=(\.0+)?$)")
_USUAL = re.compile(r"\d+|\d{4}-\d\d-\d\d([ T][\d:]+)?")  # Such text needs no search for marks.
_MARKED = "marked"
ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class DateFormat:
    type: pa.DataType
    order: int = 0
    remark: str | None = None
    number: Callable[[str], int | None] | None = None
    """Set where each text stands for a whole number."""
    digits: Clock | None = None
    """Set where those numbers are dates."""
    marks_repeats: bool = False

    def parse(self, texts: pa.Array) -> pa.Array:
        encoded = trimmed(texts).dictionary_encode()
        stamps = np.array(
            [self._stamp(_bare(text)) for text in encoded.dictionary.to_pylist()], np.int64
        )
        stamps = self.digits.wall(stamps) if self.digits else stamps
        values = (stamps // DAY).astype(np.int32) if self.type == pa.date32() else stamps
        return pa.array(values).cast(self.type).take(encoded.indices)

    def _stamp(self, text: str) -> int:
        if self.number and (number := self.number(text)) is not None:
            return number
        reading = read_date(text)
        day = reading.days[self.order] if reading else None
        if reading is None or day is None:
            raise InputError(f"{quoted(text)} is not a date. Did the input change during the run?")
        zoned = self.type == pa.timestamp("us", "UTC")
        return day * DAY + reading.time - (reading.offset or 0) * zoned


def is_period(text: str) -> bool:
    return _is_plain(_bare(text))


def _bare(text: str) -> str:
    return text if _USUAL.fullmatch(text) else bare_period(text, _is_plain)


def _is_plain(text: str) -> bool:
    return bool(_INTEGER.match(text) or read_date(text) or read_label(text) or split_year(text))


def date_evidence(texts: pa.Array) -> list[Evidence]:
    counted = pc.value_counts(trimmed(texts).drop_null())
    given, rows = counted.flatten()
    bare = pa.array(map(_bare, given.to_pylist()), pa.string())
    kinds = pa.array(map(_kind, bare.to_pylist()), pa.string())
    marked = pc.if_else(pc.equal(given, bare), None, pa.scalar(_MARKED))
    return evidence_of(kinds, bare, rows) + evidence_of(marked, given, rows)


def _kind(text: str) -> str:
    if number := _INTEGER.match(text):
        return f"integer {number[0] if len(number[0]) in (4, 5, 6, 8) else ''}"
    if reading := read_date(text):
        return f"{reading.days} {reading.time > 0} {reading.offset}"
    return f"label {text}" if _is_plain(text) or yearless_days(text) else "unread"


def _integer(text: str) -> int | None:
    number = _INTEGER.match(text)
    return int(number[0]) if number else None


def _with_century(text: str) -> int | None:
    digits = text.partition(".")[0]
    return int(f"{full_year(int(digits[:2]))}{digits[2:]}") if len(digits) in (4, 6) else None


def _label_code(text: str) -> int | None:
    label = read_label(text)
    return label[0] if label else None


def _number_format(column: str, texts: list[str], options: InputOptions) -> DateFormat:
    """Days and months become dates. Weeks and other periods keep their codes."""
    for number in (_integer, _with_century):
        read = [number(text) for text in texts]
        if None in read:
            break
        stamps = np.unique(np.array(read))
        clock = integer_clock(stamps, options.freq)
        if options.ways.has_dates and clock.kind == "integer" and {*map(len, texts)} == {5}:
            clock = Clock(kind="serial")
        if number is _integer and clock.kind == "integer":
            if len(stamps) < 8 or np.ptp(np.diff(stamps)) == 0 or texts[0].startswith("-"):
                break
        elif clock.kind in ("yyyymmdd", "yyyymm", "serial"):
            if number is _integer or _unbroken(clock.wall(stamps) // DAY):
                remark = f"{column} holds {clock}" + ", without the century" * (
                    number is not _integer
                )
                return DateFormat(pa.date32(), remark=remark, number=number, digits=clock)
        else:
            break
    return DateFormat(pa.int64(), number=_integer)


def _label_format(column: str, texts: list[str]) -> DateFormat | None:
    """The days of a firm's own periods are unknown, so those keep their numbers."""
    labels = [read_label(text) for text in texts]
    number: Callable[[str], int | None]
    if len(texts) > 1 and all(map(split_year, texts)):
        number = split_year
    elif all(labels) and len({label[1] for label in labels if label}) == 1:
        number = _label_code
        if all(map(read_date, texts)):
            return None
    else:
        return None
    remark = f"{column} names periods without dates, so {texts[0]!r} is written {number(texts[0])}"
    return DateFormat(pa.int64(), remark=remark, number=number)


def _refuse_yearless(column: str, texts: list[str], order: str | None) -> None:
    """17-Jan is January 2017 or a day of any year. Only the whole column can tell."""
    readings = [yearless_days(text) for text in texts]
    for kind in set.intersection(*({one[0] for one in found} for found in readings)):
        dates = [f"2000-{m:02}-{d:02}" for found in readings for k, m, d in found if k == kind]
        days = np.unique(np.array(dates, "M8[D]").astype(np.int64))
        as_months = [read_date(text) for text in texts]
        months = np.unique([m.days[2 * (kind == 0)] or 0 for m in as_months if m])
        monthly = all(as_months) and len(months) >= 0.8 * (np.ptp(month_of(months * DAY)) + 1)
        one_number = len({date[-2:] for date in dates}) == 1
        spread = len(days) >= 0.6 * (np.ptp(days) + 1) or np.median(np.diff(days)) == 7
        if not monthly or (spread and not one_number and not order):
            raise InputError(
                f"{column} has dates without a year, such as {quoted(texts[0])}. Write them with "
                "their year, such as 2024-01-31."
            )
        if one_number and kind == 0 and not order and not texts[0][-1].isdigit():
            raise InputError(
                f"{column} has dates such as {quoted(texts[0])}, and none shows whether the number "
                "is the day or the year. Write them like 2024-01-31, or if it is the year, pass "
                "--date-order ymd."
            )


def infer_date_format(column: str, evidence: list[Evidence], options: InputOptions) -> DateFormat:
    """Return the one format that reads every value, or raise `InputError` with an example."""
    found = _infer_format(column, [one for one in evidence if one.kind != _MARKED], options)
    remarks = [
        f"{column} has periods such as {quoted(one.example)}, read as {quoted(_bare(one.example))}"
        for one in evidence
        if one.kind == _MARKED
    ]
    return replace(found, remark="; ".join(filter(None, [found.remark, *remarks])))


def _infer_format(column: str, evidence: list[Evidence], options: InputOptions) -> DateFormat:
    if evidence and all(one.kind.startswith("integer") for one in evidence):
        return _number_format(column, [one.example for one in evidence], options)
    texts, order = [one.example for one in evidence], options.date_order
    if texts and (labelled := _label_format(column, texts)):
        return labelled
    if texts:
        _refuse_yearless(column, texts, order)
    read = {one.example: read_date(one.example) for one in evidence}
    parsed = {text: reading for text, reading in read.items() if reading}
    if unread := [one for one in evidence if one.example not in parsed]:
        unread = [one for one in unread if one.kind == "unread"] or unread
        raise InputError(
            f"{column} has {sum(one.rows for one in unread):,} values that are not dates, such as "
            f"{quoted(unread[0].example)}. Correct those rows, remove them if they hold totals "
            "or units, or check --time-col. "
            "The form 2024-01-31 always works."
        )
    chosen = _infer_order(column, parsed, order, options.ways.date_order)
    depends = any(len(set(reading.days)) > 1 for reading in parsed.values())
    remark = f"{column} has its dates {ORDER_WORDS[ORDERS[chosen]]}" if depends else None
    return DateFormat(_infer_type(column, parsed), chosen, remark)


def _infer_type(column: str, parsed: dict[str, DateReadings]) -> pa.DataType:
    if not any(reading.time for reading in parsed.values()):
        return pa.date32()
    by_zone = {reading.offset is not None: text for text, reading in parsed.items()}
    if len(by_zone) == 2:
        raise InputError(
            f"{column} mixes times with a zone, such as {quoted(by_zone[True])}, and times "
            f"without, such as {quoted(by_zone[False])}. Write them all in one way."
        )
    return pa.timestamp("us", "UTC" if True in by_zone else None)


def _infer_order(
    column: str, parsed: dict[str, DateReadings], order: str | None, usual: str | None
) -> int:
    against = {
        index: [text for text, reading in parsed.items() if reading.days[index] is None]
        for index, name in enumerate(ORDERS)
        if order in (None, name)
    }
    readings = {
        index: [reading.days[index] for reading in parsed.values()]
        for index, unread in against.items()
        if not unread
    }
    if not readings:
        pairs = list(against.items())[:2]
        facts = [f"{quoted(unread[0])} cannot be {ORDER_WORDS[ORDERS[at]]}" for at, unread in pairs]
        raise InputError(
            f"{column} has no one order of day and month: {' and '.join(facts)}. Write all dates "
            "in one way, and check --date-order."
        )
    if usual and ORDERS.index(usual) in readings:
        return ORDERS.index(usual)
    if len({tuple(days) for days in readings.values()}) == 1:
        return next(iter(readings))
    if 0 in readings and readings[0] == readings.get(1):  # Only the place of the year is open.
        del readings[1]
    distinct = {index: np.unique(np.array(days)) for index, days in readings.items()}
    regular = [index for index, days in distinct.items() if _unbroken(days, 0.8)]
    if len(regular) == 1 and len(parsed) >= 12:
        return regular[0]
    if 2 in distinct:  # Reading days as years spreads the data over decades.
        span = min(np.ptp(days) for days in distinct.values())
        if np.ptp(distinct[2]) > 2 * span + 366:
            del distinct[2]
        elif all(np.ptp(days) > 2 * span + 366 for at, days in distinct.items() if at != 2):
            return 2
    unsure = [text for text, reading in parsed.items() if len(set(reading.days) - {None}) > 1]
    likely = [index for index, days in distinct.items() if len(distinct) == 1 or _unbroken(days)]
    if len(likely) == 1:
        return likely[0]
    if 0 in distinct and all(re.match(r"\d\d?\.\d\d?\.", text) for text in unsure):
        return 0  # Nobody writes the month first with dots.
    if 0 in distinct and all(re.search("[a-zA-Z]{3}", text) for text in unsure):
        return 0  # Spreadsheets write 17-Jan-05 with the year last.
    options = " or ".join(
        f"--date-order {ORDERS[at]} ({ORDER_WORDS[ORDERS[at]]})" for at in distinct
    )
    raise InputError(
        f"{column} has dates such as {quoted(unsure[-1])}, and none of them shows whether the day "
        f"or the {'month' if 1 in distinct else 'year'} comes first. Pass {options}."
    )


def _unbroken(days: Array, months: float = 1.0) -> bool:
    """Tell whether the days follow one frequency without a gap, or fill that share of `months`."""
    if len(np.unique(np.diff(days))) <= 1:
        return True
    if (np.busday_count(days[:-1].astype("M8[D]"), days[1:].astype("M8[D]")) == 1).all():
        return True
    grid = month_grid(days * DAY)
    return grid is not None and len(days) >= months * (np.ptp(grid.periods(days * DAY)) + 1)
