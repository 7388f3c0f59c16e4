"""Turn each series' rows into consecutive periods, and check the result before any model runs.

The input table has one row per series:

- `key`, the series' ids.
- `group`, `static_i` and `level_i`, each a list of the series' distinct values. The same names after
  `new_` hold the values that the future table has.
- `rows`, a list of structs with `time`, `value`, `known_i` and `past_i`, and optionally `stock`,
  `unit_value`, `order` (the position in the input) and `future` (the row came from the future table).
"""

import json
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.inference import infer_calendar
from flockcast.core import limits
from flockcast.core.arrays import Array, chunks, offsets_of
from flockcast.core.batch import Batch, hash_keys
from flockcast.core.keys import show_key
from flockcast.errors import InputError
from flockcast.input.columns import plain_header
from flockcast.input.covariates import Covariates
from flockcast.input.options import InputOptions
from flockcast.input.packed_columns import (
    KnownPeriods,
    describe_new_series,
    group_names,
    known_covariates,
    known_holidays,
    level_attributes,
    static_codes,
    with_known,
    with_stock,
    with_unit_values,
)
from flockcast.input.partial_periods import PartialPeriod, repair_partial
from flockcast.input.sorted_rows import (
    PackingError,
    Rows,
    merged_values,
    period_means,
    refuse_duplicates,
    refuse_unknown_last,
    series_name,
    sorted_rows,
)

_PERIODS_PER_BATCH = 1_000_000  # Bounds a task's memory, however many periods the gaps add.


@dataclass(frozen=True)
class Packer:
    """All that a task needs to know to pack its series."""

    calendar: Calendar
    horizon: int
    last_period: int
    """The last period of the whole input."""
    partial_periods: tuple[PartialPeriod, ...]
    covariates: Covariates
    options: InputOptions
    seed: int
    has_future: bool
    unread_columns: tuple[str, ...] = ()
    """The input's columns that no option names. A refusal of duplicates lists them."""
    unasked: int = 0
    """How many of the horizon's last steps are not written, and so need no future values."""

    def pack(self, table: pa.Table) -> Iterator[Batch]:
        """Yield the table's series in batches of bounded size, or raise a `PackingError`."""
        rows = sorted_rows(table, self.calendar, self.covariates, self.options)
        history = rows.history()
        row_offsets = np.searchsorted(history.owners, np.arange(len(table) + 1))
        starts, lengths = self._spans(history, row_offsets)
        self._refuse_too_long(table, starts, lengths, np.diff(row_offsets))
        table = describe_new_series(table, lengths == 0)
        for part in chunks(lengths + self.horizon, _PERIODS_PER_BATCH):
            yield self._batch(table[part], rows.of_series(part), starts[part], lengths[part])

    def _spans(self, history: Rows, row_offsets: Array) -> tuple[Array, Array]:
        """Return [n] each series' first period, and [n] its number of periods."""
        has_rows = np.flatnonzero(np.diff(row_offsets))
        # A series that only the future table has is empty, and begins where the input ends.
        starts, ends = np.full((2, len(row_offsets) - 1), self.last_period + 1)
        starts[has_rows] = history.periods[row_offsets[has_rows]]
        ends[has_rows] = history.periods[row_offsets[has_rows + 1] - 1] + 1
        if self.options.fill == "zero" or self.options.origin == "panel" or self.options.aggregate:
            ends = np.maximum(ends, self.last_period + 1)
        return starts, ends - starts

    def _refuse_too_long(
        self, table: pa.Table, starts: Array, lengths: Array, row_counts: Array
    ) -> None:
        mostly_gaps = lengths > limits.MAX_PERIODS_PER_ROW * row_counts
        too_sparse = mostly_gaps & (lengths > limits.SPARSE_LENGTH)
        for series in np.flatnonzero(too_sparse | (lengths > limits.MAX_SERIES_LENGTH))[:1]:
            start, length = starts[series], lengths[series]
            first, last = map(self.calendar.show, (start, start + length - 1))
            raise PackingError(
                f"Series {series_name(table, series)} has {row_counts[series]:,} rows but spans "
                f"{length:,} periods, from {first} to {last}, which is past the limit. Look "
                "for a mistyped date, drop old history, or pass a coarser --freq."
            )

    def _batch(self, table: pa.Table, rows: Rows, starts: Array, lengths: Array) -> Batch:
        keys, offsets, history = table["key"].to_numpy(), offsets_of(lengths), rows.history()
        # The place of each row's period among the batch's N values.
        cells = offsets[history.owners] + history.periods - starts[history.owners]
        if self.options.duplicates == "error":
            refuse_duplicates(table, history, cells, self.calendar, self.unread_columns)
        elif self.options.duplicates == "last":
            refuse_unknown_last(table, history, cells, self.calendar)
        values, row_counts = merged_values(history, cells, offsets[-1], self.options)
        no_columns = np.empty((len(keys), 0))
        batch = Batch(
            keys=keys,
            hashes=hash_keys(keys, self.seed),
            starts=starts,
            offsets=offsets,
            values=values,
            observed=np.isfinite(values),
            known=np.empty((len(values), 0)),
            future=np.empty((len(keys), 0, 0)),
            past=period_means(history.past, cells, len(values)),
            static=static_codes(table, self.covariates, self.options),
            groups=group_names(table),
            notes=np.full(len(keys), "", dtype=object),
            features=no_columns,
            actual=no_columns,
            attributes=level_attributes(table, self.options),
        )
        batch = self._note_merges(batch, history, cells, row_counts)
        for partial_period in self.partial_periods:
            batch = repair_partial(batch, partial_period, self.calendar, self.options)
        batch = _note_empty_ids(batch)
        if self.options.value_col:
            batch = with_unit_values(batch, history, self.options)
        if self.options.in_stock_col:
            batch = with_stock(batch, history, cells, self.calendar, self.options)
        if rows.known.shape[1] or self.options.holidays:
            batch = self._with_known(batch, rows)
        return batch

    def _note_merges(self, batch: Batch, rows: Rows, cells: Array, row_counts: Array) -> Batch:
        """Note where the values differ from the rows. `row_counts` is [N], each period's rows."""

        def per_series(marked: Array) -> Array:
            return np.bincount(rows.owners[marked], minlength=len(batch))

        merged = row_counts[cells] > 1
        absent = batch.reduce(np.add, row_counts == 0) * (self.options.fill == "zero")
        for text, counts in {
            f"duplicates: {{}} rows merged by {self.options.duplicates}": per_series(merged),
            "empty values: {} left out of a merge": per_series(merged & np.isnan(rows.values)),
            "infinite values: {} treated as missing": per_series(np.isinf(rows.values)),
            "absent periods: {} set to zero": absent,
        }.items():
            batch = batch.noted_counts(counts, text)
        return batch

    def _with_known(self, batch: Batch, rows: Rows) -> Batch:
        periods = KnownPeriods(batch, self.horizon, self.unasked)
        batch, known = known_covariates(batch, rows, periods, self.has_future)
        if self.options.holidays:
            codes, country_column = self.covariates.countries(self.options)
            batch, holidays = known_holidays(batch, periods, self.calendar, codes, country_column)
            known = np.hstack([known, holidays])
        return with_known(batch, periods, known)


