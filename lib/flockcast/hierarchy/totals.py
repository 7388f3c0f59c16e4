"""The history of each aggregate node: like for like, as if today's series had always been there.

A plain sum steps up at each launch and down at each end, and a model would carry those steps on.
So a series counts at its first level before its launch, and one that has ended is taken out at
its last level. Gaps are filled before the sum.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from flockcast.core.arrays import Array, as_sparse, chunks, has_values, offsets_of, ranges
from flockcast.core.batch import Batch, hash_keys
from flockcast.core.batch_table import sparse_bytes, sparse_matrix
from flockcast.hierarchy.levels import Hierarchy
from flockcast.preparation.gaps import trailing_gaps
from flockcast.preparation.series import cleaned, has_ended, has_stopped
from flockcast.task import Task

PARTS = pa.schema({"key": pa.string(), "id": pa.int64(), "level": pa.int64(), "sums": pa.binary()})
_CELLS = 4_000_000
_VALUE, _ADDED, _COUNT, _FRACTIONS, _CHANNELS = range(5)
_MEASURED = 0.95  # A held-out total is known if series with this share of its volume are.


@dataclass(frozen=True)
class Totals:
    """Each node's sums all add up: [span + horizon, channels], some figures of the node, [horizon] the
    held-out sales of series outside its history, and [span + horizon, columns] the covariates."""

    hierarchy: Hierarchy
    task: Task
    span: int
    end: int
    """The period of the first forecast."""
    known: int
    past: int
    held_out: bool

    def parts(self, batch: Batch) -> Iterator[pa.Table]:
        """Yield what the series of a batch add to their nodes."""
        new = (batch.lengths == 0) & (not self.held_out)
        batch = cleaned(batch, self.task)
        batch = batch.take((batch.lengths > 0) | new | has_values(batch.actual))
        for part in chunks(np.full(len(batch), self._edges[-1]), _CELLS):
            own = batch.take(np.arange(len(batch))[part])
            entries = sparse.hstack(
                [as_sparse(self._sales(own.bare)), self._covariates(own)], format="csr"
            )
            for level, (owners, keys) in enumerate(self.hierarchy.nodes(own.attributes), 1):
                columns = [
                    keys,
                    hash_keys(keys, 0),
                    np.full(len(keys), level),
                    sparse_bytes(_membership(owners) @ entries),
                ]
                yield pa.table(columns, schema=PARTS)

    def nodes(self, parts: pa.Table) -> Batch:
        """Return the nodes, from all of their parts."""
        _, firsts, owners = np.unique(
            parts["id"].to_numpy(), return_index=True, return_inverse=True
        )
        sums = (_membership(owners) @ sparse_matrix(parts["sums"], self._edges[-1])).toarray()
        parts = parts.take(firsts)
        keys, span, count = parts["key"].to_numpy(), self.span, len(firsts)
        timed, own, outside, covariates = np.split(sums, self._edges[:-1], axis=1)
        timed = timed.reshape(count, span + self.task.horizon, _CHANNELS)
        covariates = covariates.reshape(*timed.shape[:2], self.known + self.past)
        series, volume, negative, total, (static, squares) = *own.T[:4], np.hsplit(own[:, 4:], 2)
        past, ahead = timed[:, :span], timed[:, span:]
        lengths = span - (past[:, :, _COUNT] > 0).argmax(axis=1)
        kept = np.arange(span) >= span - lengths[:, None]
        values = _like_for_like(past[:, :, _VALUE], past[:, :, _ADDED], level_window(self.task))
        values = np.where(negative[:, None] > 0, values, np.maximum(values, 0))
        values = np.where(past[:, :, _FRACTIONS].any(axis=1, keepdims=True), values, values.round())
        values[series == 0] = 0
        covariates = covariates / np.maximum(timed[:, :, _COUNT, None], 1)
        measured = (ahead[:, :, _ADDED] >= _MEASURED * volume[:, None]) & (volume > 0)[:, None]
        static, squares = (one / np.maximum(total[:, None], 1) for one in (static, squares))
        static = np.where(np.isclose(static**2, squares, rtol=1e-9, atol=0), static, np.nan)
        static[:, -1] = parts["level"].to_numpy()
        nothing = np.full(count, "", dtype=object)
        held_out = slice(self.task.horizon * self.held_out)
        nodes = Batch(
            keys=keys,
            hashes=hash_keys(keys, self.task.seed),
            starts=self.end - lengths,
            offsets=offsets_of(lengths),
            values=values[kept],
            observed=np.ones(lengths.sum(), bool),
            known=covariates[:, :span, : self.known][kept],
            future=covariates[:, span : span + self.task.horizon * (self.known > 0), : self.known],
            past=covariates[:, :span, self.known :][kept],
            static=static,
            groups=nothing,
            notes=nothing,
            features=np.empty((count, 0)),
            actual=np.where(measured, ahead[:, :, _VALUE] + outside, np.nan)[:, held_out],
            outside=outside[:, held_out],
            # The series have been turned into demand already.
            stock=np.ones((lengths.sum(), int(self.task.has_stock)), np.float32),
            actual_stock=np.ones((count, self.task.horizon * self.held_out * self.task.has_stock)),
            attributes=np.array(
                [
                    json.dumps([one, *json.loads(key)[1:]])
                    for one, key in zip(series, keys, strict=True)
                ],
                object,
            ),
        )
        # A node of later launches alone would not have been forecast at the cutoff.
        return nodes.take(total > 0) if self.held_out else nodes

    @property
    def _edges(self) -> list[int]:
        """Where each part of a node's sums ends."""
        periods = self.span + self.task.horizon
        own = 4 + 2 * len(self.task.static_levels)
        return np.cumsum(
            [periods * _CHANNELS, own, self.task.horizon, periods * (self.known + self.past)]
        ).tolist()

    def _sales(self, batch: Batch) -> Array:
        """A series without history is new, and its nodes must exist, or it was launched after the cutoff."""
        timed, own, outside, _ = self._edges
        sums, old = np.zeros((len(batch), outside)), batch.lengths > 0
        sums[:, timed] = not self.held_out
        if self.held_out:
            sums[~old, own:] = np.nan_to_num(batch.actual[~old])
        if old.any():
            sums[old] = self._contributions(batch.take(old))
        return sums

    def _covariates(self, batch: Batch) -> sparse.csr_array:
        """Most are indicators of events, and 0."""
        recent, width = batch.tail(self.span), self.known + self.past
        values = np.zeros((len(batch), self.span + self.task.horizon, width))
        cells = recent.owners * values.shape[1] + ranges(self.span - recent.lengths, recent.lengths)
        by_cell = values.reshape(len(batch) * values.shape[1], width)
        by_cell[cells, : self.known], by_cell[cells, self.known :] = recent.known, recent.past
        if self.known:
            values[batch.lengths > 0, self.span :, : self.known] = batch.future[batch.lengths > 0]
        entries = as_sparse(values.reshape(len(batch), -1))
        np.nan_to_num(entries.data, copy=False)
        return entries

    def _contributions(self, batch: Batch) -> Array:
        ended, span = has_ended(batch, self.task), self.span
        gone = np.where(ended, trailing_gaps(batch), has_stopped(batch))
        life = batch.cut(batch.lengths - gone, 1)
        ending = life.tail(level_window(self.task))
        first, last = first_levels(life, self.task), ending.mean(ending.values)
        recent, periods = batch.tail(span), np.arange(span)
        timed = np.zeros((len(batch), span + self.task.horizon, _CHANNELS))
        rows, places = recent.owners, ranges(span - recent.lengths, recent.lengths)
        alive = periods < span - gone[:, None]
        timed[rows, places, _VALUE] = recent.values * alive[rows, places]
        timed[rows, places, _COUNT] = 1
        timed[rows, places, _FRACTIONS] = recent.observed & (recent.values % 1 != 0)
        before = periods < span - batch.lengths[:, None]
        timed[:, :span, _ADDED] = before * first[:, None] - alive * (last * (gone > 0))[:, None]
        volume = (np.abs(last) + 1e-9) * ~ended
        timed[:, span:, _COUNT] = 1
        outside = np.zeros((len(batch), self.task.horizon))
        if self.held_out:
            outside = np.nan_to_num(batch.actual) * (gone > 0)[:, None]
            timed[:, span:, _VALUE] = np.nan_to_num(batch.actual) - outside
            timed[:, span:, _ADDED] = np.isfinite(batch.actual) * volume[:, None]
        own = [~ended, volume, batch.reduce(np.minimum) < 0, np.ones(len(batch))]
        return np.column_stack(
            [timed.reshape(len(batch), -1), *own, batch.static, batch.static**2, outside]
        )


def level_window(task: Task) -> int:
    """Return the periods over which a level is taken: a season, where there is one."""
    return max(task.season_length, 4) * (4 if task.season_length in (5, 7) else 1)


def first_levels(batch: Batch, task: Task) -> Array:
    beginning = batch.cut(np.minimum(batch.lengths, level_window(task)), 1)
    return beginning.mean(beginning.values)


def sum_by(owners: Array, rows: Array) -> Array:
    """Return the sum of the rows of each owner, numbered from 0."""
    return np.asarray(_membership(owners) @ rows)


def _membership(owners: Array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))


def _like_for_like(sums: Array, added: Array, window: int) -> Array:
    """What is added has no season of its own, so it takes on that of the rest."""
    whole = sums + added
    level = uniform_filter1d(whole, window, axis=1, mode="reflect")
    with np.errstate(all="ignore"):
        growth = np.clip(np.nan_to_num(level / (level - added), nan=1), 1 / 3, 2)
    return np.where(added == 0, sums, level + (whole - level) * np.where(level > added, growth, 1))
