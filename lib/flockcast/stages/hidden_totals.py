"""Leave out the series that are totals of others, so that the levels count no sale twice."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy  # It loads `optimize` on first use, which few runs need.

from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch
from flockcast.core.batch_table import columns_for, from_bytes, from_table
from flockcast.core.frame import PICKLES, pickled, unpickled
from flockcast.stages.panel import StoredPanel

_MOST_IDS = 300  # Totals are among the largest. The others count as one.
_PERIODS = 200
Totals = set[tuple[int, str]]
"""Each one's id column, and its id."""


def without_totals(
    panel: StoredPanel, names: Sequence[str], end: int
) -> tuple[StoredPanel, list[str]]:
    """Also return remarks. `names` are the id columns, and the history ends before period `end`."""
    candidates, totals = _largest(panel, end), Totals()
    sums = _sums(panel, candidates, end, totals)
    for column, ids in enumerate(candidates):
        if found := find_totals(sums[column]):
            totals |= {(column, ids[row]) for row in found}
            sums = _sums(panel, candidates, end, totals)
    if not totals:
        return panel, []
    remarks = [
        f"{names[column]} {key!r} is the sum of others, so it is "
        "left out; --aggregate gives the totals"
        for column, key in sorted(totals)
    ]
    emptied = panel.derive("without_totals", partial(_emptied, totals))
    return replace(panel, frame=emptied.frame), remarks


def _ids(keys: Array) -> Array:
    """Return [n, id columns] the ids. An empty one is named so."""
    ids = np.array(json.loads(f"[{','.join(keys)}]"), object)
    return np.where(pd.isna(ids), "(empty)", ids)


def _largest(panel: StoredPanel, end: int) -> list[list[str]]:
    """Return for each column the ids of the largest series."""

    def top(*volumes: pd.Series) -> pd.Series:
        return (
            pd.concat(volumes)
            .groupby(level=0)
            .max()
            .sort_values(ascending=False, kind="stable")[:_MOST_IDS]
        )

    def of_batch(rows: pa.Table) -> list[pd.Series]:
        batch = from_table(rows)
        volumes = batch.reduce(np.add, np.nan_to_num(np.abs(batch.values)) * (batch.periods < end))
        return [top(pd.Series(volumes, ids)) for ids in _ids(batch.keys).T]

    columns = panel.frame.select(*columns_for("values")).summarise(
        of_batch, lambda *both: list(map(top, *both))
    )
    return [volumes.index.tolist() for volumes in columns or ()]


def _sums(panel: StoredPanel, candidates: list[list[str]], end: int, totals: Totals) -> list[Array]:
    """Return for each column [ids + 1, periods] the latest sums of its candidates and of the rest, without `totals`."""

    def add(pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
        sums = [np.zeros((len(ids) + 1, _PERIODS)) for ids in candidates]
        for rows in filter(len, pieces):
            ids, lengths = _ids(rows["key"].to_numpy()), rows["length"].to_numpy()
            owners, values = (
                np.repeat(np.arange(len(rows)), lengths),
                from_bytes(rows["values"], float),
            )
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


_FEWEST_PERIODS = 8  # Over fewer periods, series may add up by coincidence.
# A total may miss the sum of its rounded parts by this share of its own variation, and of its size.
_OF_VARIATION, _OF_SIZE = 0.05, 0.005
# Parts count as proportional if their second singular value is below this share of the first.
_PROPORTIONAL = 1e-6


def find_totals(sums: Array) -> list[int]:
    """Return the rows of [ids, periods] that are totals. The last row pools the small ids, and is never one."""
    totals, is_part = [], np.zeros(len(sums), bool)
    is_part[-1] = sums[-1].any()
    for row in np.argsort(np.abs(sums[:-1]).sum(axis=1), kind="stable"):
        if _is_sum(sums[row], sums[is_part]):
            totals.append(int(row))
        else:
            is_part[row] = sums[row].any()
    return totals


def _is_sum(total: Array, smaller: Array) -> bool:
    """Return whether [periods] `total` is the sum of some rows of [ids, periods] `smaller`.

    An id's sum may hold subtotals as well as the grand total, so it may be a multiple of that sum.
    """
    if len(smaller) < 2 or np.count_nonzero(np.diff(total)) < _FEWEST_PERIODS:
        return False
    tolerance = min(_OF_VARIATION * np.abs(np.diff(total)).mean(), _OF_SIZE * np.abs(total).mean())
    for weights in _candidates(total, smaller):
        parts, multiple = smaller[weights > 0], weights.max()
        if len(parts) < 2 or (weights[weights > 0] != multiple).any():
            continue
        is_sum = np.abs(multiple * parts.sum(axis=0) - total).mean() <= tolerance
        overlap = (np.count_nonzero(parts, axis=0) > 1).sum() >= _FEWEST_PERIODS
        if is_sum and overlap and _differ_in_shape(parts):
            return True
    return False


def _differ_in_shape(parts: Array) -> bool:
    """Proportional parts prove nothing: they may add up to any series of their shape by chance."""
    singular_values = np.linalg.svd(parts, compute_uv=False)
    return bool(singular_values[1] > _PROPORTIONAL * singular_values[0])


def _candidates(total: Array, smaller: Array) -> Iterator[Array]:
    """Yield [ids] whole weights to try: equal ones, then those of non-negative least squares."""
    yield np.full(len(smaller), np.round(np.abs(total).sum() / np.abs(smaller).sum()))
    with suppress(RuntimeError):  # It may not converge where no subset fits.
        yield scipy.optimize.nnls(smaller.T, total)[0].round()
