"""Pack the value of a unit (`--value-col`) and the share of each period in stock (`--in-stock-col`)."""

from dataclasses import replace

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.keys import show_key
from flockcast.files.options import InputOptions
from flockcast.preparation.sorted_rows import PackingError, Rows, is_last_of_run, period_means


def with_unit_values(batch: Batch, rows: Rows, options: InputOptions) -> Batch:
    """Take each series' latest unit value above 0: exports often have a price of 0 where nothing sold."""
    for row in np.flatnonzero(rows.unit_values < 0)[:1]:
        raise PackingError(
            f"Column {options.value_col!r} of --value-col holds {rows.unit_values[row, 0]:g} for series "
            f"{show_key(batch.keys[rows.owners[row]])}. It takes the worth of one unit, which is 0 or more."
        )
    given = np.flatnonzero((rows.unit_values > 0) & np.isfinite(rows.unit_values))
    latest = given[is_last_of_run(rows.owners[given])]
    worth = np.zeros((len(batch), 1))
    worth[rows.owners[latest]] = rows.unit_values[latest]
    note = "no unit value: it counts as 0 in whatever goes by value"
    return replace(batch.noted_counts(worth[:, 0] == 0, note), worth=worth)


def with_stock(
    batch: Batch, rows: Rows, cells: Array, calendar: Calendar, options: InputOptions
) -> Batch:
    """Set `Batch.stock`. A period whose stock is not given is taken to be in stock.

    `cells` is [rows]: the place of each row's period among the batch's N values.
    """
    for row in np.flatnonzero((rows.stock < 0) | (rows.stock > 1))[:1]:
        raise PackingError(
            f"Column {options.in_stock_col!r} of --in-stock-col holds {rows.stock[row, 0]:g} for "
            f"series {show_key(batch.keys[rows.owners[row]])} at {calendar.show(rows.periods[row])}. "
            "It takes the share of the period in stock, from 0 to 1, or yes and no. Divide hours or "
            "percentages, and turn units on hand into 0 or 1."
        )
    last_of_period = is_last_of_run(cells)
    counted = last_of_period | (options.duplicates != "last")
    shares = period_means(rows.stock[counted], cells[counted], len(batch.values))
    not_given = np.isnan(shares[cells, 0]) & last_of_period
    counts = np.bincount(rows.owners[not_given], minlength=len(batch))
    batch = batch.noted_counts(counts, "stock not given: {} periods taken as in stock")
    return replace(batch, stock=np.nan_to_num(shares, nan=1).astype(np.float32))
