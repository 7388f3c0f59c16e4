"""Decide which text columns of a long table hold dates or numbers, and in what format."""

from collections.abc import Iterable

import pyarrow as pa

from flockcast.kernels.reading.dates import DateFormat, date_witnesses, settle_dates
from flockcast.kernels.reading.numbers import (
    NumberFormat,
    mostly_numbers,
    number_witnesses,
    settle_numbers,
)
from flockcast.kernels.reading.options import InputOptions
from flockcast.kernels.reading.witnesses import Witness

Format = DateFormat | NumberFormat


def columns_to_settle(text_columns: Iterable[str], options: InputOptions) -> list[str]:
    """Ids and groups always stay text."""
    kept = {*options.id_col, options.group_col}
    return [name for name in text_columns if name not in kept]


def witnesses(name: str, texts: pa.Array, options: InputOptions) -> list[Witness]:
    return date_witnesses(texts) if name == options.time_col else number_witnesses(texts)


def settle(
    found: dict[str, list[Witness]], options: InputOptions, delimiter: str | None
) -> dict[str, Format]:
    """Return a format for every column but the covariates that hold categories."""
    formats: dict[str, Format] = {}
    for name, seen in found.items():
        label = f"Column {name!r}"
        if name == options.target_col and options.layout != "long":
            label = "The table of values"
        if name == options.time_col:
            formats[name] = settle_dates(label, seen, options.date_order)
        elif name == options.target_col or _is_quantity(name, seen, options):
            formats[name] = settle_numbers(label, seen, options.decimal, delimiter)
    return formats


def _is_quantity(name: str, seen: list[Witness], options: InputOptions) -> bool:
    if name in options.known_col:
        return mostly_numbers(seen)
    # A static column of digits is usually a code; one with decimals is a measure.
    return mostly_numbers(seen) and any(set(one.example) & set(".,") for one in seen)
