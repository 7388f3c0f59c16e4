"""Infer how a whole column of dates is written, and read it."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.clock import DAY, Clock, integer_clock
from flockcast.calendars.grid_matching import month_grid
from flockcast.core.arrays import Array
from flockcast.errors import InputError
from flockcast.files.formats.date_readings import ORDERS, DateReadings, read_date
from flockcast.files.formats.evidence import Evidence, evidence_of, quoted, trimmed

_INTEGER = re.compile(r"-?\d{1,18}(?=(\.0+)?$)")
_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class DateFormat:
    type: pa.DataType
    order: int = 0
    remark: str | None = None
    digits: Clock | None = None
    """Set where dates are written as one number."""

    def parse(self, texts: pa.Array) -> pa.Array:
        encoded = trimmed(texts).dictionary_encode()
        stamps = np.array([self._stamp(text) for text in encoded.dictionary.to_pylist()], np.int64)
        stamps = self.digits.wall(stamps) if self.digits else stamps
        values = (stamps // DAY).astype(np.int32) if self.type == pa.date32() else stamps
        return pa.array(values).cast(self.type).take(encoded.indices)

    def _stamp(self, text: str) -> int:
        if (self.digits or self.type == pa.int64()) and (number := _INTEGER.match(text)):
            return int(number[0])
        reading = read_date(text)
        day = reading.days[self.order] if reading else None
        if reading is None or day is None:
            raise InputError(f"{quoted(text)} is not a date. Did the input change during the run?")
        zoned = self.type == pa.timestamp("us", "UTC")
        return day * DAY + reading.time - (reading.offset or 0) * zoned


def is_period(text: str) -> bool:
    return bool(_INTEGER.match(text) or read_date(text))


def date_evidence(texts: pa.Array) -> list[Evidence]:
    counted = pc.value_counts(trimmed(texts).drop_null())
    kinds = [_kind(text) for text in counted.field("values").to_pylist()]
    return evidence_of(pa.array(kinds, pa.string()), *counted.flatten())


def _kind(text: str) -> str:
    if number := _INTEGER.match(text):
        return f"integer {number[0] if len(number[0]) in (6, 8) else ''}"
    reading = read_date(text)
    return f"{reading.days} {reading.time > 0} {reading.offset}" if reading else "unread"


def infer_date_format(column: str, evidence: list[Evidence], order: str | None) -> DateFormat:
    """Return the one format that reads every value, or raise `InputError` with an example."""
    if evidence and all(one.kind.startswith("integer") for one in evidence):
        clock = integer_clock(np.array([int(one.example.split(".")[0]) for one in evidence]))
        dated = clock.kind in ("yyyymmdd", "yyyymm")
        return DateFormat(pa.date32(), digits=clock) if dated else DateFormat(pa.int64())
    read = {one.example: read_date(one.example) for one in evidence}
    parsed = {text: reading for text, reading in read.items() if reading}
    if unread := [one for one in evidence if one.example not in parsed]:
        unread = [one for one in unread if one.kind == "unread" and not parsed] or unread
        raise InputError(
            f"{column} has {sum(one.rows for one in unread):,} values that are not dates, such as "
            f"{quoted(unread[0].example)}. Correct or remove those rows, or check --time-col. "
            "The form 2024-01-31 always works."
        )
    chosen = _infer_order(column, parsed, order)
    depends = any(len(set(reading.days)) > 1 for reading in parsed.values())
    remark = f"{column} has its dates {_WORDS[ORDERS[chosen]]}" if depends else None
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


def _infer_order(column: str, parsed: dict[str, DateReadings], order: str | None) -> int:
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
        facts = [f"{quoted(unread[0])} cannot be {_WORDS[ORDERS[at]]}" for at, unread in pairs]
        raise InputError(
            f"{column} has no one order of day and month: {' and '.join(facts)}. Write all dates "
            "in one way, and check --date-order."
        )
    if len({tuple(days) for days in readings.values()}) == 1:
        return next(iter(readings))
    distinct = {index: np.unique(np.array(days)) for index, days in readings.items()}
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
    options = " or ".join(f"--date-order {ORDERS[at]} ({_WORDS[ORDERS[at]]})" for at in distinct)
    raise InputError(
        f"{column} has dates such as {quoted(unsure[-1])}, and none of them shows whether the day "
        f"or the month comes first. Pass {options}."
    )


def _unbroken(days: Array) -> bool:
    """Tell whether the days follow one frequency without a gap."""
    if len(np.unique(np.diff(days))) <= 1:
        return True
    if (np.busday_count(days[:-1].astype("M8[D]"), days[1:].astype("M8[D]")) == 1).all():
        return True
    grid = month_grid(days * DAY)
    return grid is not None and bool((np.diff(grid.periods(days * DAY)) == 1).all())
