"""Lay a long table out as planners do: a row per series, and a column per period."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array
from flockcast.core.batch_table import nullable
from flockcast.core.keys import keys_of


@dataclass(frozen=True)
class PeriodColumns:
    long: pa.Schema
    keys: list[str]
    time: str
    value: str
    times: pa.ChunkedArray

    @cached_property
    def _periods(self) -> pa.Array:
        return self.times.combine_chunks().sort()

    @cached_property
    def schema(self) -> pa.Schema:
        headers = [str(one) for one in self._periods.to_pylist()]
        if all(one.endswith(" 00:00:00") for one in headers):
            headers = [one.removesuffix(" 00:00:00") for one in headers]
        return pa.schema(
            [*map(self.long.field, self.keys), *((one, pa.float64()) for one in headers)]
        )

    def rows(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """`batches` are sorted by the keys. The rows of one key may run on into the next."""
        held = self.long.empty_table()
        for batch in filter(len, batches):
            table = pa.concat_tables([held, pa.table(batch)])
            owners = keys_of(table.select(self.keys)).indices.to_numpy()
            last = int(np.searchsorted(owners, owners[-1]))
            held = table[last:]
            yield from self._wide(table[:last], owners[:last])
        yield from self._wide(held, np.zeros(len(held), int))

    def _wide(self, table: pa.Table, owners: Array) -> list[pa.RecordBatch]:
        firsts = np.unique(owners, return_index=True)[1]
        cells = np.full((len(self._periods), len(firsts)), np.nan)
        cells[pc.index_in(table[self.time], self._periods).to_numpy(), owners] = table[
            self.value
        ].to_numpy()
        columns = [*table.select(self.keys).take(firsts).columns, *map(nullable, cells)]
        return pa.table(columns, schema=self.schema).to_batches()
