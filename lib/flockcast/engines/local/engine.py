"""Run the stages in this process, on frames that are lists of tasks."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import ClassVar, Literal, TypeVar, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.batch import HASH_RANGE
from flockcast.core.frame import Change, Frame, Measure, Pipe, joined_pieces, mapped, range_step
from flockcast.core.panel import Result
from flockcast.engines.interface import CHUNKS, Engine, file_chunks
from flockcast.storage.location import Location
from flockcast.storage.parquet_files import read_pieces

Item = TypeVar("Item")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    processes: bool = False
    """Models run in processes, which take seconds to start. Otherwise they run in threads, which
    serves those that spend their time in compiled code."""

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], models: bool = False
    ) -> list[Result]:
        futures = [
            (_processes() if models and self.processes else _threads()).submit(function, item)
            for item in items
        ]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()


@cache
def _threads() -> Executor:
    return ThreadPoolExecutor(usable_cores(), "flockcast")


def _processes() -> Executor:
    from joblib.externals.loky import get_reusable_executor

    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return get_reusable_executor(usable_cores(), timeout=60, env=one_thread)


_ARROW = {"nulls": "count", "distinct": "count_distinct", "median": "list"}
_OPTIONS = {
    "count": pc.CountOptions("all"),
    "nulls": pc.CountOptions("only_null"),
    "distinct": pc.CountOptions("only_valid"),
}
PieceSource = Callable[[pa.Schema], Iterator[pa.Table]]
"""Yields the columns that it is asked for."""


@dataclass(frozen=True)
class LocalFrame(Frame):
    """Scans stream, so they take tables of any size. Whatever regroups rows holds them in memory."""

    schema: pa.Schema
    tasks: Sequence[PieceSource]
    workers: Workers

    @classmethod
    def of(cls, tables: Sequence[pa.Table], schema: pa.Schema, workers: Workers) -> "LocalFrame":
        return cls(schema, [partial(_held, table) for table in tables], workers)

    def select(self, *names: str) -> Frame:
        return replace(self, schema=pa.schema(map(self.schema.field, names)))

    def pipe(self, function: Pipe, schema: pa.Schema) -> Frame:
        def piped(task: PieceSource, wanted: pa.Schema) -> Iterator[pa.Table]:
            pieces = function(task(self.schema))
            return (
                pieces
                if wanted.names == schema.names
                else (one.select(wanted.names) for one in pieces)
            )

        return LocalFrame(schema, [partial(piped, task) for task in self.tasks], self.workers)

    def between(self, column: str, first: int, end: int = 2**62) -> Frame:
        def chosen(rows: pa.Table) -> pa.Table:
            return rows.filter(
                pc.and_(pc.greater_equal(rows[column], first), pc.less(rows[column], end))
            )

        return self.map(chosen, self.schema)

    def union(self, *others: Frame) -> Frame:
        tasks = [task for one in (self, *others) for task in cast(LocalFrame, one).tasks]
        return replace(self, tasks=tasks)

    def spread(self, column: str, step: int, ranges: int) -> Frame:
        return self._holding(*self._groups(column, step), schema=self.schema)

    def merged(self, tasks: int) -> Frame:
        def in_turn(first: int, wanted: pa.Schema) -> Iterator[pa.Table]:
            return (piece for task in self.tasks[first::tasks] for piece in task(wanted))

        return replace(
            self, tasks=[partial(in_turn, first) for first in range(min(tasks, len(self.tasks)))]
        )

    def by_group(
        self, column: str, groups: int, function: Change, schema: pa.Schema, end: int = HASH_RANGE
    ) -> Frame:
        if not self.workers.processes:
            return super().by_group(column, groups, function, schema, end)
        work, tables = (
            partial(_applied, function, schema),
            self._groups(column, range_step(groups, end)),
        )
        return self._holding(*self.workers.map(work, tables, models=True), schema=schema)

    def join(
        self, other: Frame, keys: Sequence[str], how: Literal["inner", "left"] = "inner"
    ) -> Frame:
        left, right = self.collect(), other.collect()
        # Arrow joins no lists, so it joins row numbers.
        numbered = [
            one.select(keys).append_column(side, pa.array(np.arange(len(one))))
            for side, one in (("_left", left), ("_right", right))
        ]
        kind = "left outer" if how == "left" else how
        pairs = numbered[0].join(numbered[1], list(keys), join_type=kind).sort_by("_left")
        left, right = (
            left.take(pairs["_left"]),
            right.drop_columns(list(keys)).take(pairs["_right"]),
        )
        schema = pa.schema([*left.schema, *right.schema])
        return self._holding(
            pa.table([*left.columns, *right.columns], schema=schema), schema=schema
        )

    def aggregate(self, keys: Sequence[str], **measures: Measure) -> Frame:
        rows = self.select(
            *dict.fromkeys([*keys, *(name for _, name in measures.values())])
        ).collect()
        given = {key: rows[key] for key in keys} or {"_all": pa.nulls(len(rows), pa.int8())}
        asked = {
            name: (f"_{name}", _ARROW.get(kind, kind), _OPTIONS.get(kind))
            for name, (kind, _) in measures.items()
        }
        inputs = pa.table(
            given | {f"_{name}": rows[column] for name, (_, column) in measures.items()}
        )
        # Without threads, the lists of a group are in one order.
        found = inputs.group_by(list(given), use_threads=False).aggregate(list(asked.values()))
        columns = {key: found[key] for key in keys}
        for name, (column, function, _) in asked.items():
            values = found[f"{column}_{function}"]
            columns[name] = _medians(values) if measures[name][0] == "median" else values
        table = pa.table(columns)
        if not keys and not len(table):
            counts = {name: 0 for name, (kind, _) in measures.items() if kind in _OPTIONS}
            table = pa.Table.from_pylist([counts], table.schema)
        return self._holding(table, schema=table.schema)

    def collect(self) -> pa.Table:
        tables = self.workers.map(
            lambda task: joined_pieces(task(self.schema), self.schema), self.tasks
        )
        return joined_pieces(tables, self.schema)

    def pieces(self) -> Iterator[pa.Table]:
        return (piece for task in self.tasks for piece in task(self.schema))

    def _holding(self, *tables: pa.Table, schema: pa.Schema) -> Frame:
        return LocalFrame.of(tables, schema, self.workers)

    def _groups(self, column: str, step: int) -> list[pa.Table]:
        found = defaultdict(list)
        for batch in self.collect().to_batches():
            labels = batch[column].to_numpy() // step
            distinct = np.unique(labels)
            for label in distinct:
                found[label].append(batch if len(distinct) == 1 else batch.filter(labels == label))
        return [pa.Table.from_batches(found[label]) for label in sorted(found)]


def _held(table: pa.Table, wanted: pa.Schema) -> Iterator[pa.Table]:
    yield table if wanted.names == table.column_names else table.select(wanted.names)


def _applied(function: Change, schema: pa.Schema, rows: pa.Table) -> pa.Table:
    return joined_pieces(mapped(function, iter([rows])), schema)


def _medians(groups: pa.ChunkedArray) -> pa.Array:
    """The lower of two middle values, as on Spark."""
    given = [np.sort(group.values.drop_null().to_numpy()) for group in groups]
    return pa.array(
        [one[(len(one) - 1) // 2] if len(one) else None for one in given], groups.type.value_type
    )


@dataclass(frozen=True)
class LocalEngine(Engine):
    name: ClassVar[str] = "local"
    workers: Workers = field(default_factory=Workers)

    @property
    def cores(self) -> int:
        return usable_cores()

    def read_parquet(
        self, files: Sequence[Location], schema: pa.Schema, values: pa.Table | None = None
    ) -> Frame:
        tasks = [
            partial(read_pieces, file, values=None if values is None else values[at : at + 1])
            for at, file in enumerate(files)
        ]
        return LocalFrame(schema, tasks, self.workers)

    def read_chunks(self, files: Sequence[Location], whole: bool) -> Frame:
        tasks = [partial(file_chunks, at, file) for at, file in enumerate(files)]
        return LocalFrame(CHUNKS, tasks, self.workers)
