"""Pack the columns beside the target: known ones, static ones, the stock and a unit's value."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.holidays import HOLIDAY_COLUMNS, holiday_columns
from flockcast.core.arrays import Array, offsets_of, ranges
from flockcast.core.batch import Batch
from flockcast.core.keys import show_key
from flockcast.input.covariates import Covariates
from flockcast.input.options import InputOptions
from flockcast.input.sorted_rows import (
    PackingError,
    Rows,
    is_last_of_run,
    period_means,
    series_name,
)


class KnownPeriods:
    """The M periods that a batch's known covariates cover: each series' history, then its horizon."""

    def __init__(self, batch: Batch, horizon: int, unasked: int = 0) -> None:
        self.horizon = horizon
        self.lengths = batch.lengths + horizon
        self.offsets = offsets_of(self.lengths)
        self.owners = np.repeat(np.arange(len(batch)), self.lengths)
        positions = np.arange(len(self)) - self.offsets[self.owners]
        self.is_future = positions >= batch.lengths[self.owners]
        self.is_asked = self.is_future & (positions < (self.lengths - unasked)[self.owners])

    def __len__(self) -> int:
        return len(self.owners)


def known_covariates(
    batch: Batch, rows: Rows, periods: KnownPeriods, has_future: bool
) -> tuple[Batch, Array]:
    """Return the batch with notes on missing covariates, and [M, columns] the covariates.

    A period takes the mean of its rows, or else the last known value.
    """
    positions = rows.periods - batch.starts[rows.owners]
    after_history = positions >= batch.lengths[rows.owners]
    # The input speaks for the history alone, and the future table for the horizon alone.
    used = (after_history == rows.future) & (positions < periods.lengths[rows.owners])
    cells = (periods.offsets[rows.owners] + positions)[used]
    known = period_means(rows.known[used], cells, len(periods))
    missing = np.isnan(known.sum(axis=1))
    if not missing.any():
        return batch, known
    _carry_into_gaps(known, periods)
    has_row = np.bincount(cells, minlength=len(periods)) > 0
    for text, marked in {
        "covariates missing: {} periods took the last known value": (
            missing & has_row & ~periods.is_future
        ),
        "future covariates missing: {} periods took the last known value": (
            missing & periods.is_asked & has_future
        ),
    }.items():
        batch = batch.noted_counts(np.bincount(periods.owners[marked], minlength=len(batch)), text)
    return batch, known


def known_holidays(
    batch: Batch,
    periods: KnownPeriods,
    calendar: Calendar,
    codes: tuple[str, ...],
    country_column: int | None,
) -> tuple[Batch, Array]:
    """Return the batch with notes on series without a country, and [M, HOLIDAY_COLUMNS] the holidays.

    The static column `country_column` holds each series' place in `codes`. Without it there is one code.
    """
    countries = np.zeros(len(batch)) if country_column is None else batch.static[:, country_column]
    numbers = ranges(batch.starts, periods.lengths)
    holidays = np.zeros((len(periods), HOLIDAY_COLUMNS))
    for country in np.unique(countries[np.isfinite(countries)]).astype(int):
        in_country = countries[periods.owners] == country
        holidays[in_country] = holiday_columns(codes[country], calendar, numbers[in_country])
    note = "no holidays: its country is empty, or new since the training"
    return batch.noted_counts(np.isnan(countries), note), holidays


def with_known(batch: Batch, periods: KnownPeriods, known: Array) -> Batch:
    """Split [M, columns] covariates into the batch's `known` and `future`."""
    future = known[periods.is_future].reshape(len(batch), periods.horizon, known.shape[1])
    return replace(batch, known=known[~periods.is_future], future=future)


def _carry_into_gaps(known: Array, periods: KnownPeriods) -> None:
    """Fill each NaN in place with its series' last value before, or else with its first after."""
    places, offsets, owners = np.arange(len(known)), periods.offsets, periods.owners
    for column in known.T:
        if (given := ~np.isnan(column)).all():
            continue
        before = np.maximum.accumulate(np.where(given, places, -1))
        after = np.minimum.accumulate(np.where(given, places, len(known))[::-1])[::-1]
        after = np.where(after < offsets[owners + 1], after, places)
        column[:] = column[np.where(before >= offsets[owners], before, after)]


def describe_new_series(table: pa.Table, is_new: Array) -> pa.Table:
    """Give the series marked in [n] `is_new` the static values that the future table has for them."""
    if not is_new.any():
        return table
    chosen = np.arange(len(table)) + len(table) * is_new
    for name in [name for name in table.column_names if name.startswith("new_")]:
        index = table.column_names.index(name.removeprefix("new_"))
        from_input = table[index].combine_chunks()
        from_future = table[name].cast(from_input.type).combine_chunks()
        column = pa.concat_arrays([from_input, from_future]).take(chosen)
        table = table.set_column(index, table.field(index), column)
    return table


def static_codes(table: pa.Table, covariates: Covariates, options: InputOptions) -> Array:
    """Return [n, columns] `Batch.static`. In a hierarchy a last column holds the level, 0 for series."""
    columns = [
        covariate.codes(_only_values(table, f"static_{index}", f"--static-col {covariate.name!r}"))
        for index, covariate in enumerate(covariates.static)
    ]
    if options.aggregate:
        columns.append(np.zeros(len(table)))
    return np.column_stack([np.empty((len(table), 0)), *columns])


def group_names(table: pa.Table) -> Array:
    """Return [n] `Batch.groups`."""
    return np.asarray(_only_values(table, "group", "--group-col").fill_null("").to_numpy())


def level_attributes(table: pa.Table, options: InputOptions) -> Array:
    """Return [n] `Batch.attributes`: a count of 1, and the series' value in each column of a level."""
    if not options.aggregate:
        return np.full(len(table), "", dtype=object)
    ids = json.loads(f"[{','.join(table['key'].to_pylist())}]")
    columns = [
        [series_ids[options.id_col.index(name)] for series_ids in ids]
        if name in options.id_col
        else _only_values(table, f"level_{index}", f"Column {name!r} of --aggregate").to_pylist()
        for index, name in enumerate(options.level_columns)
    ]
    rows = zip([1] * len(table), *columns, strict=True)
    return np.array([json.dumps(row) for row in rows], object)


def _only_values(table: pa.Table, column: str, option: str) -> pa.ChunkedArray:
    """Return each series' value in a column of lists, or null. Refuse a series that has several."""
    if column not in table.column_names:
        return pa.chunked_array([pa.nulls(len(table), pa.string())])
    by_series = _distinct_values(table[column])
    for series, values in enumerate(by_series):
        if len(values) > 1:
            raise PackingError(
                f"{option} changes within series {series_name(table, series)}: it has {values[0]!r} and "
                f"{values[1]!r}. Make it constant, or make it a part of the id with --id-col. A covariate "
                "that changes is a --known-col."
            )
    return pa.chunked_array([[values[0] if values else None for values in by_series]], pa.string())


def _distinct_values(lists: pa.ChunkedArray) -> list[list[str]]:
    """Return each list's distinct values in order, without nulls."""
    pairs = pa.table({"row": pc.list_parent_indices(lists), "value": pc.list_flatten(lists)})
    distinct = pairs.drop_null().group_by(["row", "value"], use_threads=False).aggregate([])
    by_row: list[list[str]] = [[] for _ in range(len(lists))]
    for pair in distinct.sort_by("value").to_pylist():
        by_row[pair["row"]].append(pair["value"])
    return by_row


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
