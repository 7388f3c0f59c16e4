"""Rows of a sheet that hold no data: units, totals and footnotes, and a pivot table's subtotals."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array
from flockcast.errors import InputError
from flockcast.input.columns import Columns, Reading
from flockcast.input.formats.dates import is_period
from flockcast.input.formats.evidence import quoted
from flockcast.input.formats.numbers import (
    infer_number_format,
    mostly_numbers,
    number_evidence,
    without_placeholders,
)
from flockcast.input.options import InputOptions

_TOTAL = re.compile(
    r"(?i)\W*((grand|overall|sub)\W?)?(totals?|totale|totaal|totalt|totaux|sum|summe|suma|somme|"
    r"gesamt|gesamtsumme|gesamtergebnis|insgesamt|ergebnis|razem|итого|всего|合計|合计|总计)"
    r"( (général|general|geral|result))?\W*"
)
MOST_ROWS = 10


def data_rows(table: pa.Table, found: Columns, options: InputOptions) -> tuple[slice, list[str]]:
    """Return the rows between such rows, and a remark for each of those."""
    time = found.named.get(found.year or options.time_parts[0])
    values = found.value_columns or [
        at for name, at in found.named.items() if name == options.target_col
    ]
    ids = [found.named[name] for name in options.id_col if name in found.named]

    def kind_of(row: int, top: bool) -> str | None:
        cells = [one[row].as_py() for one in table.columns]
        texts = ["" if one is None or one != one else str(one).strip() for one in cells]
        if time is not None and texts[time] and is_period(texts[time]):
            return None
        given = [texts[at] for at in values if texts[at]]
        numbers = bool(given) and mostly_numbers(
            without_placeholders(number_evidence(pa.array(given)))
        )
        named = any(texts[at] for at in ids)
        words = [texts[at] for at in (ids if time is None else range(len(texts)))]
        if any(_TOTAL.fullmatch(one) for one in words):
            return "totals"
        if (
            numbers
            and time is not None
            and texts[time]
            and _holds_all_others(table.select(values), row)
        ):
            return "totals"
        if top and not given and options.layout == "series-columns":
            return "headings"
        if top:
            return "units" if given and not numbers and not any(map(_is_amount, given)) else None
        if time is not None and not given:
            return "notes" if sum(map(bool, texts)) == 1 else None
        return "totals" if numbers and not named and (time is None or not texts[time]) else None

    first, end, remarks = 0, len(table), []
    for top in (True, False):
        for _ in range(MOST_ROWS):
            row = first if top else end - 1
            if end - first < 2 or not values or not (kind := kind_of(row, top)):
                break
            shown = ", ".join(str(one[row]) for one in table.columns if one[row].is_valid)
            remarks.append(
                f"left out a row of {kind} {'above' if top else 'below'} the data: {quoted(shown)}"
            )
            first, end = first + top, end - (not top)
    return slice(first, end), remarks


def _holds_all_others(values: pa.Table, row: int) -> bool:
    """Tell a row of totals in any language. Of a large file only the ends are at hand, so it may hold more."""
    cells = _as_numbers(values, None)
    if cells is None:
        return False
    own, others = np.nansum(cells[:, row]), np.nansum(np.delete(cells, row, axis=1), axis=0)
    return bool(
        np.count_nonzero(others) > 1
        and abs(own) >= (1 - _ROUNDING) * abs(others.sum()) > np.abs(others).max()
    )


def _as_numbers(values: pa.Table, decimal: str | None) -> Array | None:
    """Return [columns, rows], or None if there is other text."""
    texts = pa.concat_arrays([one.cast(pa.string()).combine_chunks() for one in values.columns])
    try:
        found = infer_number_format("", without_placeholders(number_evidence(texts)), decimal, ",")
    except InputError:
        return None
    return found.parse(texts).to_numpy(zero_copy_only=False).reshape(values.num_columns, -1)


def _is_amount(text: str) -> bool:
    """`1000` in `in 1000 EUR` is a unit's, but that in `12 units` a value's."""
    return bool(re.match(r"(?!1[.,]?000|0{3})\d", text))


_ROUNDING = 0.002  # By this share, a subtotal may differ from the sum of its rounded parts.


def has_blank_labels(table: pa.Table, found: Columns, options: InputOptions) -> bool:
    return any(table[at].null_count for labels in _labels(found, options) for at in labels)


def filled_down(table: pa.Table, found: Columns, options: InputOptions) -> tuple[pa.Table, Reading]:
    """Return the table with a label in every row and without subtotals. Any other table stays as it is."""
    keys, descriptive = _labels(found, options)
    if not keys or not has_blank_labels(table, found, options):
        return table, Reading()
    # The innermost label is on every row of data.
    for inner in sorted(keys, key=lambda at: table[at].null_count):
        is_detail = table[inner].is_valid().to_numpy()
        if is_detail.all() or _are_subtotals(table, is_detail, found, options):
            break
    else:
        return table, Reading()
    filled, remarks, groups = table, [], np.zeros(len(table), np.int64)
    for at in sorted({*keys, *descriptive} - {inner}, key=lambda at: -table[at].null_count):
        if _is_written_once(table[at], groups, is_detail):
            filled = filled.set_column(at, table.field(at), pc.fill_null_forward(table[at]))
            groups = groups + table[at].is_valid().to_numpy().cumsum()
            remarks.append(
                f"filled the labels of {table.column_names[at]!r} down, as in a pivot table"
            )
    filled = filled.filter(is_detail)
    if filled.select(keys).to_pandas().duplicated().any():  # A pivot table has each cell once.
        filled, remarks = table.filter(is_detail), []
    subtotals = len(table) - len(filled)
    remarks += [f"left out {subtotals:,} rows of subtotals and headings"] * bool(subtotals)
    return filled, Reading(tuple(remarks), subtotals)


def _labels(found: Columns, options: InputOptions) -> tuple[list[int], list[int]]:
    """Return the columns that name a value, and those that describe its series."""
    keys = (*options.id_col, *options.time_parts, options.hour_col, found.year)
    return (
        [at for name, at in found.named.items() if name in keys],
        [at for name, at in found.named.items() if name in options.descriptive],
    )


def _is_written_once(column: pa.ChunkedArray, groups: Array, is_detail: Array) -> bool:
    """Tell whether no label comes twice within its outer group, and most stand above empty cells."""
    given = column.is_valid().to_numpy()
    if given[is_detail].all() or not given[: is_detail.argmax() + 1].any():
        return False
    labels = pd.DataFrame({"group": groups[given], "label": column.drop_null().to_pandas()})
    blanks = np.bincount(given.cumsum()[is_detail], ~given[is_detail])
    has_details = np.bincount(given.cumsum()[is_detail]) > 0
    return not labels.duplicated().any() and bool((blanks[has_details] > 0).mean() >= 0.5)


def _are_subtotals(
    table: pa.Table, is_detail: Array, found: Columns, options: InputOptions
) -> bool:
    """Tell whether each other row is empty, or the sum of the rows next to it, in whatever language it is named."""
    columns = found.value_columns or [
        at for name, at in found.named.items() if name == options.target_col
    ]
    if not columns or not is_detail.any():
        return False
    if (cells := _as_numbers(table.select(columns), options.decimal)) is None:
        return False
    sums = np.nansum(cells, axis=0)
    running, before = np.cumsum([0, *sums[is_detail]]), is_detail.cumsum()
    # A subtotal covers the rows up to another such row, or up to an end of the table.
    edges = np.unique([0, *before[~is_detail], before[-1]])
    longest = 0
    for row in np.flatnonzero(~is_detail & np.isfinite(cells).any(axis=0)):
        parts = (running[edges] - running[before[row]]) * np.sign(edges - before[row])
        matches = np.isclose(parts, sums[row], rtol=_ROUNDING) & (edges != before[row])
        if not matches.any():
            return False
        longest = max(longest, np.abs(edges - before[row])[matches].max())
    # Rows without any number are headings, if they are all there is and each names a group.
    return longest > 1 or (longest == 0 and _are_headings(table, is_detail, found, options))


def _are_headings(table: pa.Table, is_detail: Array, found: Columns, options: InputOptions) -> bool:
    return any(
        (table[at].is_valid().to_numpy() == ~is_detail).all()
        for labels in _labels(found, options)
        for at in labels
    )
