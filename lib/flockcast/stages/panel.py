"""A stored table of packed series, and the ways that kernels run over it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from math import ceil
from operator import add

import numpy as np
import pyarrow as pa

from flockcast.core.arrays import Array, chunks
from flockcast.core.batch import HASH_RANGE, Batch
from flockcast.core.batch_table import SCHEMA, columns_for, from_table, to_table
from flockcast.core.frame import PICKLES, Change, Frame, gathered, pickled, unpickled
from flockcast.core.panel import Key, PanelSize, Result, concurrently, in_hash_order
from flockcast.storage.workspace import Workspace

_BUCKET_SERIES = 4_000
_BUCKET_VALUES = 1_000_000
_PIECE_BYTES = 8_000_000


@dataclass(frozen=True)
class StoredPanel:
    frame: Frame
    size: PanelSize
    workspace: Workspace
    share: float = 1.0
    name: str = ""
    notes: Mapping[str, str] = field(default_factory=dict)
    """By key, notes on a few series that only the whole panel shows."""
    has_new: bool = False
    """Some series have no history: only the future table has them."""
    unlaunched: int = 0
    """In a backtest, the series that begin after the cutoff. `size` leaves them out, or they would move the others."""
    longest: int = 0
    nodes: Array = field(default_factory=lambda: np.empty(0, int))
    """By level of the hierarchy, about how many nodes the series belong to."""
    shapes: Mapping[str, list[int]] = field(default_factory=dict)
    """Those of the batches' fields."""
    is_slow: bool = False
    """Its members take so long that the series are dealt out afresh for them, and not taken file by file."""

    def sample(self, share: float) -> "StoredPanel":
        """Return a share of the series. Its size is an estimate."""
        size = replace(
            self.size, series=ceil(self.size.series * share), values=ceil(self.size.values * share)
        )
        frame = self.frame.between("hash", 0, int(self.share * share * HASH_RANGE))
        return replace(self, frame=frame, size=size, share=self.share * share)

    def derive(
        self, name: str, change: Callable[[Batch], Batch], share: float = 1.0
    ) -> "StoredPanel":
        """A sample lies in a few files, so it is spread over many."""
        sample, name = self.sample(share), f"{self.name}{name}_"

        def changed(piece: pa.Table) -> Iterator[pa.Table]:
            return (to_table(change(batch)) for batch in _bounded(piece))

        def make() -> Frame:
            return (
                sample.frame.map(changed, SCHEMA)
                if share == 1
                else sample.by_bucket(changed, SCHEMA)
            )

        return replace(sample, frame=self.workspace.table(name.rstrip("_"), make), name=name)

    def by_bucket(self, function: Change, schema: pa.Schema, horizon: int = 0) -> Frame:
        """Shuffle the series into ranges of their hashes, and call `function` on each range."""
        return self.frame.by_group(
            "hash", self.buckets(horizon), function, schema, ceil(self.share * HASH_RANGE)
        )

    def earlier(
        self,
        name: str,
        cut: Callable[[Batch], Batch],
        change: Callable[[Batch], Batch],
        share: float,
    ) -> "StoredPanel":
        return self.derive(name, lambda batch: change(cut(batch)), share)

    def apply(
        self, function: Callable[[Batch], pa.Table], schema: pa.Schema, horizon: int = 0
    ) -> Frame:
        """Run `function` over batches of many series each."""
        notes = self.notes

        def over_piece(rows: pa.Table) -> Iterator[pa.Table]:
            for batch in _bounded(rows, horizon):
                noted = [row for row, key in enumerate(batch.keys) if key in notes] if notes else []
                yield function(
                    batch.noted(np.array(noted), [notes[batch.keys[row]] for row in noted])
                )

        if self.is_slow:
            return self.by_bucket(over_piece, schema, horizon)
        return self.frame.pipe(partial(gathered, size=_PIECE_BYTES), SCHEMA).map(over_piece, schema)

    def collect(self, function: Callable[[Batch], Result]) -> list[Result]:
        return unpickled(self.apply(lambda batch: pickled(function(batch)), PICKLES))

    def summarise(self, function: Callable[[Batch], Result]) -> Result | None:
        rows = self.frame.select(*columns_for("values", "static"))
        return rows.summarise(lambda piece: reduce(add, map(function, _bounded(piece))))

    def gather(
        self,
        keys: Sequence[Key],
        route: Callable[[Batch], Mapping[Key, Batch]],
        work: Callable[[Key, Batch], Result],
        is_small: bool = False,
    ) -> dict[Key, Result]:
        if not keys:
            return {}
        numbers = {key: number for number, key in enumerate(keys)}

        def send(piece: pa.Table) -> Iterator[pa.Table]:
            for batch in _bounded(piece):
                table_of = cache(to_table)  # Several keys may get the same series.
                for key, part in route(batch).items():
                    yield table_of(part).append_column(
                        "job", pa.array(np.full(len(part), numbers[key]))
                    )

        def receive(rows: pa.Table) -> pa.Table:
            key = keys[rows["job"][0].as_py()]
            batch = in_hash_order(rows)
            pa.default_memory_pool().release_unused()  # Arrow would keep the sorted copy's memory.
            return pickled((key, work(key, batch)))

        sent = self.frame.map(send, SCHEMA.append(pa.field("job", pa.int64())))
        if is_small and len(keys) == 1:
            return dict(unpickled(sent.at_once(receive, PICKLES)))
        return dict(unpickled(sent.by_group("job", len(keys), receive, PICKLES, len(keys))))

    def concurrently(self, calls: Iterable[Callable[[], Result]]) -> list[Result]:
        return concurrently(calls)

    def buckets(self, horizon: int = 0) -> int:
        """Enough to bound each one's memory, and to keep every core busy."""
        series, width = self.size.series, self.workspace.engine.cores
        needed = max(
            (self.size.values + 10 * horizon * series) / _BUCKET_VALUES,
            min(series / 100, 4 * width),
        )
        return max(min(width * ceil(needed / width), series), 1)


def _bounded(piece: pa.Table, horizon: int = 0) -> Iterator[Batch]:
    """What is forecast of a series takes about as much memory as ten values for each step."""
    sizes = np.maximum(piece["length"].to_numpy() + 10 * horizon, _BUCKET_VALUES // _BUCKET_SERIES)
    parts = -(-sizes.sum() // _BUCKET_VALUES)
    return (from_table(piece[part]) for part in chunks(sizes, -(-sizes.sum() // parts)))
