"""Many series in one buffer: the type that all kernels work on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import blake2b

import numpy as np

from flockcast.core.arrays import Array, offsets_of, ranges

HASH_RANGE = 2**53

BY_VALUE = ("values", "observed", "known", "past", "siblings", "with_events", "stock")
"""The fields of a batch that have a row per value. The others have one per series."""


def hash_keys(keys: Sequence[str] | Array, seed: int) -> Array:
    """Return [n] integers below `HASH_RANGE`. All samples and per-series seeds come from these."""
    salt = str(seed).encode()
    digests = b"".join(blake2b(key.encode(), digest_size=8, key=salt).digest() for key in keys)
    return (np.frombuffer(digests, "<u8") >> np.uint64(11)).astype(np.int64)


def add_notes(notes: Array, rows: Array, texts: Sequence[str]) -> None:
    """Add a line to some of the [n] `notes`, in place."""
    for row, text in zip(rows, texts, strict=True):
        notes[row] = f"{notes[row]}\n{text}" if notes[row] else text


@dataclass(frozen=True, eq=False)
class Batch:
    """`n` regular series with `N` values in all. Series `i` is `values[offsets[i]:offsets[i+1]]`."""

    keys: Array
    """[n] the ids, as a JSON array of text."""
    hashes: Array
    starts: Array
    """[n] the period number of the first value."""
    offsets: Array
    values: Array
    """[N] NaN where missing, until `prepare` fills them."""
    observed: Array
    """[N] false where the value was missing."""
    known: Array
    """[N, columns] known covariates over the history."""
    future: Array
    """[n, horizon, columns] the same covariates over the horizon."""
    past: Array
    """[N, columns] covariates that are known over the history only."""
    static: Array
    """[n, columns] numbers or category codes."""
    groups: Array
    """[n] the domain group, or empty text."""
    notes: Array
    """[n] text: one line of `kind: detail` per repair."""
    features: Array
    """[n, features] once prepared."""
    actual: Array
    """[n, horizon] values held out after the history, when there are any."""
    attributes: Array
    """[n] in a hierarchy, a JSON array: how many series a node sums, and its value in each column
    that a level names. Otherwise empty text."""
    siblings: Array = field(default_factory=lambda: np.empty((0, 0), np.float16))
    """[N, groupings] what each of the series' groups sold, over what is usual for it. Or empty."""
    with_events: Array = field(default_factory=lambda: np.empty((0, 0)))
    """[N, 2] where events were taken out of `values`: those values, and `observed`, before. Or empty."""
    outside: Array = field(default_factory=lambda: np.empty((0, 0)))
    """[n, horizon] the part of a total's `actual` from series that its history leaves out: those launched
    later, and those that had stopped selling. Or empty."""
    stock: Array = field(default_factory=lambda: np.empty((0, 0), np.float32))
    """[N, 1] the share of each period in which the item could be bought, as the input has it. Or empty."""
    actual_stock: Array = field(default_factory=lambda: np.empty((0, 0)))
    """[n, horizon] `in_stock` of the held-out values. Or empty."""
    worth: Array = field(default_factory=lambda: np.empty((0, 0)))
    """[n, 1] the value of one unit. Or empty."""
    families: Array = field(default_factory=lambda: np.empty((0, 0), object))
    """[n, 1] bytes: for a young series, its groups' signals since long before its launch. Or empty."""
    replaced: Array = field(default_factory=lambda: np.empty((0, 0), bool))
    """[n, 1] true where successors have taken over all of a series' sales. Or empty."""

    @classmethod
    def of(cls, series: Sequence[Sequence[float] | Array], seed: int = 0) -> "Batch":
        """Build a batch from bare series that end in the same period."""
        count = len(series)
        lengths = np.array([len(one) for one in series], dtype=np.int64)
        values = np.concatenate([np.empty(0), *series])
        keys = np.array([f'["{row}"]' for row in range(count)], dtype=object)
        text, nothing = np.full(count, "", dtype=object), np.empty((count, 0))
        return cls(
            keys=keys,
            hashes=hash_keys(keys, seed),
            starts=lengths.max(initial=0) - lengths,
            offsets=offsets_of(lengths),
            values=values,
            observed=np.isfinite(values),
            known=np.empty((len(values), 0)),
            future=np.empty((count, 0, 0)),
            past=np.empty((len(values), 0)),
            static=nothing,
            groups=text,
            notes=text,
            features=nothing,
            actual=nothing,
            attributes=text,
        )

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    @cached_property
    def owners(self) -> Array:
        """[N] the series that each value belongs to."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def ends(self) -> Array:
        """[n] the period number of the first forecast."""
        return self.starts + self.lengths

    @property
    def periods(self) -> Array:
        """[N] the period number of each value."""
        return ranges(self.starts, self.lengths)

    @property
    def in_stock(self) -> Array:
        """[N] the share of each period in stock. What sold was in stock, whatever the input says."""
        if not self.stock.shape[1]:
            return np.ones(len(self.values))
        shares = self.stock[:, 0].astype(float)
        return np.where((shares == 0) & self.observed & (self.values > 0), 1, shares)

    @property
    def unit_values(self) -> Array:
        return self.worth[:, 0] if self.worth.size else np.ones(len(self))

    @property
    def is_replaced(self) -> Array:
        return self.replaced[:, 0] if self.replaced.size else np.zeros(len(self), bool)

    @property
    def is_whole(self) -> Array:
        """[n] true where every observed value is a whole number."""
        return self.reduce(np.add, self.observed & (self.values != np.rint(self.values))) == 0

    @property
    def positions(self) -> Array:
        """[N] the place of each value in its series."""
        return ranges(np.zeros(len(self), np.int64), self.lengths)

    def leading(self, marked: Array) -> Array:
        """Return [n] how many of the marked [N] values each series begins with."""
        others = np.append(np.flatnonzero(~marked), len(marked))
        return (
            np.minimum(others[np.searchsorted(others, self.offsets[:-1])], self.offsets[1:])
            - self.offsets[:-1]
        )

    def trailing(self, marked: Array) -> Array:
        """Return [n] how many it ends with."""
        others = np.append(0, np.flatnonzero(~marked) + 1)
        return self.offsets[1:] - np.maximum(
            others[np.searchsorted(others, self.offsets[1:], "right") - 1], self.offsets[:-1]
        )

    def last_values(self, count: int, values: Array | None = None) -> Array:
        """Return [n, count] the last of [N] values, with NaN before a series' start."""
        places = self.offsets[1:, None] - np.arange(count, 0, -1)
        padded = np.append(self.values if values is None else values, np.nan)
        return padded[np.where(places >= self.offsets[:-1, None], places, -1)]

    @property
    def stocked_actual(self) -> Array:
        """[n, horizon] the held-out values of fully stocked periods: those that forecasts are judged by."""
        if not self.actual_stock.size:
            return self.actual
        return np.where(self.actual_stock < 1, np.nan, self.actual)

    def span(self, row: int | np.integer) -> slice:
        return slice(self.offsets[row], self.offsets[row + 1])

    def series(self, row: int) -> Array:
        return self.values[self.span(row)]

    def reduce(self, operation: np.ufunc, values: Array | None = None) -> Array:
        """Reduce [N] values within each series. An empty series gives 0."""
        values = self.values if values is None else values
        result = np.zeros(len(self))
        filled = self.lengths > 0
        result[filled] = operation.reduceat(values, self.offsets[:-1][filled], dtype=float)
        return result

    def mean(self, values: Array) -> Array:
        return self.reduce(np.add, values) / np.maximum(self.lengths, 1)

    def take(self, rows: Array) -> "Batch":
        """Select series by index or by mask."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if len(rows) == len(self) and (rows == np.arange(len(self))).all():
            return self
        return self._part(rows, np.zeros(len(rows), np.int64), self.lengths[rows])

    @cached_property
    def bare(self) -> "Batch":
        """Without covariates and siblings. It is far cheaper to select from."""
        nothing = np.empty((len(self.values), 0))
        return replace(
            self,
            known=nothing,
            future=np.empty((len(self), 0, 0)),
            past=nothing,
            siblings=nothing,
            with_events=nothing,
        )

    def tail(self, length: int | Array) -> "Batch":
        """Keep at most the last `length` values of each series."""
        kept = np.minimum(self.lengths, length)
        if (kept == self.lengths).all():
            return self
        return self._part(np.arange(len(self)), self.lengths - kept, kept)

    def cut(self, kept: Array, horizon: int) -> "Batch":
        """Keep the first `kept` values as history; the next ones become `actual` and `future`.

        A negative number says that the series starts so many periods into the horizon.
        """
        ahead, kept = kept[:, None] + np.arange(horizon), np.maximum(kept, 0)
        inside = (ahead >= 0) & (ahead < self.lengths[:, None])
        positions = (self.offsets[:-1, None] + ahead)[inside]
        actual = np.full(ahead.shape, np.nan)
        actual[inside] = np.where(self.observed[positions], self.values[positions], np.nan)
        future = self.future
        if self.known.shape[1]:
            future = self.known_at(np.arange(len(self))[:, None], ahead)
        head = self._part(np.arange(len(self)), np.zeros_like(kept), kept)
        stock = np.ones((len(self), horizon * self.stock.shape[1]))
        if stock.size:
            stock[inside] = self.in_stock[positions]
        return replace(
            head, actual=actual, future=future, outside=np.empty((0, 0)), actual_stock=stock
        )

    def until(self, end: int, horizon: int) -> "Batch":
        """Keep the periods before `end` as history."""
        return self.cut(np.minimum(end - self.starts, self.lengths), horizon)

    def hold_out(self, horizon: int, back: int = 0) -> "Batch":
        """Cut off the last horizon, `back` half horizons early. A short series gives up half."""
        held = np.minimum(horizon, self.lengths // 2)
        return self.cut(
            np.maximum(self.lengths - held - back * np.maximum(held // 2, 1), 0), horizon
        )

    def known_at(self, rows: Array, positions: Array) -> Array:
        """Return [..., columns] covariates at positions counted from each series' start."""
        rows, positions = np.broadcast_arrays(rows, np.maximum(positions, 0))
        beyond = positions - self.lengths[rows]
        if 2 * np.count_nonzero(past := beyond < 0) <= past.size:  # Copy the greater part first.
            result = self.future[rows, np.clip(beyond, 0, self.future.shape[1] - 1)]
            result[past] = self.known[self.offsets[rows[past]] + positions[past]]
        else:
            result = self.known.take((self.offsets[rows] + positions) * past, axis=0)
            result[~past] = self.future[
                rows[~past], np.minimum(beyond[~past], self.future.shape[1] - 1)
            ]
        return result

    def noted(self, rows: Array, texts: Sequence[str]) -> "Batch":
        if not len(rows):
            return self
        notes = self.notes.copy()
        add_notes(notes, rows, texts)
        return replace(self, notes=notes)

    def noted_counts(self, counts: Array, text: str) -> "Batch":
        """Note each of the [n] `counts` that is not 0, in the `{}` of `text`."""
        rows = np.flatnonzero(counts)
        return self.noted(rows, [text.format(int(count)) for count in counts[rows]])

    def _part(self, rows: Array, skipped: Array, lengths: Array) -> "Batch":
        places = ranges(self.offsets[rows] + skipped, lengths)
        arrays = {"starts": self.starts[rows] + skipped, "offsets": offsets_of(lengths)}
        for name in self.__dataclass_fields__.keys() - arrays.keys():
            array, chosen = getattr(self, name), places if name in BY_VALUE else rows
            is_absent = array.shape[1:] == (0,)
            arrays[name] = (
                np.empty((len(chosen), 0), array.dtype) if is_absent else array.take(chosen, axis=0)
            )
        return Batch(**arrays)


