"""Turn each series' rows into consecutive periods.

The input has one row per series: `key`, `group` and `static_i` (each a list of the distinct
values), and `rows`, a list of structs with `time`, `value`, `known_i`, `past_i`, and optionally `stock`,
`order` (position in the input) and `future` (the row came from the future table). What the future
table says of a series is in `new_group` and `new_static_i`.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.grids import EvenGrid
from flockcast.calendars.holidays import HOLIDAY_COLUMNS, holiday_columns
from flockcast.calendars.period_bounds import PartialPeriod
from flockcast.calendars.units import HOUR
from flockcast.core import limits
from flockcast.core.arrays import Array, chunks, offsets_of, ranges
from flockcast.core.batch import Batch, hash_keys
from flockcast.core.keys import show_key
from flockcast.files.options import InputOptions
from flockcast.files.row_order import is_unordered
from flockcast.preparation.covariates import Covariates
from flockcast.preparation.partial_periods import repair_partial

_CHUNK_PERIODS = 1_000_000
_MOST_NAMED = 12


class PackingError(Exception):
    """A series cannot be packed. It travels to the driver as data, not as a failed task."""


@dataclass(frozen=True)
class Rows:
    """Long rows of several series, sorted by series and period."""

    owners: Array
    stamps: Array
    periods: Array
    values: Array
    known: Array
    past: Array
    stock: Array
    unit_values: Array
    unordered: Array
    future: Array

    def where(self, chosen: Array | slice) -> "Rows":
        return Rows(*(column[chosen] for column in vars(self).values()))


@dataclass(frozen=True)
class Packer:
    calendar: Calendar
    horizon: int
    last_period: int
    partial_periods: tuple[PartialPeriod, ...]
    covariates: Covariates
    options: InputOptions
    seed: int
    has_future: bool
    unread_columns: tuple[str, ...] = ()

    def pack(self, table: pa.Table) -> Iterator[Batch]:
        """Yield batches of bounded size, however many periods the gaps add."""
        rows = self._sorted_rows(table)
        past = rows.where(~rows.future) if rows.future.any() else rows
        edges = np.searchsorted(past.owners, np.arange(len(table) + 1))
        present = np.flatnonzero(np.diff(edges))
        # A series that only the future table has is empty, and begins where the input ends.
        starts, ends = np.full((2, len(table)), self.last_period + 1)
        starts[present] = past.periods[edges[present]]
        ends[present] = past.periods[edges[present + 1] - 1] + 1
        if self.options.fill == "zero" or self.options.origin == "panel" or self.options.aggregate:
            ends = np.maximum(ends, self.last_period + 1)
        lengths = ends - starts
        self._refuse_long(table, starts, lengths, np.diff(edges))
        table = _described(table, lengths == 0)
        for part in chunks(lengths + self.horizon, _CHUNK_PERIODS):
            own = rows.where(slice(*np.searchsorted(rows.owners, [part.start, part.stop])))
            own = replace(own, owners=own.owners - part.start)
            yield self._batch(table[part], own, starts[part], lengths[part])

    def _sorted_rows(self, table: pa.Table) -> Rows:
        structs = pc.list_flatten(table["rows"]).combine_chunks()
        fields = dict(zip([one.name for one in structs.type], structs.flatten(), strict=True))
        column = {name: field.to_numpy(zero_copy_only=False) for name, field in fields.items()}
        owners = np.repeat(np.arange(len(table)), pc.list_value_length(table["rows"]).to_numpy())
        stamps, known = column["time"], self.covariates.known
        future = column.get("future", np.zeros(len(stamps), bool))
        for row in np.flatnonzero(self.calendar.misplaced(stamps))[:1]:
            raise PackingError(
                f"Series {_name(table, owners[row])} has a row at "
                f"{self.calendar.clock.show(stamps[row])}{' in --future' if future[row] else ''}, "
                f"which is not a period of the calendar ({self.calendar.frequency}). Correct the "
                "date, or pass a --freq that covers it."
            )
        matrices = [one.columns(fields[f"known_{index}"]) for index, one in enumerate(known)]
        matrix = np.hstack([np.empty((len(stamps), 0)), *matrices])
        periods = self.calendar.periods(stamps)
        if self.calendar.clock.kind == "local":
            periods = _unfold(self.calendar, periods, stamps, 2 * owners + future, column["order"])
        past = [column[f"past_{at}"] for at in range(len(self.options.past_col))]
        rows = Rows(
            owners,
            stamps,
            periods,
            column["value"],
            matrix,
            np.column_stack([matrix[:, :0], *past]),
            column["stock"][:, None] if "stock" in column else matrix[:, :0],
            column["unit_value"][:, None] if "unit_value" in column else matrix[:, :0],
            is_unordered(column.get("order", np.zeros(len(stamps), np.int64))),
            future,
        )
        if ((np.diff(periods) > 0) | (np.diff(owners) > 0)).all():
            return rows
        order = np.lexsort((periods, owners))
        if ((np.diff(periods[order]) > 0) | (np.diff(owners) > 0)).all():
            return rows.where(order)
        # Ties are ordered by content, so that sums do not depend on the order of the input.
        ties = (*matrix.T, rows.values, *([column["order"]] if "order" in column else []))
        return rows.where(np.lexsort((*ties, stamps, periods, owners)))

    def _refuse_long(self, table: pa.Table, starts: Array, lengths: Array, rows: Array) -> None:
        sparse = (lengths > limits.SPARSE_LENGTH) & (lengths > limits.MAX_PERIODS_PER_ROW * rows)
        for at in np.flatnonzero(sparse | (lengths > limits.MAX_SERIES_LENGTH))[:1]:
            first, last = map(self.calendar.show, (starts[at], starts[at] + lengths[at] - 1))
            raise PackingError(
                f"Series {_name(table, at)} has {rows[at]:,} rows but spans "
                f"{lengths[at]:,} periods, from {first} to {last}, which is past the limit. Look "
                "for a mistyped date, drop old history, or pass a coarser --freq."
            )

    def _batch(self, table: pa.Table, rows: Rows, starts: Array, lengths: Array) -> Batch:
        keys, offsets = table["key"].to_numpy(), offsets_of(lengths)
        past = rows.where(~rows.future) if rows.future.any() else rows
        cells = offsets[past.owners] + past.periods - starts[past.owners]
        values, counts = self._merge(table, past, cells, offsets[-1])
        nothing = np.empty((len(keys), 0))
        batch = Batch(
            keys=keys,
            hashes=hash_keys(keys, self.seed),
            starts=starts,
            offsets=offsets,
            values=values,
            observed=np.isfinite(values),
            known=np.empty((len(values), 0)),
            future=np.empty((len(keys), 0, 0)),
            past=_period_means(past.past, cells, len(values)),
            static=self._static(table),
            groups=_constant(table, "group", "--group-col").fill_null("").to_numpy(),
            notes=np.full(len(keys), "", dtype=object),
            features=nothing,
            actual=nothing,
            attributes=self._attributes(table),
        )
        batch = self._note_repairs(batch, past, cells, counts)
        if self.options.value_col:
            batch = self._with_worth(batch, past)
        if self.options.in_stock_col:
            batch = self._with_stock(batch, past, cells)
        return (
            self._with_known(batch, rows) if rows.known.shape[1] or self.options.holidays else batch
        )

    def _merge(self, table: pa.Table, rows: Rows, cells: Array, size: int) -> tuple[Array, Array]:
        """Return each period's value and its number of rows."""
        counts = np.bincount(cells, minlength=size)
        if self.options.duplicates == "error" and counts.max(initial=0) > 1:
            row = np.flatnonzero(counts[cells] > 1)[0]
            raise PackingError(
                f"Series {_name(table, rows.owners[row])} has {counts[cells[row]]} rows for "
                f"{self.calendar.show(rows.periods[row])}. "
                + _duplicates_advice(
                    self.calendar, rows, counts[cells] > 1, row, self.unread_columns
                )
            )
        if self.options.layout != "long":  # An empty cell is how a wide table omits a period.
            counts = np.bincount(cells[~np.isnan(rows.values)], minlength=size)
        finite = np.isfinite(rows.values)
        if self.options.duplicates == "last" and rows.unordered.any():
            self._refuse_unordered(table, rows.where(finite), cells[finite])
        cells, given = cells[finite], rows.values[finite]
        used = np.bincount(cells, minlength=size)
        values = np.bincount(cells, given, size).astype(float)
        if self.options.duplicates == "mean":
            values /= np.maximum(used, 1)
        elif self.options.duplicates == "last":
            last = np.diff(cells, append=-1) != 0
            values[cells[last]] = given[last]
        values[(used == 0) & ((counts > 0) | (self.options.fill == "missing"))] = np.nan
        return values, counts

    def _refuse_unordered(self, table: pa.Table, rows: Rows, cells: Array) -> None:
        """The order matters only where the row that would win has a rival of the same time and another value."""
        winners = np.searchsorted(cells, cells, "right") - 1
        rivals = (rows.stamps == rows.stamps[winners]) & (rows.values != rows.values[winners])
        for row in np.flatnonzero(rivals & rows.unordered[winners])[:1]:
            raise PackingError(
                f"Series {_name(table, rows.owners[row])} has both {rows.values[row]:g} and "
                f"{rows.values[winners[row]]:g} for {self.calendar.show(rows.periods[row])}, and "
                "--duplicates last cannot tell which is later: a catalog table, an unsorted DataFrame "
                "and files that Delta has rewritten keep no order. Pass a DataFrame that is sorted by "
                "the time of each change, or remove the older rows."
            )

    def _note_repairs(self, batch: Batch, rows: Rows, cells: Array, counts: Array) -> Batch:
        def per_series(marked: Array) -> Array:
            return np.bincount(rows.owners[marked], minlength=len(batch))

        shared = counts[cells] > 1
        absent = batch.reduce(np.add, counts == 0) * (self.options.fill == "zero")
        for text, numbers in {
            f"duplicates: {{}} rows merged by {self.options.duplicates}": per_series(shared),
            "empty values: {} left out of a merge": per_series(shared & np.isnan(rows.values)),
            "infinite values: {} treated as missing": per_series(np.isinf(rows.values)),
            "absent periods: {} set to zero": absent,
        }.items():
            batch = batch.noted_counts(numbers, text)
        for edge in self.partial_periods:
            batch = repair_partial(batch, edge, self.calendar, self.options)
        empty = [
            row for row, key in enumerate(batch.keys) if "null" in key and None in json.loads(key)
        ]
        return batch.noted(np.array(empty), ["empty id: a part of the id is empty"] * len(empty))

    def _with_worth(self, batch: Batch, rows: Rows) -> Batch:
        """A unit is worth its series' latest value above 0: exports often have a price of 0 where nothing sold."""
        for row in np.flatnonzero(rows.unit_values < 0)[:1]:
            raise PackingError(
                f"Column {self.options.value_col!r} of --value-col holds {rows.unit_values[row, 0]:g} for series "
                f"{show_key(batch.keys[rows.owners[row]])}. It takes the worth of one unit, which is 0 or more."
            )
        given = np.flatnonzero((rows.unit_values > 0) & np.isfinite(rows.unit_values))
        latest = given[np.diff(rows.owners[given], append=-1) != 0]
        worth = np.zeros((len(batch), 1))
        worth[rows.owners[latest]] = rows.unit_values[latest]
        noted = batch.noted_counts(
            worth[:, 0] == 0, "no unit value: it counts as 0 in whatever goes by value"
        )
        return replace(noted, worth=worth)

    def _with_stock(self, batch: Batch, rows: Rows, cells: Array) -> Batch:
        """A period that says nothing of its stock had it."""
        for row in np.flatnonzero((rows.stock < 0) | (rows.stock > 1))[:1]:
            raise PackingError(
                f"Column {self.options.in_stock_col!r} of --in-stock-col holds {rows.stock[row, 0]:g} for "
                f"series {show_key(batch.keys[rows.owners[row]])} at {self.calendar.show(rows.periods[row])}. "
                "It takes the share of the period in stock, from 0 to 1, or yes and no. Divide hours or "
                "percentages, and turn units on hand into 0 or 1."
            )
        counted = (np.diff(cells, append=-1) != 0) | (self.options.duplicates != "last")
        shares = _period_means(rows.stock[counted], cells[counted], len(batch.values))
        empty = np.isnan(shares[cells, 0]) & (np.diff(cells, append=-1) != 0)
        counts = np.bincount(rows.owners[empty], minlength=len(batch))
        batch = batch.noted_counts(counts, "stock not given: {} periods taken as in stock")
        return replace(batch, stock=np.nan_to_num(shares, nan=1).astype(np.float32))

    def _static(self, table: pa.Table) -> Array:
        columns = [
            one.codes(_constant(table, f"static_{index}", f"--static-col {one.name!r}"))
            for index, one in enumerate(self.covariates.static)
        ]
        columns += [np.zeros(len(table))] * bool(self.options.aggregate)
        return np.column_stack([np.empty((len(table), 0)), *columns])

    def _attributes(self, table: pa.Table) -> Array:
        options = self.options
        if not options.aggregate:
            return np.full(len(table), "", dtype=object)
        ids = json.loads(f"[{','.join(table['key'].to_pylist())}]")
        columns = [
            [one[options.id_col.index(name)] for one in ids]
            if name in options.id_col
            else _constant(table, f"level_{at}", f"Column {name!r} of --aggregate").to_pylist()
            for at, name in enumerate(options.level_columns)
        ]
        return np.array(
            [json.dumps(row) for row in zip([1] * len(table), *columns, strict=True)], object
        )

    def _with_known(self, batch: Batch, rows: Rows) -> Batch:
        """Average covariates per period, and carry the last value into periods that have none."""
        spans = batch.lengths + self.horizon
        offsets, owners = offsets_of(spans), np.repeat(np.arange(len(batch)), spans)
        positions = rows.periods - batch.starts[rows.owners]
        ahead = positions >= batch.lengths[rows.owners]
        used = (ahead == rows.future) & (positions < spans[rows.owners])
        cells = (offsets[rows.owners] + positions)[used]
        given = _period_means(rows.known[used], cells, offsets[-1])
        lacking = np.isnan(given.sum(axis=1))
        known = _carried(given, lacking, offsets, owners)
        future = np.arange(offsets[-1]) - offsets[owners] >= batch.lengths[owners]
        has_row = np.bincount(cells, minlength=offsets[-1]) > 0
        for text, marked in {
            "covariates missing: {} periods took the last known value": lacking & has_row & ~future,
            "future covariates missing: {} periods took the last known value": (
                lacking & future & self.has_future
            ),
        }.items():
            batch = batch.noted_counts(np.bincount(owners[marked], minlength=len(batch)), text)
        if self.options.holidays:
            periods = ranges(batch.starts, spans)
            codes, column = self.covariates.countries(self.options)
            countries = np.zeros(len(batch)) if column is None else batch.static[:, column]
            counts = np.zeros((len(periods), HOLIDAY_COLUMNS))
            for at in np.unique(countries[np.isfinite(countries)]).astype(int):
                own = countries[owners] == at
                counts[own] = holiday_columns(codes[at], self.calendar, periods[own])
            known, unknown = np.hstack([known, counts]), np.flatnonzero(np.isnan(countries))
            batch = batch.noted(
                unknown,
                ["no holidays: its country is empty, or new since the training"] * len(unknown),
            )
        ahead_shape = (len(batch), self.horizon, known.shape[1])
        return replace(batch, known=known[~future], future=known[future].reshape(ahead_shape))


