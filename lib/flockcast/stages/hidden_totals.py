"""Leave out the series that are totals of others, so that the levels count no sale twice."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch
from flockcast.core.batch_table import flat
from flockcast.core.keys import key_of, show_key
from flockcast.hierarchy.hidden_totals import find_totals
from flockcast.stages.panel import StoredPanel
from flockcast.stages.parsing import PICKLES, pickled, unpickled

_MOST_IDS = 300  # Totals are among the largest. The others count as one.
_PERIODS = 200
_VOLUMES = pa.schema({"column": pa.int64(), "id": pa.string(), "volume": pa.float64()})
Totals = set[tuple[int, str]]
"""Each one's id column, and its id as a key."""


def without_totals(
    panel: StoredPanel, names: Sequence[str], end: int
) -> tuple[StoredPanel, list[str]]:
    """Also return remarks. `names` are the id columns, and the history ends before period `end`."""
    candidates, totals = _largest(panel, len(names)), Totals()
    sums = _sums(panel, candidates, end, totals)
    for column, ids in enumerate(candidates):
        if found := find_totals(sums[column]):
            totals |= {(column, ids[row]) for row in found}
            sums = _sums(panel, candidates, end, totals)
    if not totals:
        return panel, []
    remarks = [
        f"{names[column]} {show_key(key)} is the sum of others, so it is "
        "left out; --aggregate gives the totals"
        for column, key in sorted(totals)
    ]
    emptied = panel.derive("without_totals", partial(_emptied, totals))
    return replace(panel, frame=emptied.frame), remarks


def _ids(keys: Array) -> Array:
    """Return [n, id columns] each id as a key of its own."""
    return np.array([[key_of([one]) for one in json.loads(key)] for key in keys], object)


def _largest(panel: StoredPanel, count: int) -> list[list[str]]:
    def volumes(rows: pa.Table) -> pa.Table:
        ids, values = _ids(rows["key"].to_numpy()), np.nan_to_num(np.abs(flat(rows["values"])))
        owners = np.repeat(np.arange(len(rows)), rows["length"].to_numpy())
        columns = [np.tile(np.arange(count), len(rows)), ids.ravel()]
        return pa.table(
            [*columns, np.bincount(owners, values, len(rows)).repeat(count)], schema=_VOLUMES
        )

    def top(rows: pa.Table) -> pa.Table:
        rows = rows.sort_by(
            [("column", "ascending"), ("volume", "descending"), ("id", "ascending")]
        )
        columns = rows["column"].to_numpy()
        return rows.filter(np.arange(len(rows)) - np.searchsorted(columns, columns) < _MOST_IDS)

    each = panel.frame.select("key", "length", "values").map(volumes, _VOLUMES)
    found = top(
        each.aggregate(["column", "id"], volume=("sum", "volume")).map(top, _VOLUMES).collect()
    )
    return [found["id"].filter(found["column"].to_numpy() == at).to_pylist() for at in range(count)]


def _sums(panel: StoredPanel, candidates: list[list[str]], end: int, totals: Totals) -> list[Array]:
    """Return for each column [ids + 1, periods] the latest sums of its candidates and of the rest, without `totals`."""

    def add(pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
        sums = [np.zeros((len(ids) + 1, _PERIODS)) for ids in candidates]
        for rows in filter(len, pieces):
            ids, lengths = _ids(rows["key"].to_numpy()), rows["length"].to_numpy()
            owners, values = np.repeat(np.arange(len(rows)), lengths), flat(rows["values"])
            places = ranges(rows["start"].to_numpy(), lengths) - (end - _PERIODS)
            used = (places >= 0) & np.isfinite(values) & ~_is_total(totals, ids)[owners]
            for into, known, own in zip(sums, candidates, ids.T, strict=True):
                cells = (
                    pd.Index(known).get_indexer(own)[owners[used]] % len(into) * _PERIODS
                    + places[used]
                )
                into += np.bincount(cells, values[used], into.size).reshape(into.shape)
        yield pickled(sums)

    parts = unpickled(panel.frame.select("key", "start", "length", "values").pipe(add, PICKLES))
    sums = [np.sum(column, axis=0) for column in zip(*parts, strict=True)]
    return [one[:, one.any(axis=0)] for one in sums]


def _is_total(totals: Totals, ids: Array) -> Array:
    return np.array([any(one in totals for one in enumerate(row)) for row in ids], bool)


def _emptied(totals: Totals, batch: Batch) -> Batch:
    is_total = _is_total(totals, _ids(batch.keys))
    rows, values = np.flatnonzero(is_total), np.where(is_total[batch.owners], np.nan, batch.values)
    batch = batch.noted(
        rows, ["a total: it is the sum of other series, so it is left out"] * len(rows)
    )
    return replace(batch, values=values, observed=np.isfinite(values))
