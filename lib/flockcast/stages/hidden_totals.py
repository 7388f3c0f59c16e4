"""Leave out the series that are totals of others, so that the levels count no sale twice."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy  # It loads `optimize` on first use, which few runs need.

from flockcast.core.arrays import Array, Arrays, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.batch_table import columns_for, from_table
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
        if found := find_totals(sums[column], len(names)):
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


@dataclass(frozen=True)
class IdSums(Arrays):
    """The latest [ids, periods] sums of the series of some ids."""

    values: Array
    guessed: Array
    """What the gaps might hold, were each like its series' mean."""
    doubt: Array
    """The sum of the squares of those guesses, and of the same after a series' last value."""
    series: Array
    """[ids, 1] how many series have the id."""


def _sums(
    panel: StoredPanel, candidates: list[list[str]], end: int, totals: Totals
) -> list[IdSums]:
    """Return for each column the sums of its candidates, and last of the rest, without `totals`."""

    def of_batch(rows: pa.Table) -> list[Array]:
        batch = from_table(rows)
        ids, places = _ids(batch.keys), batch.periods - (end - _PERIODS)
        used = (places >= 0) & (places < _PERIODS) & ~_is_total(totals, ids)[batch.owners]
        values, is_gap = (
            np.full((len(batch), _PERIODS), np.nan),
            np.zeros((len(batch), _PERIODS), bool),
        )
        values[batch.owners[used], places[used]] = batch.values[used]
        is_gap[batch.owners[used], places[used]] = np.isnan(batch.values[used])
        guesses = is_gap * np.nan_to_num(mean_of_finite(values, axis=1))[:, None]
        goes_on = np.isfinite(values)[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
        parts = np.hstack([np.nan_to_num(values), guesses * goes_on, guesses**2, goes_on[:, :1]])
        sums = [np.zeros((len(known) + 1, parts.shape[1])) for known in candidates]
        for into, known, own in zip(sums, candidates, ids.T, strict=True):
            np.add.at(into, pd.Index(known).get_indexer(own), parts)
        return sums

    def join(left: list[Array], right: list[Array]) -> list[Array]:
        return list(map(np.add, left, right))

    found = panel.frame.select(*columns_for("values")).summarise(
        lambda rows: reduce(
            join, (of_batch(rows[at : at + 5000]) for at in range(0, len(rows), 5000))
        ),
        join,
    )
    return [IdSums(*np.split(sums, _PERIODS * np.arange(1, 4), axis=1)) for sums in found or ()]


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


def find_totals(sums: IdSums, columns: int = 1) -> list[int]:
    """Return the ids that are totals. The last one pools the small ids, and is never one.

    An id may hold subtotals beside the grand total, by each further id column. Its sum is then a
    multiple of its parts', and it has more series than they do. Any other multiple is no total.
    """
    totals, is_part = [], np.zeros(len(sums), bool)
    is_part[-1] = sums.values[-1].any()
    filled, is_used = sums.values + sums.guessed, sums.values.any(axis=0)
    for row in np.argsort(np.abs(filled[:-1]).sum(axis=1), kind="stable"):
        total = sums.values[row, is_used]
        if is_part.sum() > 1 and np.count_nonzero(np.diff(total)) >= _FEWEST_PERIODS:
            tolerance = min(
                _OF_VARIATION * np.abs(np.diff(total)).mean(), _OF_SIZE * np.abs(total).mean()
            )
            most = np.where(sums.series[is_part, 0] < sums.series[row, 0], 2 ** (columns - 1), 1)
            # A gap may stand for nothing. If it does not, the periods count in which it matters little.
            is_sure = is_used & (
                sums.doubt[is_part].sum(axis=0) + sums.doubt[row] <= (2 * tolerance) ** 2
            )
            readings = [sums.values[:, is_used]] + [filled[:, is_sure]] * bool(sums.doubt.any())
            if any(_is_sum(values[row], values[is_part], most, tolerance) for values in readings):
                totals.append(int(row))
                continue
        is_part[row] = total.any()
    return totals


def _is_sum(total: Array, smaller: Array, most: Array, tolerance: float) -> bool:
    """Return whether [periods] `total` is the sum of some rows of [ids, periods] `smaller`, each taken at `most`."""
    if np.count_nonzero(np.diff(total)) < _FEWEST_PERIODS or not smaller.any():
        return False
    for weights in _candidates(total, smaller):
        parts, multiple = smaller[weights > 0], weights.max()
        if len(parts) < 2 or (weights[weights > 0] != multiple).any() or (weights > most).any():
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