def _described(table: pa.Table, new: Array) -> pa.Table:
    """Give the new series the static values that the future table has for them."""
    for name in (one for one in table.column_names if one.startswith("new_") and new.any()):
        at = table.column_names.index(name.removeprefix("new_"))
        both = pa.concat_arrays(
            [table[at].combine_chunks(), table[name].cast(table[at].type).combine_chunks()]
        )
        table = table.set_column(
            at, table.field(at), both.take(np.arange(len(new)) + len(new) * new)
        )
    return table


def _period_means(values: Array, cells: Array, size: int) -> Array:
    """Return [size, columns], NaN where a period has no finite value."""
    means = np.full((size, values.shape[1]), np.nan)
    if (np.diff(cells) > 0).all():
        means[cells] = values
        means[np.isinf(means)] = np.nan
        return means
    for at, column in enumerate(values.T):
        finite = np.isfinite(column)
        counts = np.bincount(cells[finite], minlength=size)
        means[:, at] = np.bincount(cells[finite], column[finite], size) / np.where(
            counts, counts, np.nan
        )
    return means


def _carried(values: Array, lacking: Array, offsets: Array, owners: Array) -> Array:
    """Fill each NaN with its series' last value before, or else with its first after."""
    places = np.arange(len(values))
    for column in values.T if lacking.any() else ():
        if (given := ~np.isnan(column)).all():
            continue
        before = np.maximum.accumulate(np.where(given, places, -1))
        after = np.minimum.accumulate(np.where(given, places, len(values))[::-1])[::-1]
        later = np.where(after < offsets[owners + 1], after, places)
        column[:] = column[np.where(before >= offsets[owners], before, later)]
    return values


