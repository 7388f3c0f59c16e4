"""A frame as a DataFrame, and Python steps that are still to be applied to it."""

import gc
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from itertools import count
from math import ceil
from typing import Literal, cast

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from flockcast.core.frame import (
    Frame,
    Measure,
    Pipe,
    joined_pieces,
    pack_piece,
    unpack_piece,
)
from flockcast.core.keys import is_plain_id, murmur
from flockcast.engines.spark.columns import (
    arrow_schema,
    id_columns,
    key_column,
    positions,
    quoted_name,
    spark_schema,
    to_arrow,
)
from flockcast.engines.spark.session import cores

_PIECES = pa.schema({"piece": pa.binary()})
_MEASURES: dict[str, Callable[[Column], Column]] = {
    "count": lambda _: F.count("*"),
    "nulls": lambda one: F.count_if(one.isNull()),
    "distinct": F.count_distinct,
    "sum": F.sum,
    "min": F.min,
    "max": F.max,
    "mean": F.avg,
    "median": lambda one: F.percentile_approx(one, 0.5),
    "list": lambda one: F.collect_list(F.struct(one.alias("value")))["value"],
}


@dataclass(frozen=True)
class SparkFrame(Frame):
    """Steps that follow each other run in one Python call, without a trip through the JVM."""

    schema: pa.Schema
    base: DataFrame
    base_schema: pa.Schema
    steps: tuple[Pipe, ...] = ()

    @classmethod
    def of(cls, frame: DataFrame, schema: pa.Schema | None = None) -> "SparkFrame":
        schema = schema or arrow_schema(frame.schema)
        return cls(schema, frame, schema)

    @cached_property
    def dataframe(self) -> DataFrame:
        if not self.steps:
            return self.base
        plain = spark_schema(pa.schema(zip(positions(self.schema), self.schema.types, strict=True)))
        run = partial(_run, self.steps, self.base_schema, arrow_schema(plain))
        rows = self.base.toDF(*positions(self.base_schema))
        return rows.mapInArrow(partial(_over_batches, run), plain).toDF(*self.schema.names)

    def select(self, *names: str) -> Frame:
        schema = pa.schema(map(self.schema.field, names))
        if self.steps:
            return self.map(lambda piece: piece.select(names), schema)
        # By position, since Spark takes names that differ only in case for one.
        places = [f"c{self.schema.get_field_index(name)}" for name in names]
        return SparkFrame.of(
            self.base.toDF(*positions(self.schema)).select(places).toDF(*names), schema
        )

    def rename(self, *names: str) -> Frame:
        if self.steps:
            return super().rename(*names)
        return SparkFrame.of(
            self.base.toDF(*names), pa.schema(zip(names, self.schema.types, strict=True))
        )

    def pipe(self, function: Pipe, schema: pa.Schema) -> Frame:
        return replace(self, schema=schema, steps=(*self.steps, function))

    def between(self, column: str, first: int, end: int = 2**62) -> Frame:
        chosen = (F.col(column) >= first) & (F.col(column) < end)
        return SparkFrame.of(self.dataframe.where(chosen), self.schema)

    def union(self, *others: Frame) -> Frame:
        united = reduce(lambda left, right: left.union(right), map(dataframe, (self, *others)))
        return SparkFrame.of(united, self.schema)

    def spread(self, column: str, step: int, ranges: int) -> Frame:
        rows, number = self.dataframe, F.expr(f"{quoted_name(column)} div {step}")
        tasks = min(ranges, max(ceil(ranges / 4), 4 * cores(rows.sparkSession)))
        rows = _dealt(rows, F.floor(number * tasks / ranges), tasks)
        return SparkFrame.of(
            rows if tasks == ranges else rows.sortWithinPartitions(number), self.schema
        )

    def merged(self, tasks: int) -> Frame:
        return replace(self, base=self.base.coalesce(tasks))

    def join(
        self, other: Frame, keys: Sequence[str], how: Literal["inner", "left"] = "inner"
    ) -> Frame:
        schema = pa.schema([*self.schema, *(one for one in other.schema if one.name not in keys)])
        return SparkFrame.of(
            self.dataframe.join(dataframe(other), list(keys), how).select(schema.names), schema
        )

    def aggregate(self, keys: Sequence[str], **measures: Measure) -> Frame:
        columns = [
            _MEASURES[kind](F.col(one)).alias(name) for name, (kind, one) in measures.items()
        ]
        return SparkFrame.of(self.dataframe.groupBy(*keys).agg(*columns))

    def collect(self) -> pa.Table:
        if not self.steps:
            return to_arrow(self.base, self.schema)
        return joined_pieces(
            (unpack_piece(row[0]) for row in self._packed().collect()), self.schema
        )

    def pieces(self) -> Iterator[pa.Table]:
        return (unpack_piece(row[0]) for row in self._packed().toLocalIterator())

    def with_key(self, count: int) -> Frame:
        if all(map(is_plain_id, self.schema.types[:count])):
            return super().with_key(count)
        names, rest = positions(self.schema), list(self.schema)[count:]
        rows = self.dataframe.toDF(*names)
        keyed = rows.select(key_column(StructType(rows.schema.fields[:count])), *names[count:])
        schema = pa.schema([("key", pa.string()), *rest])
        return SparkFrame.of(keyed.toDF(*schema.names), schema)

    def with_ids(self, ids: pa.Schema) -> Frame:
        if all(map(is_plain_id, ids.types)):
            return super().with_ids(ids)
        names, schema = positions(self.schema), pa.schema([*ids, *list(self.schema)[1:]])
        rows = self.dataframe.toDF(*names).select(
            *id_columns(names[0], spark_schema(ids)), *names[1:]
        )
        return SparkFrame.of(rows.toDF(*schema.names), schema)

    def _packed(self) -> DataFrame:
        return dataframe(
            self.map(lambda piece: pa.table([[pack_piece(piece)]], schema=_PIECES), _PIECES)
        )


