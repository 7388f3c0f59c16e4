"""Merge the rows that share a period as `--duplicates` asks, or refuse them.

`cells` is [rows] throughout: the place of each row's period among a batch's N values.
"""

import numpy as np
import pandas as pd
import pyarrow as pa

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.grids import EvenGrid
from flockcast.calendars.units import HOUR
from flockcast.core.arrays import Array
from flockcast.files.options import InputOptions
from flockcast.preparation.sorted_rows import PackingError, Rows, is_last_of_run, series_name

_MOST_NAMED_COLUMNS = 12  # A longer list would bury the advice.
# Most zones put their clocks back on a weekend night in autumn, which is March or April in the south.
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_CLOCK_CHANGE_WEEKDAYS = (5, 6)
_CLOCK_CHANGE_HOURS = (23, 0, 1, 2, 3)


def merged_values(
    rows: Rows, cells: Array, size: int, options: InputOptions
) -> tuple[Array, Array]:
    """Return [N] each period's value, NaN where it is missing, and [N] its number of rows."""
    # In a wide table, an empty cell is how a period is left out.
    counted = cells if options.layout == "long" else cells[~np.isnan(rows.values)]
    row_counts = np.bincount(counted, minlength=size)
    finite = np.isfinite(rows.values)
    cells, given = cells[finite], rows.values[finite]
    value_counts = np.bincount(cells, minlength=size)
    values = np.bincount(cells, given, size).astype(float)
    if options.duplicates == "mean":
        values /= np.maximum(value_counts, 1)
    elif options.duplicates == "last":
        last = is_last_of_run(cells)
        values[cells[last]] = given[last]
    values[(value_counts == 0) & ((row_counts > 0) | (options.fill == "missing"))] = np.nan
    return values, row_counts


def refuse_duplicates(
    table: pa.Table, rows: Rows, cells: Array, calendar: Calendar, unread_columns: tuple[str, ...]
) -> None:
    """Refuse the first period that has several rows, and advise what to do."""
    row_counts = np.bincount(cells)
    if row_counts.max(initial=0) <= 1:
        return
    duplicated = row_counts[cells] > 1
    row = np.flatnonzero(duplicated)[0]
    stamps = rows.stamps[duplicated & (rows.owners == rows.owners[row])]
    raise PackingError(
        f"Series {series_name(table, rows.owners[row])} has {row_counts[cells[row]]} rows for "
        f"{calendar.show(rows.periods[row])}. {_advice(calendar, stamps, unread_columns)}"
    )


def refuse_unknown_last(table: pa.Table, rows: Rows, cells: Array, calendar: Calendar) -> None:
    """Refuse `--duplicates last` where two values share a period's latest time and have no order."""
    if not rows.unordered.any():
        return
    finite = np.isfinite(rows.values)
    rows, cells = rows.where(finite), cells[finite]
    last = np.searchsorted(cells, cells, "right") - 1
    conflicting = (rows.stamps == rows.stamps[last]) & (rows.values != rows.values[last])
    for row in np.flatnonzero(conflicting & rows.unordered[last])[:1]:
        raise PackingError(
            f"Series {series_name(table, rows.owners[row])} has both {rows.values[row]:g} and "
            f"{rows.values[last[row]]:g} for {calendar.show(rows.periods[row])}, and "
            "--duplicates last cannot tell which is later: a catalog table, an unsorted DataFrame "
            "and files that Delta has rewritten keep no order. Pass a DataFrame that is sorted by "
            "the time of each change, or remove the older rows."
        )


def _advice(calendar: Calendar, stamps: Array, unread_columns: tuple[str, ...]) -> str:
    """`stamps` are the times of one series' duplicated rows."""
    if _looks_like_clock_change(calendar, stamps):  # Summing those rows would be wrong.
        return (
            "That looks like the hour that repeats at a clock change. Name the zone, such as "
            "--timezone Europe/Berlin. If it is not, merge the rows with --duplicates mean."
        )
    advice = (
        "If they are parts of one figure, as order lines are, pass --duplicates sum. If they are "
        "copies or corrections, pass mean or last. If they are different series, add the column "
        "that tells them apart with --id-col."
    )
    if unread_columns:
        advice += (
            " If they are hours of one day, name their column with --hour-col. No option names the "
            f"columns {', '.join(map(repr, unread_columns[:_MOST_NAMED_COLUMNS]))}."
        )
    return advice


def _looks_like_clock_change(calendar: Calendar, stamps: Array) -> bool:
    times = pd.DatetimeIndex(stamps.astype("M8[us]"))
    hourly = isinstance(calendar.grid, EvenGrid) and calendar.grid.step <= HOUR
    at_change = (
        times.month.isin(_CLOCK_CHANGE_MONTHS)
        & times.dayofweek.isin(_CLOCK_CHANGE_WEEKDAYS)
        & times.hour.isin(_CLOCK_CHANGE_HOURS)
    )
    return calendar.clock.kind == "naive" and hourly and bool(at_change.all())
