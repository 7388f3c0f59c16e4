"""Decide which text columns of a long table hold dates or numbers, and in what format."""

from collections.abc import Iterable

import pyarrow as pa

from flockcast.files.formats.dates import DateFormat, date_evidence, infer_date_format
from flockcast.files.formats.evidence import Evidence
from flockcast.files.formats.flags import ShareFormat, flags_as_numbers
from flockcast.files.formats.hours import HourFormat, hour_evidence, infer_hour_format
from flockcast.files.formats.numbers import (
    NumberFormat,
    infer_number_format,
    mark_remarks,
    mostly_numbers,
    number_evidence,
    without_placeholders,
    zero_among_text,
)
from flockcast.files.options import InputOptions

Format = DateFormat | NumberFormat | HourFormat


def columns_to_parse(text_columns: Iterable[str], options: InputOptions) -> list[str]:
    """Ids, groups and the columns of levels stay text."""
    kept = {*options.id_col, options.group_col, options.country_col, *options.level_columns}
    return [name for name in text_columns if name not in kept]


def gather_evidence(
    name: str, texts: pa.Array, options: InputOptions, rows: pa.Array | None = None
) -> list[Evidence]:
    """Each text of a covariate may stand for so many `rows`."""
    if name == options.time_col:
        return date_evidence(texts)
    if name == options.hour_col:
        return hour_evidence(texts)
    return number_evidence(flags_as_numbers(texts) if name == options.in_stock_col else texts, rows)


def infer_formats(
    found: dict[str, list[Evidence]], options: InputOptions, delimiter: str | None
) -> dict[str, Format]:
    """Return a format for every column but the covariates that hold categories."""
    formats: dict[str, Format] = {}
    for name, seen in found.items():
        label = f"Column {name!r}"
        if name == options.target_col and options.layout != "long":
            label = "The table of values"
        if name == options.time_col:
            formats[name] = infer_date_format(label, seen, options)
        elif name == options.in_stock_col:
            # No share runs into thousands, so 0,125 and 1.000 are not in doubt.
            mark = "comma" if any("," in one.example for one in seen) else "point"
            plain = infer_number_format(label, without_placeholders(seen), mark)
            formats[name] = ShareFormat(plain.comma)
        elif name == options.hour_col:
            formats[name] = infer_hour_format(label, seen)
        elif name in (options.target_col, options.value_col) or _is_quantity(name, seen, options):
            # A known column carries its last value into a gap, which would be wrong for a dash that means none.
            numbers = without_placeholders(seen, dashes=name not in options.known_col)
            plain = infer_number_format(label, numbers, options.decimal, delimiter)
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