def dataframe(frame: Frame) -> DataFrame:
    return cast(SparkFrame, frame).dataframe


def _run(
    steps: tuple[Pipe, ...], incoming: pa.Schema, outgoing: pa.Schema, pieces: Iterator[pa.Table]
) -> Iterator[pa.Table]:
    pieces = (piece.rename_columns(incoming.names).cast(incoming) for piece in pieces)
    for step in steps:
        pieces = step(pieces)
    return (piece.rename_columns(outgoing.names).cast(outgoing) for piece in pieces)


def _over_batches(run: Pipe, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for piece in run(map(pa.table, batches)):
        yield from piece.combine_chunks().to_batches()
    for _ in batches:  # Spark reuses a worker only if it has read all that it was sent.
        pass
    _freeze_modules(len(sys.modules))


@cache
def _freeze_modules(count: int) -> None:
    """PySpark collects garbage after every task, and walking through our libraries took a quarter of a run's CPU."""
    gc.collect()
    gc.freeze()


def _dealt(frame: DataFrame, numbers: Column, tasks: int) -> DataFrame:
    """Send each row to the task of its number.

    Hashing a few heavy jobs would put some together and leave cores idle. An explicit count also
    keeps adaptive execution from merging small but slow partitions.
    """
    slots = F.from_json(F.lit(json.dumps(_slots(tasks))), "array<int>")
    return frame.repartition(tasks, F.get(slots, numbers.cast("int")))


@cache
def _slots(tasks: int) -> tuple[int, ...]:
    """Return, for each partition, an integer that Spark's hash sends there."""
    for size in count(16 * tasks, 16 * tasks):
        places = murmur(np.arange(size, dtype=np.int32)).view(np.int32) % tasks
        found, first = np.unique(places, return_index=True)
        if len(found) == tasks:
            break
    return tuple(first.tolist())
