"""A pivot table writes an outer label on its first row only, and may put subtotals between its rows."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array
from flockcast.errors import InputError
from flockcast.files.columns import Columns
from flockcast.files.formats.numbers import (
    infer_number_format,
    number_evidence,
    without_placeholders,
)
from flockcast.files.options import InputOptions
from flockcast.files.reading import Reading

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
    keys = (*options.id_col, options.time_col, options.hour_col)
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
    texts = pa.concat_arrays([table[at].cast(pa.string()).combine_chunks() for at in columns])
    try:
        seen = without_placeholders(number_evidence(texts))
        values = infer_number_format("", seen, options.decimal, ",").parse(texts)
    except InputError:
        return False
    cells = values.to_numpy(zero_copy_only=False).reshape(len(columns), -1)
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
