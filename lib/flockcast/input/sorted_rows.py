"""The rows that are being packed, sorted by series and period, and merged as `--duplicates` asks.

`cells` is [rows] throughout: the place of each row's period among a batch's N values.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.grids import EvenGrid
from flockcast.calendars.numbering import HOUR
from flockcast.core.arrays import Array
from flockcast.core.keys import show_key
from flockcast.input.columns import is_unordered
from flockcast.input.covariates import Covariates
from flockcast.input.formats.time_parts import YEAR
from flockcast.input.options import InputOptions


class PackingError(Exception):
    """A series cannot be packed. The message travels to the driver as data, not as a failed task."""


@dataclass(frozen=True)
class Rows:
    """Long rows of several series, sorted by series and period."""

    owners: Array
    """[rows] the series that each row belongs to."""
    stamps: Array
    periods: Array
    values: Array
    known: Array
    """[rows, columns] the known covariates."""
    past: Array
    """[rows, columns] the covariates that are known over the history only."""
    stock: Array
    """[rows, 1] the share in stock, or [rows, 0] without `--in-stock-col`."""
    unit_values: Array
    """[rows, 1] the value of one unit, or [rows, 0] without `--value-col`."""
    unordered: Array
    """[rows] true where the row's source keeps no row order."""
    future: Array
    """[rows] true where the row came from the future table."""

    def where(self, chosen: Array | slice) -> "Rows":
        return Rows(*(column[chosen] for column in vars(self).values()))

    def history(self) -> "Rows":
        """Return the rows that did not come from the future table."""
        return self.where(~self.future) if self.future.any() else self

    def of_series(self, series: slice) -> "Rows":
        """Return the rows of a range of series, with those series numbered from 0."""
        rows = self.where(slice(*np.searchsorted(self.owners, [series.start, series.stop])))
        return replace(rows, owners=rows.owners - series.start)


def sorted_rows(
    table: pa.Table, calendar: Calendar, covariates: Covariates, options: InputOptions
) -> Rows:
    """Return the rows of a table with one row per series, as `packing` describes it."""
    structs = pc.list_flatten(table["rows"]).combine_chunks()
    fields = dict(zip([field.name for field in structs.type], structs.flatten(), strict=True))
    columns = {name: field.to_numpy(zero_copy_only=False) for name, field in fields.items()}
    owners = np.repeat(np.arange(len(table)), pc.list_value_length(table["rows"]).to_numpy())
    stamps, input_order = columns["time"], columns.get("order")
    future = columns.get("future", np.zeros(len(stamps), bool))
    _refuse_misplaced(table, calendar, owners, stamps, future)
    known = [
        covariate.columns(fields[f"known_{index}"])
        for index, covariate in enumerate(covariates.known)
    ]
    past = [columns[f"past_{index}"] for index in range(len(options.past_col))]
    periods = calendar.periods(stamps)
    if calendar.clock.kind == "local":
        # A series' history and its future rows come from two tables, each with its own order.
        sequences = 2 * owners + future
        periods = _separate_repeated_hours(calendar, periods, stamps, sequences, columns["order"])
    no_columns = np.empty((len(stamps), 0))
    rows = Rows(
        owners=owners,
        stamps=stamps,
        periods=periods,
        values=columns["value"],
        known=np.hstack([no_columns, *known]),
        past=np.column_stack([no_columns, *past]),
        stock=columns["stock"][:, None] if "stock" in columns else no_columns,
        unit_values=columns["unit_value"][:, None] if "unit_value" in columns else no_columns,
        unordered=np.zeros(len(stamps), bool) if input_order is None else is_unordered(input_order),
        future=future,
    )
    return _in_period_order(rows, input_order)


def series_name(table: pa.Table, series: int) -> str:
    return show_key(table["key"][int(series)].as_py())


def is_last_of_run(labels: Array) -> Array:
    """Mark the last of each run of equal labels. Labels are 0 or more."""
    return np.diff(labels, append=-1) != 0


def period_means(values: Array, cells: Array, size: int) -> Array:
    """Return [size, columns] the means of [rows, columns] values, NaN where a period has no finite one.

    `cells` is [rows]: the place of each row's period among the `size` periods.
    """
    means = np.full((size, values.shape[1]), np.nan)
    if (np.diff(cells) > 0).all():  # No period has two rows.
        means[cells] = values
        means[np.isinf(means)] = np.nan
        return means
    for index, column in enumerate(values.T):
        finite = np.isfinite(column)
        counts = np.bincount(cells[finite], minlength=size)
        sums = np.bincount(cells[finite], column[finite], size)
        means[:, index] = sums / np.where(counts, counts, np.nan)
    return means


def _refuse_misplaced(
    table: pa.Table, calendar: Calendar, owners: Array, stamps: Array, future: Array
) -> None:
    for row in np.flatnonzero(calendar.misplaced(stamps))[:1]:
        raise PackingError(
            f"Series {series_name(table, owners[row])} has a row at "
            f"{calendar.clock.show(stamps[row])}{' in --future' if future[row] else ''}, "
            f"which is not a period of the calendar ({calendar.frequency}). Correct the "
            "date, or pass a --freq that covers it."
        )


def _in_period_order(rows: Rows, input_order: Array | None) -> Rows:
    """Sort each series' rows, by no more keys than it takes to leave no ties."""
    next_series = np.diff(rows.owners) > 0
    if ((np.diff(rows.periods) > 0) | next_series).all():
        return rows
    order = np.lexsort((rows.periods, rows.owners))
    if ((np.diff(rows.periods[order]) > 0) | next_series).all():
        return rows.where(order)
    # Ties are ordered by content, so that sums do not depend on the order of the input.
    ties = (*rows.known.T, rows.values, *([] if input_order is None else [input_order]))
    return rows.where(np.lexsort((*ties, rows.stamps, rows.periods, rows.owners)))


def _separate_repeated_hours(
    calendar: Calendar, periods: Array, stamps: Array, sequences: Array, input_order: Array
) -> Array:
    """Return [rows] periods. Where clocks go back, the repeated hour's second row gets its own period.

    The input's order tells which row is the second, within each of the [rows] `sequences`.
    """
    codes, distinct = pd.factorize(stamps)
    repeated = calendar.grid.periods(calendar.clock.instants(distinct, repeat=True))[codes]
    if (repeated == periods).all():
        return periods
    rows = pd.DataFrame({"sequence": sequences, "stamp": stamps, "order": input_order})
    rows = rows.sort_values("order")
    times = rows.groupby("sequence")["stamp"]
    newest_first = times.transform("first") > times.transform("last")
    same_time = rows.groupby(["sequence", "stamp"])
    occurrence = same_time.cumcount().mask(newest_first, same_time.cumcount(ascending=False))
    return np.where(occurrence.sort_index().to_numpy() > 0, repeated, periods)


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
            "and files that Delta has rewritten, or "
            "whose commits have expired from its log, keep no order. Pass a DataFrame that is sorted by "
            "the time of each change, or remove the older rows."
        )


def _advice(calendar: Calendar, stamps: Array, unread_columns: tuple[str, ...]) -> str:
    """`stamps` are the times of one series' duplicated rows."""
    if _looks_like_clock_change(calendar, stamps):  # Summing those rows would be wrong.
        return (
            "That looks like the hour that repeats at a clock change. Name the zone, such as "
            "--timezone Europe/Berlin. If it is not, merge the rows with --duplicates mean."
        )
    for year in filter(YEAR.fullmatch, unread_columns if calendar.clock.kind == "integer" else ()):
        return f"If {year!r} and the time column together make the date, pass each as a --time-col."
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
