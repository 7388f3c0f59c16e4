"""A table of any size, and the few operations that the stages need. Each engine implements it."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import chain, groupby, pairwise
from operator import add, itemgetter
from typing import Any, Literal, TypeVar
from uuid import uuid4

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from flockcast.core.batch import HASH_RANGE
from flockcast.core.keys import ids_of, keys_of

Change = Callable[[pa.Table], pa.Table | Iterable[pa.Table]]
Pipe = Callable[[Iterator[pa.Table]], Iterator[pa.Table]]
Measure = tuple[
    Literal["count", "nulls", "distinct", "sum", "min", "max", "mean", "median", "list"], str
]
"""What to compute, and of which column. `count` and `list` include nulls; the others skip them."""


PICKLES = pa.schema({"pickle": pa.binary()})
Summary = TypeVar("Summary")


class Frame(ABC):
    """Operations are lazy. Functions run in parallel, on pieces of bounded size, and must pickle."""

    schema: pa.Schema

    @abstractmethod
    def select(self, *names: str) -> "Frame": ...

    @abstractmethod
    def pipe(self, function: Pipe, schema: pa.Schema) -> "Frame":
        """Pass the pieces of each task through `function`."""

    @abstractmethod
    def between(self, column: str, first: int, end: int = 2**62) -> "Frame":
        """Keep the rows whose whole number is at least `first`, and below `end`."""

    @abstractmethod
    def union(self, *others: "Frame") -> "Frame": ...

    @abstractmethod
    def spread(self, column: str, step: int, ranges: int) -> "Frame":
        """Bring the rows together whose whole number lies in one range of `step`. A task gets a few ranges in turn."""

    @abstractmethod
    def merged(self, tasks: int) -> "Frame":
        """Run in at most so many tasks, without a shuffle."""

    @abstractmethod
    def join(
        self, other: "Frame", keys: Sequence[str], how: Literal["inner", "left"] = "inner"
    ) -> "Frame":
        """Return this frame's columns, and then the other's without the keys."""

    @abstractmethod
    def aggregate(self, keys: Sequence[str], **measures: Measure) -> "Frame":
        """Return a row per group. Lists of one group are in one order, and a median is a value."""

    @abstractmethod
    def collect(self) -> pa.Table:
        """The caller keeps the result bounded."""

    @abstractmethod
    def pieces(self) -> Iterator[pa.Table]:
        """Stream the rows through the driver."""

    def map(self, function: Change, schema: pa.Schema) -> "Frame":
        return self.pipe(partial(mapped, function), schema)

    def by_group(
        self, column: str, groups: int, function: Change, schema: pa.Schema, end: int = HASH_RANGE
    ) -> "Frame":
        """Cut the numbers below `end` into equal ranges, and call `function` with all the rows of each."""
        step = range_step(groups, end)
        return (
            self.spread(column, step, groups)
            .pipe(partial(_grouped, column, step), self.schema)
            .map(function, schema)
        )

    def at_once(self, function: Change, schema: pa.Schema) -> "Frame":
        """Call `function` on all rows in one task, without a shuffle."""
        return self.merged(1).pipe(partial(gathered, size=2**62), self.schema).map(function, schema)

    def summarise(
        self,
        function: Callable[[pa.Table], Summary],
        join: Callable[[Summary, Summary], Summary] = add,
    ) -> Summary | None:
        """Return the joined summaries of all pieces, or None without rows. Each task sends one, without a shuffle."""

        def of_task(pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
            summaries = map(function, filter(len, pieces))
            for first in summaries:
                yield pickled(reduce(join, summaries, first))

        summaries = unpickled(self.pipe(of_task, PICKLES))
        return reduce(join, summaries) if summaries else None

    def rename(self, *names: str) -> "Frame":
        schema = pa.schema(zip(names, self.schema.types, strict=True))
        return self.map(lambda piece: piece.rename_columns(list(names)), schema)

    def with_constants(self, at: int | None = None, **values: pa.Scalar) -> "Frame":
        """Add columns of one value each, before the column `at` or at the end."""
        fields, at = list(self.schema), len(self.schema) if at is None else at
        schema = pa.schema(
            [*fields[:at], *((name, one.type) for name, one in values.items()), *fields[at:]]
        )

        def add(rows: pa.Table) -> pa.Table:
            added = [pa.repeat(one, len(rows)) for one in values.values()]
            return pa.table([*rows.columns[:at], *added, *rows.columns[at:]], schema=schema)

        return self.map(add, schema)

    def with_key(self, count: int) -> "Frame":
        """Replace the first `count` columns, which are the ids, by `key`."""
        schema = pa.schema([("key", pa.string()), *list(self.schema)[count:]])

        def keyed(piece: pa.Table) -> pa.Table:
            keys = keys_of(piece.select(range(count))).dictionary_decode()
            return pa.table([keys, *piece.columns[count:]], schema=schema)

        return self.map(keyed, schema)

    def with_ids(self, ids: pa.Schema) -> "Frame":
        """Replace the first column, which is the key, by the user's id columns."""
        schema = pa.schema([*ids, *list(self.schema)[1:]])
        return self.map(
            lambda piece: pa.table(
                [*ids_of(piece.column(0), ids.types), *piece.columns[1:]], schema=schema
            ),
            schema,
        )

    def write(self, files: fs.FileSystem, folder: str) -> list[str]:
        """Write Parquet files into a new folder, and return their names.

        A task that fails leaves a file, but no name. So a retry never doubles rows.
        """
        files.create_dir(folder)
        names = self.pipe(
            partial(_write, files, folder, self.schema), pa.schema({"name": pa.string()})
        )
        return names.collect()["name"].to_pylist()


