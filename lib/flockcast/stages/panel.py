"""A stored table of packed series, and the ways that kernels run over it."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import reduce
from math import ceil
from operator import add

import numpy as np
import pyarrow as pa

from flockcast.core.arrays import chunks
from flockcast.core.batch import HASH_RANGE, Batch
from flockcast.core.batch_table import SCHEMA, columns_for, from_table, to_table
from flockcast.core.frame import Frame
from flockcast.core.panel import Key, PanelSize, Result, in_hash_order
from flockcast.storage.workspace import Workspace

_BUCKET_SERIES = 4_000
_BUCKET_VALUES = 1_000_000
_PICKLES = pa.schema({"job": pa.int64(), "result": pa.binary()})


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

    def sample(self, share: float) -> "StoredPanel":
        """Return a share of the series. Its size is an estimate."""
        size = PanelSize(ceil(self.size.series * share), ceil(self.size.values * share))
        frame = self.frame.between("hash", 0, int(self.share * share * HASH_RANGE))
        return replace(self, frame=frame, size=size, share=self.share * share)

    def derive(
        self, name: str, change: Callable[[Batch], Batch], share: float = 1.0
    ) -> "StoredPanel":
        sample, name = self.sample(share), f"{self.name}{name}_"

        def changed(piece: pa.Table) -> Iterator[pa.Table]:
            return (to_table(change(batch)) for batch in _bounded(piece))

        frame = self.workspace.table(
            name.rstrip("_"),
            lambda: sample.frame.spread("hash", sample._buckets()).map(changed, SCHEMA),
        )
        (found,) = (
            frame.aggregate([], series=("count", "length"), values=("sum", "length"))
            .collect()
            .to_pylist()
        )
        return replace(
            sample, frame=frame, size=PanelSize(found["series"], found["values"] or 0), name=name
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
        """Run `function` over buckets of many series each."""
        notes = self.notes

        def over_bucket(rows: pa.Table) -> Iterator[pa.Table]:
            for batch in _bounded(rows, 2 * _BUCKET_VALUES):
                noted = [row for row, key in enumerate(batch.keys) if key in notes] if notes else []
                yield function(
                    batch.noted(np.array(noted), [notes[batch.keys[row]] for row in noted])
                )

        return self.frame.by_group("hash", self._buckets(horizon), over_bucket, schema)

    def collect(self, function: Callable[[Batch], Result]) -> list[Result]:
        pickled = self.apply(lambda batch: _pickled(0, function(batch)), _PICKLES)
        return [pickle.loads(one) for one in pickled.collect()["result"].to_pylist()]

    def summarise(self, function: Callable[[Batch], Result]) -> Result | None:
        rows = self.frame.select(*columns_for("values", "static"))
        return rows.summarise(lambda piece: reduce(add, map(function, _bounded(piece))))

    def gather(
        self,
        keys: Sequence[Key],
        route: Callable[[Batch], Mapping[Key, Batch]],
        work: Callable[[Key, Batch], Result],
    ) -> dict[Key, Result]:
        if not keys:
            return {}
        numbers = {key: number for number, key in enumerate(keys)}

        def send(piece: pa.Table) -> Iterator[pa.Table]:
            for batch in _bounded(piece):
                for key, part in route(batch).items():
                    yield to_table(part).append_column(
                        "job", pa.array(np.full(len(part), numbers[key]))
                    )

        def receive(rows: pa.Table) -> pa.Table:
            number = rows["job"][0].as_py()
            return _pickled(number, work(keys[number], in_hash_order(rows)))

        sent = self.frame.map(send, SCHEMA.append(pa.field("job", pa.int64())))
        results = sent.by_group("job", len(keys), receive, _PICKLES).collect().to_pylist()
        return {keys[row["job"]]: pickle.loads(row["result"]) for row in results}

    def concurrently(self, calls: Iterable[Callable[[], Result]]) -> list[Result]:
        with ThreadPoolExecutor(4) as threads:
            return list(threads.map(lambda call: call(), calls))

    def _buckets(self, horizon: int = 0) -> int:
        """Enough to bound each one's memory, and to keep every core busy."""
        series, width = self.size.series, self.workspace.engine.cores
        values = self.size.values + 10 * horizon * series
        needed = max(series / _BUCKET_SERIES, values / _BUCKET_VALUES, min(series / 100, 2 * width))
        return max(min(width * ceil(needed / width), series), 1)


def _bounded(piece: pa.Table, values: int = _BUCKET_VALUES) -> Iterator[Batch]:
    return (from_table(piece[part]) for part in chunks(piece["length"].to_numpy(), values))


def _pickled(job: int, result: object) -> pa.Table:
    return pa.table([[job], [pickle.dumps(result)]], schema=_PICKLES)
