"""The time of day, where it has a column of its own."""

import re
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.units import DAY, HOUR, MINUTE, SECOND
from flockcast.errors import InputError
from flockcast.files.formats.evidence import Evidence, evidence_of, quoted, trimmed

# 7, HE07, 7 pm, 07:30:00, a spreadsheet's 1899-12-30 07:30, or a span such as 07:00 - 08:00.
_TIME = re.compile(
    r"(?:\d{4}-\d\d-\d\d[ t])?(?:he?|hour)? ?(\d\d?)(?:\.0|[:h](\d\d)(?::(\d\d)(?:\.0+)?)?)?"
    r" ?(?:([ap])\.?m\.?|h|uhr)?(?: ?(?:[-–]|to|bis) ?\d.*)?"
)


def _time_of(text: str) -> int | None:
    if not (match := _TIME.fullmatch(text.lower())):
        return None
    hours, minutes, seconds = (int(one or 0) for one in match.groups()[:3])
    hours = hours % 12 + 12 * (match[4] == "p") if match[4] else hours
    time = hours * HOUR + minutes * MINUTE + seconds * SECOND
    return time if time <= DAY and max(minutes, seconds) < 60 else None


@dataclass(frozen=True)
class HourFormat:
    earlier: int = 0
    """By how much a period begins before its label."""
    remark: str | None = None

    def parse(self, texts: pa.Array) -> pa.Array:
        encoded = trimmed(texts).dictionary_encode()
        times = [(_time_of(text) or 0) - self.earlier for text in encoded.dictionary.to_pylist()]
        return pa.array(times, pa.duration("us")).take(encoded.indices)


def hour_evidence(texts: pa.Array) -> list[Evidence]:
    counted = pc.value_counts(trimmed(texts).drop_null())
    kinds = [str(_time_of(text)) for text in counted.field("values").to_pylist()]
    return evidence_of(pa.array(kinds, pa.string()), *counted.flatten())


def infer_hour_format(column: str, evidence: list[Evidence]) -> HourFormat:
    """A day that runs up to 24 and has no 0 names its periods by their ends."""
    for unread in (one for one in evidence if one.kind == "None"):
        raise InputError(
            f"{column} has {unread.rows:,} values that are no time of day, such as {quoted(unread.example)}. "
            "Write them like 7 or 07:30, from 0 to 24, or check --hour-col."
        )
    times = [int(one.kind) for one in evidence]
    if DAY in times and 0 < min(times) < DAY:
        return HourFormat(
            min(times), f"{column} runs up to 24, so each value is the end of its period"
        )
    return HourFormat()


def at_hours(dates: pa.Array, hours: pa.Array, column: str) -> pa.Array:
    if dates.type not in (pa.date32(), pa.timestamp("us")):
        raise InputError(f"With --hour-col, column {column!r} must hold dates without a zone.")
    days = dates.cast(pa.timestamp("us"))
    if pc.any(pc.not_equal(pc.floor_temporal(days, unit="day"), days)).as_py():
        raise InputError(f"Column {column!r} has times of day already. Leave out --hour-col.")
    return pc.add(days, hours)