def _note_empty_ids(batch: Batch) -> Batch:
    # Searching the text first spares most keys the parsing.
    has_empty_id = ["null" in key and None in json.loads(key) for key in batch.keys]
    return batch.noted_counts(np.array(has_empty_id), "empty id: a part of the id is empty")


MOST_TWINS = 500  # Groups of look-alike ids that get a note. They are collected on the driver.
_BLANKS = re.compile(r"\\(t|n|r|u0000)")  # Tabs, line ends and nulls, as JSON writes them.


def refuse_mostly_gaps(packer: Packer, stamps: Array, series: int, example: str) -> None:
    """Refuse a calendar that is too fine for the data.

    The caller has seen that most of the `series` lack half or more of their periods, `example` among them.
    """
    calendar, options = packer.calendar, packer.options
    periods = np.unique(calendar.periods(stamps))
    half_unused = 2 * len(periods) <= np.ptp(periods) + 2
    # A wide table's gaps may be empty cells before each launch, and --freq vouches for the calendar.
    unexplained = series > 1 and options.layout == "long" and not options.freq
    if not (half_unused or unexplained):
        return
    inferred = calendar.frequency
    with suppress(InputError):
        inferred = infer_calendar(stamps, calendar.clock).frequency
    if options.freq and inferred != calendar.frequency:
        raise InputError(
            f"With --freq {options.freq} the history is mostly gaps: the data is {inferred}. Leave out --freq."
        )
    raise InputError(
        f"Taken together the timestamps are {calendar.frequency}, but the history is mostly gaps: "
        f"{show_key(example)} lacks half or more of those periods. Pass --freq with the series' own "
        "frequency, or --fill zero if an "
        "absent period means no sales."
    )


def plain_keys(keys: Array) -> Array:
    """Return [n] hashes that are equal for ids that differ only in spaces, case or composed accents."""
    texts = (plain_header(_BLANKS.sub(" ", key.replace("\u200b", ""))) for key in keys)
    return hash_keys([text.replace(' "', '"').replace('" ', '"') for text in texts], 0)


def twin_notes(groups: Iterable[list[str]]) -> dict[str, str]:
    """Return a note for each key of each group of look-alikes."""
    notes: dict[str, str] = {}
    for keys in groups:
        first, second = map(show_key, sorted(keys)[:2])
        if unicodedata.normalize("NFC", first) == unicodedata.normalize("NFC", second):
            # The two would print alike, so their code points are spelled out.
            first, second = (
                name.encode("ascii", "backslashreplace").decode() for name in (first, second)
            )
        notes |= dict.fromkeys(keys, f"look-alike ids: {first} and {second} are separate series")
    return notes