@dataclass(frozen=True)
class Timeline:
    offsets: Array
    owners: Array
    periods: Array
    steps: Array
    """[rows] 0 for the last value of the history, and from 1 over the horizon."""
    past: Array
    horizon: int

    @classmethod
    def of(cls, batch: Batch, horizon: int) -> "Timeline":
        spans = batch.lengths + horizon
        owners, periods = np.repeat(np.arange(len(batch)), spans), ranges(batch.starts, spans)
        steps = periods - batch.ends[owners] + 1
        return cls(offsets_of(spans), owners, periods, steps, steps <= 0, horizon)

    def joined(self, history: Array, future: Array | float) -> Array:
        """Return [rows] from [N] and [n, horizon] values."""
        values = np.empty(len(self.past), history.dtype)
        values[self.past], values[~self.past] = history, np.ravel(future)
        return values

    def ahead(self, values: Array) -> Array:
        """Return [n, horizon] of [rows] values."""
        return values[~self.past].reshape(-1, self.horizon)

    def shifted(self, values: Array, lag: int) -> Array:
        """Return the values of `lag` periods earlier, or 0 beyond either end."""
        inside = np.roll(self.owners, lag) == self.owners
        inside[slice(lag) if lag > 0 else slice(lag, None)] = False
        return np.where(inside, np.roll(values, lag), 0)