def _name(table: pa.Table, row: int) -> str:
    return show_key(table["key"][int(row)].as_py())


def _constant(table: pa.Table, column: str, option: str) -> pa.ChunkedArray:
    """Return the one value that each series has in a column of distinct values."""
    if column not in table.column_names:
        return pa.chunked_array([pa.nulls(len(table), pa.string())])
    values = pc.list_flatten(table[column])
    pairs = pa.table({"row": pc.list_parent_indices(table[column]), "value": values}).drop_null()
    found: list[list[str]] = [[] for _ in range(len(table))]
    for pair in (
        pairs.group_by(["row", "value"], use_threads=False)
        .aggregate([])
        .sort_by("value")
        .to_pylist()
    ):
        found[pair["row"]].append(pair["value"])
    for row, values in enumerate(found):
        if len(values) > 1:
            raise PackingError(
                f"{option} changes within series {_name(table, row)}: it has {values[0]!r} and "
                f"{values[1]!r}. Make it constant, or make it a part of the id with --id-col. A covariate "
                "that changes is a --known-col."
            )
    return pa.chunked_array([[values[0] if values else None for values in found]], pa.string())


def _unfold(
    calendar: Calendar, periods: Array, stamps: Array, series: Array, order: Array
) -> Array:
    """Move the second row of each repeated local hour to its own period."""
    codes, distinct = pd.factorize(stamps)
    later = calendar.grid.periods(calendar.clock.instants(distinct, repeat=True))[codes]
    if (later == periods).all():
        return periods
    rows = pd.DataFrame({"series": series, "stamp": stamps, "order": order}).sort_values("order")
    ends = rows.groupby("series")["stamp"]
    newest_first = ends.transform("first") > ends.transform("last")
    twins = rows.groupby(["series", "stamp"])
    place = twins.cumcount().mask(newest_first, twins.cumcount(ascending=False))
    return np.where(place.sort_index().to_numpy() > 0, later, periods)


def _duplicates_advice(
    calendar: Calendar, rows: Rows, shared: Array, row: int, unread: tuple[str, ...]
) -> str:
    """If only small hours of the autumn repeat, summing them would be wrong."""
    own = pd.DatetimeIndex(rows.stamps[shared & (rows.owners == rows.owners[row])].astype("M8[us]"))
    hourly = isinstance(calendar.grid, EvenGrid) and calendar.grid.step <= HOUR
    night = (
        own.month.isin([3, 4, 9, 10, 11]) & (own.dayofweek >= 5) & own.hour.isin([23, 0, 1, 2, 3])
    )
    if calendar.clock.kind == "naive" and hourly and night.all():
        return (
            "That looks like the hour that repeats at a clock change. Name the zone, such as "
            "--timezone Europe/Berlin. If it is not, merge the rows with --duplicates mean."
        )
    return (
        "If they are parts of one figure, as order lines are, pass --duplicates sum. If they are "
        "copies or corrections, pass mean or last. If they are different series, add the column "
        "that tells them apart with --id-col."
    ) + (
        " If they are hours of one day, name their column with --hour-col. No option names the "
        f"columns {', '.join(map(repr, unread[:_MOST_NAMED]))}."
    ) * bool(unread)
