"""Decide which text columns of a long table hold dates or numbers, and in what format."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.numbering import DAY, HOUR, MINUTE, SECOND
from flockcast.core.arrays import Array
from flockcast.errors import InputError
from flockcast.input.formats.date_readings import REPEAT_MARK, without_repeat_mark
from flockcast.input.formats.dates import ORDER_WORDS, DateFormat, date_evidence, infer_date_format
from flockcast.input.formats.evidence import Evidence, evidence_of, quoted, trimmed
from flockcast.input.formats.numbers import (
    NumberFormat,
    ShareFormat,
    flags_as_numbers,
    infer_number_format,
    mark_remarks,
    mostly_numbers,
    number_evidence,
    without_placeholders,
    zero_among_text,
)
from flockcast.input.options import InputOptions, Ways


@dataclass(frozen=True)
class HourFormat:
    earlier: int = 0
    """By how much a period begins before its label."""
    remark: str | None = None
    marks_repeats: bool = False

    def parse(self, texts: pa.Array) -> pa.Array:
        encoded = trimmed(texts).dictionary_encode()
        times = [(_time_of(text) or 0) - self.earlier for text in encoded.dictionary.to_pylist()]
        return pa.array(times, pa.duration("us")).take(encoded.indices)


Format = DateFormat | NumberFormat | HourFormat


def columns_to_parse(text_columns: Iterable[str], options: InputOptions) -> list[str]:
    """Ids, groups and the columns of levels stay text."""
    kept = {*options.id_col, options.group_col, options.country_col, *options.level_columns}
    return [name for name in text_columns if name not in kept]


def gather_evidence(
    name: str, texts: pa.Array, options: InputOptions, rows: pa.Array | None = None
) -> list[Evidence]:
    """Each text of a covariate may stand for so many `rows`."""
    if name in (options.time_name, options.hour_col):
        given, counts = pc.value_counts(texts.drop_null()).flatten()
        is_marked = pc.match_substring_regex(given, REPEAT_MARK)
        marked = evidence_of(pc.if_else(is_marked, _REPEATED, None), given, counts)
        return (date_evidence if name == options.time_name else hour_evidence)(texts) + marked
    return number_evidence(flags_as_numbers(texts) if name == options.in_stock_col else texts, rows)


def infer_formats(
    found: dict[str, list[Evidence]], options: InputOptions, delimiter: str | None, width: int
) -> dict[str, Format]:
    """Return a format for every column but the covariates that hold categories.

    Each row of the input has become `width` long ones.
    """
    formats: dict[str, Format] = {}
    for name, seen in found.items():
        label = f"Column {name!r}"
        if name == options.target_col and options.layout != "long":
            label = "The table of values"
        if name == options.time_name:
            by_row = [one._replace(rows=-(-one.rows // width)) for one in seen]
            dates = infer_date_format(
                label, [one for one in by_row if one.kind != _REPEATED], options
            )
            formats[name] = _with_repeats(dates, label, seen)
        elif name == options.in_stock_col:
            # No share runs into thousands, so 0,125 and 1.000 are not in doubt.
            mark = "comma" if any("," in one.example for one in seen) else "point"
            plain = infer_number_format(label, without_placeholders(seen), mark)
            formats[name] = ShareFormat(plain.comma)
        elif name == options.hour_col:
            hours = infer_hour_format(label, [one for one in seen if one.kind != _REPEATED])
            formats[name] = _with_repeats(hours, label, seen)
        elif name in (options.target_col, options.value_col) or _is_quantity(name, seen, options):
            # A known column carries its last value into a gap, which would be wrong for a dash that means none.
            numbers = without_placeholders(seen, dashes=name not in options.known_col)
            plain = infer_number_format(
                label, numbers, options.decimal, delimiter, options.ways.decimal
            )
            is_zero = name == options.target_col and options.fill == "zero"
            remarks = filter(None, [plain.remark, *mark_remarks(label, seen, is_zero)])
            formats[name] = NumberFormat(plain.comma, "; ".join(remarks), is_zero)
    return formats


def _is_quantity(name: str, seen: list[Evidence], options: InputOptions) -> bool:
    if name in options.past_col:
        return mostly_numbers(without_placeholders(seen))
    if name in options.known_col:
        return mostly_numbers(seen) and not zero_among_text(seen)
    # A static column of digits is usually a code; one with decimals is a measure.
    return mostly_numbers(seen) and any(set(one.example) & set(".,") for one in seen)


# 7, HE07, 7 pm, 07:30:00, a spreadsheet's 1899-12-30 07:30, or a span such as 07:00 - 08:00.
_TIME = re.compile(
    r"(?:\d{4}-\d\d-\d\d[ t])?(?:he?|hour)? ?(\d\d?)(?:\.0|[:h](\d\d)(?::(\d\d)(?:\.0+)?)?)?"
    r" ?(?:([ap])\.?m\.?|h|uhr)?(?: ?(?:[-–]|to|bis) ?\d.*)?"
)


def _time_of(text: str) -> int | None:
    if not (match := _TIME.fullmatch(without_repeat_mark(text).lower())):
        return None
    hours, minutes, seconds = (int(one or 0) for one in match.groups()[:3])
    hours = hours % 12 + 12 * (match[4] == "p") if match[4] else hours
    time = hours * HOUR + minutes * MINUTE + seconds * SECOND
    return time if time <= DAY and max(minutes, seconds) < 60 else None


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


_REPEATED = "repeated"
_Times = TypeVar("_Times", DateFormat, HourFormat)


def _with_repeats(found: _Times, column: str, seen: list[Evidence]) -> _Times:
    """A mark that over one row in fifty has is none of the hour that repeats in autumn."""
    for marked in (one for one in seen if one.kind == _REPEATED):
        if 50 * marked.rows <= sum(one.rows for one in seen):
            remark = (
                f"{column} marks the hour that repeats in autumn, as in {quoted(marked.example)}; "
                "it is left out unless --timezone or --duplicates gives it a place"
            )
            return replace(
                found, marks_repeats=True, remark="; ".join(filter(None, [found.remark, remark]))
            )
    return found


def left_out_hours(texts: pa.ChunkedArray, times: pa.Array, options: InputOptions) -> Array:
    """Mark the rows of a repeated hour, where the clock has only one period for both."""
    stamps = pd.DatetimeIndex(times.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False))
    marked = pc.match_substring_regex(texts, REPEAT_MARK).fill_null(False).to_numpy()
    marked = marked & (stamps.dayofweek == 6) & (stamps.hour <= 3)
    if options.timezone:
        marked &= stamps.tz_localize(options.timezone, "NaT", "shift_forward").notna()
    return marked & (options.duplicates == "error") & (times.type == pa.timestamp("us"))


def ways_of(remarks: Sequence[str], options: InputOptions, has_dates: bool) -> Ways:
    """Return how an input was written, from its options and from what was remarked when it was read."""
    said = "\n".join(remarks)
    mark = next((one for one in ("comma", "point") if f"has a decimal {one}" in said), None)
    order = next(
        (one for one, words in ORDER_WORDS.items() if f"has its dates {words}" in said), None
    )
    return Ways(options.decimal or mark, options.date_order or order, has_dates)