def range_step(ranges: int, end: int = HASH_RANGE) -> int:
    return max(-(-end // ranges), 1)


def _grouped(column: str, step: int, pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
    def runs(piece: pa.Table) -> Iterator[tuple[int, pa.Table]]:
        labels = piece[column].to_numpy() // step
        edges = [*np.flatnonzero(np.diff(labels, prepend=-1)), len(labels)]
        return ((labels[first], piece[first:end]) for first, end in pairwise(edges))

    for _, group in groupby(chain.from_iterable(map(runs, pieces)), itemgetter(0)):
        yield pa.concat_tables(rows for _, rows in group)


def gathered(pieces: Iterable[pa.Table], size: int) -> Iterator[pa.Table]:
    """Join pieces until they have so many bytes."""
    held, total = [], 0
    for piece in filter(len, pieces):
        held.append(piece)
        total += piece.nbytes
        if total >= size:
            yield pa.concat_tables(held)
            held, total = [], 0
    if held:
        yield pa.concat_tables(held)


def mapped(function: Change, pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
    for piece in filter(len, pieces):
        result = function(piece)
        yield from [result] if isinstance(result, pa.Table) else result


def joined_pieces(pieces: Iterable[pa.Table], schema: pa.Schema) -> pa.Table:
    return pa.concat_tables([schema.empty_table(), *(piece.cast(schema) for piece in pieces)])


def _write(
    files: fs.FileSystem, folder: str, schema: pa.Schema, pieces: Iterator[pa.Table]
) -> Iterator[pa.Table]:
    pieces = filter(len, pieces)
    if (first := next(pieces, None)) is None:
        return
    name = f"part-{uuid4().hex}.parquet"
    # Measured values rarely repeat, so a dictionary of them only costs time.
    repeating = [
        one.name
        for one in schema
        if not (
            pa.types.is_floating(one.type)
            or pa.types.is_nested(one.type)
            or one.type == pa.binary()
        )
    ]
    with pq.ParquetWriter(
        f"{folder}/{name}", schema, filesystem=files, use_dictionary=repeating, store_schema=False
    ) as writer:
        for piece in chain([first], pieces):
            writer.write_table(piece.cast(schema))
    yield pa.table({"name": [name]})


def pack_piece(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return sink.getvalue().to_pybytes()


def unpack_piece(piece: bytes | pa.Buffer) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(piece)).read_all()


def pickled(value: object) -> pa.Table:
    """Return what a task tells the driver, as a row of `PICKLES`."""
    return pa.table([[pickle.dumps(value)]], schema=PICKLES)


def unpickled(frame: Frame) -> list[Any]:
    return [pickle.loads(value) for value in frame.collect()["pickle"].to_pylist()]
