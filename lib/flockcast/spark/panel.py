"""A stored table of packed series, and the ways that kernels run over it."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from math import ceil

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from flockcast.core.arrays import chunks
from flockcast.core.batch import HASH_RANGE, Batch
from flockcast.core.batch_table import SCHEMA, from_table, to_table
from flockcast.core.panel import Key, PanelSize, Result, in_hash_order
from flockcast.spark.session import cores
from flockcast.storage.workspace import Workspace

_BUCKET_SERIES = 4_000
_BUCKET_VALUES = 1_000_000
_MOST_TRAINING_TASKS = 1_000


@dataclass(frozen=True)
class SparkPanel:
    frame: DataFrame
    size: PanelSize
    workspace: Workspace
    share: float = 1.0
    name: str = ""

    def noted(self, notes: dict[str, str]) -> "SparkPanel":
        """Add a note to a few series, by key."""
        if not notes:
            return self
        note = F.try_element_at(F.map_from_arrays(F.lit([*notes]), F.lit([*notes.values()])), "key")
        joined = F.concat_ws("\n", F.nullif("notes", F.lit("")), note)
        return replace(self, frame=self.frame.withColumn("notes", joined))

    def derive(
        self, name: str, change: Callable[[Batch], Batch], share: float = 1.0
    ) -> "SparkPanel":
        def changed(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in _bounded(batches):
                yield from to_table(change(batch)).to_batches()

        def make() -> DataFrame:
            sample = self.frame.where(F.col("hash") < int(self.share * share * HASH_RANGE))
            spread = sample.repartition(self._tasks(share), "hash")
            return spread.mapInArrow(changed, from_arrow_schema(SCHEMA))

        name = f"{self.name}{name}_"
        frame = self.workspace.table(name.rstrip("_"), make)
        series, values = frame.agg(F.count("*"), F.sum("length")).collect()[0]
        return SparkPanel(
            frame, PanelSize(series, values or 0), self.workspace, self.share * share, name
        )

    def apply(
        self, function: Callable[[Batch], pa.Table], schema: pa.Schema, horizon: int = 0
    ) -> DataFrame:
        """Run `function` over buckets of many series each, through `applyInPandas`."""

        def over_bucket(rows: pd.DataFrame) -> pd.DataFrame:
            table = _from_pandas(rows)
            parts = chunks(table["length"].to_numpy(), 2 * _BUCKET_VALUES)
            return pa.concat_tables(function(from_table(table[part])) for part in parts).to_pandas()

        buckets = self._tasks(1.0, horizon)
        tasks = min(buckets, max(ceil(buckets / 4), 4 * cores(self.frame.sparkSession)))
        placed = _round_robin(self.frame.withColumn("job", F.col("hash") % buckets), tasks)
        return placed.groupBy("slot", "job").applyInPandas(over_bucket, from_arrow_schema(schema))

    def collect(self, function: Callable[[Batch], Result]) -> list[Result]:
        def pickled(batch: Batch) -> pa.Table:
            return pa.table({"result": [pickle.dumps(function(batch))]})

        rows = self.apply(pickled, pa.schema([("result", pa.binary())])).collect()
        return [pickle.loads(row["result"]) for row in rows]

    def gather(
        self,
        keys: Sequence[Key],
        route: Callable[[Batch], Mapping[Key, Batch]],
        work: Callable[[Key, Batch], Result],
    ) -> dict[Key, Result]:
        if not keys:
            return {}
        numbers = {key: number for number, key in enumerate(keys)}

        def send(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in _bounded(batches):
                for key, part in route(batch).items():
                    job = pa.array(np.full(len(part), numbers[key]))
                    yield from to_table(part).append_column("job", job).to_batches()

        def receive(rows: pd.DataFrame) -> pd.DataFrame:
            number = int(rows["job"].iloc[0])
            result = work(keys[number], in_hash_order(_from_pandas(rows)))
            return pd.DataFrame({"job": [number], "result": [pickle.dumps(result)]})

        sent = self.frame.mapInArrow(
            send, from_arrow_schema(SCHEMA.append(pa.field("job", pa.int64())))
        )
        tasks = min(len(keys), 4 * cores(self.frame.sparkSession), _MOST_TRAINING_TASKS)
        results = (
            _round_robin(sent, tasks)
            .groupBy("slot", "job")
            .applyInPandas(receive, "job long, result binary")
        )
        return {keys[row["job"]]: pickle.loads(row["result"]) for row in results.collect()}

    def concurrently(self, calls: Iterable[Callable[[], Result]]) -> list[Result]:
        with ThreadPoolExecutor(4) as threads:
            return list(threads.map(lambda call: call(), calls))

    def _tasks(self, share: float, horizon: int = 0) -> int:
        """Enough buckets to bound each one's memory, and to keep every core busy."""
        series = self.size.series * share
        values = self.size.values * share + 10 * horizon * series
        width = cores(self.frame.sparkSession)
        needed = max(series / _BUCKET_SERIES, values / _BUCKET_VALUES, min(series / 100, 2 * width))
        return max(min(width * ceil(needed / width), ceil(series)), 1)


def _bounded(batches: Iterator[pa.RecordBatch]) -> Iterator[Batch]:
    for batch in batches:
        for part in chunks(batch["length"].to_numpy(), _BUCKET_VALUES):
            yield from_table(pa.table(batch[part]))


def _from_pandas(rows: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(rows, SCHEMA, preserve_index=False)


def _round_robin(frame: DataFrame, tasks: int) -> DataFrame:
    """Deal the jobs out to tasks in turn.

    Hashing a few heavy jobs would put some together and leave cores idle. An explicit count also
    keeps adaptive execution from merging small but slow partitions.
    """
    slot = F.lit(list(_slots(tasks)))[(F.col("job") % tasks).cast("int")].cast("int")
    return frame.withColumn("slot", slot).repartition(tasks, "slot")


@cache
def _slots(tasks: int) -> tuple[int, ...]:
    """Return, for each partition, an integer that Spark's hash (Murmur3, seed 42) sends there."""
    for size in count(16 * tasks, 16 * tasks):
        value = np.arange(size, dtype=np.uint32) * np.uint32(0xCC9E2D51)
        value = ((value << 15) | (value >> 17)) * np.uint32(0x1B873593) ^ np.uint32(42)
        value = (
            ((value << 13) | (value >> 19)) * np.uint32(5) + np.uint32(0xE6546B64)
        ) ^ np.uint32(4)
        value = (value ^ (value >> 16)) * np.uint32(0x85EBCA6B)
        value = (value ^ (value >> 13)) * np.uint32(0xC2B2AE35)
        found, first = np.unique((value ^ (value >> 16)).view(np.int32) % tasks, return_index=True)
        if len(found) == tasks:
            break
    return tuple(first.tolist())
