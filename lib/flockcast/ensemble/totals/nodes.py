"""The nodes above the series, and their histories: like for like, as if today's series had always been there.

A plain sum steps up at each launch and down at each end, and a model would carry those steps on.
So a series counts at its first level before its launch, and one that has ended is taken out at
its last level. Gaps are filled before the sum.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from flockcast.core.arrays import Array, as_sparse, chunks, has_values, offsets_of, ranges
from flockcast.core.batch import Batch, hash_keys
from flockcast.core.batch_table import sparse_bytes, sparse_matrix
from flockcast.core.keys import key_of
from flockcast.core.panel import in_sample
from flockcast.history.cleaning import cleaned, has_ended
from flockcast.history.zeros import idle_periods
from flockcast.input.options import InputOptions
from flockcast.task import Task


@dataclass(frozen=True)
class Hierarchy:
    names: tuple[str, ...]
    columns: Array
    """[levels, columns] true where a level keeps a column apart."""

    @classmethod
    def of(cls, options: InputOptions) -> "Hierarchy":
        kept = [[name in level for name in options.level_columns] for level in options.levels]
        return cls(options.aggregate, np.array(kept, bool))

    def nodes(self, attributes: Array) -> list[tuple[Array, list[str]]]:
        """Return, for each level, [n] the number of each series' node, and the nodes' keys."""
        rows = parsed_attributes(attributes)
        by_level = []
        for name, kept in zip(self.names, self.columns.tolist(), strict=True):
            numbers: dict[tuple[str | None, ...], int] = {}
            labels = (
                tuple(value if keep else None for value, keep in zip(row[1:], kept, strict=True))
                for row in rows
            )
            owners = np.array(
                [numbers.setdefault(label, len(numbers)) for label in labels], np.int64
            )
            by_level.append((owners, [key_of([name, *label]) for label in numbers]))
        return by_level

    def node_ids(self, attributes: Array) -> Array:
        """Return [n, levels] the id of each row's node at each level. A node's row holds its own id too."""
        return np.column_stack(
            [hash_keys(keys, 0)[owners] for owners, keys in self.nodes(attributes)]
        )


def summed_series(batch: Batch) -> Array:
    """Return [n] how many series each row is the sum of."""
    if not any(batch.attributes[:1]):
        return np.ones(len(batch))
    return np.array([row[0] for row in parsed_attributes(batch.attributes)], float)


def parsed_attributes(attributes: Array) -> list[list[Any]]:
    return json.loads(f"[{','.join(attributes)}]")


PARTS = pa.schema({"key": pa.string(), "id": pa.int64(), "level": pa.int64(), "sums": pa.binary()})
_CELLS = 4_000_000  # Series are laid out densely in chunks of this size, which bounds the memory.
# The channels of a period: the sales; the like-for-like correction, or in a held-out period the
# volume of the series that have a value; the number of series; and how many values are not whole.
_VALUE, _ADDED, _COUNT, _FRACTIONS, _CHANNELS = range(5)
# A node's figures: its living series, their volume, those with negative values, and all its series.
_FIGURES = 4
# The season is scaled only within these factors, since scaling it scales the noise too.
_SEASON_SCALING = (1 / 3, 2)
_MEASURED = 0.95  # A held-out total is known if series with this share of its volume are.


@dataclass(frozen=True)
class Totals:
    """Sums series into nodes in two steps, `parts` and `nodes`, so that batches can be summed apart.

    A series contributes one row, and a node is the plain sum of its series' rows. A row has four blocks:

    1. [span + horizon, channels], see `_CHANNELS`
    2. the figures, see `_FIGURES`, then the static attributes and their squares
    3. [horizon] held-out sales of series that are not in the like-for-like history
    4. [span + horizon, known + past] the covariates
    """

    hierarchy: Hierarchy
    task: Task
    span: int
    """The number of periods of history that a node gets."""
    end: int
    """The period of the first forecast."""
    known: int
    past: int
    """`known` and `past` count the covariate columns of each kind."""
    held_out: bool

    def parts(self, batch: Batch, shares: Array | None = None) -> Iterator[pa.Table]:
        """Yield what the series of a batch add to their nodes; by level, only to a sample of those `shares`."""
        new = (batch.lengths == 0) & (not self.held_out)
        batch = cleaned(batch, self.task)
        batch = batch.take((batch.lengths > 0) | new | has_values(batch.actual))
        for part in chunks(np.full(len(batch), self.edges[-1]), _CELLS):
            chunk = batch.take(np.arange(len(batch))[part])
            entries = sparse.hstack(
                [as_sparse(self._sales(chunk)), self._covariates(chunk)], format="csr"
            )
            for level, (owners, keys) in enumerate(self.hierarchy.nodes(chunk.attributes), 1):
                kept = (
                    in_sample(hash_keys(keys, self.task.seed), shares[level])
                    if shares is not None and shares[level] < 1
                    else np.ones(len(keys), bool)
                )
                keys, sums = list(compress(keys, kept)), _membership(owners)[kept] @ entries
                yield pa.table(
                    [keys, hash_keys(keys, 0), np.full(len(keys), level), sparse_bytes(sums)],
                    schema=PARTS,
                )

    def nodes(self, parts: pa.Table) -> Batch:
        """Return the nodes, from all of their parts."""
        parts, summed = added_up(parts, self.edges[-1])
        sums = summed.toarray()
        keys, span, count = parts["key"].to_numpy(), self.span, len(parts)
        timed, figures, outside, covariates = np.split(sums, self.edges[:-1], axis=1)
        timed = timed.reshape(count, span + self.task.horizon, _CHANNELS)
        covariates = covariates.reshape(*timed.shape[:2], self.known + self.past)
        living, volume, negative, all_series = figures.T[:_FIGURES]
        past, ahead = timed[:, :span], timed[:, span:]
        lengths = span - (past[:, :, _COUNT] > 0).argmax(axis=1)
        kept = np.arange(span) >= span - lengths[:, None]
        values = self._history(past, negative > 0)
        values[living == 0] = 0
        covariates = covariates / np.maximum(timed[:, :, _COUNT, None], 1)
        measured = (ahead[:, :, _ADDED] >= _MEASURED * volume[:, None]) & (volume > 0)[:, None]
        static = _common_attributes(figures[:, _FIGURES:], all_series)
        static[:, -1] = parts["level"].to_numpy()
        nothing = np.full(count, "", dtype=object)
        held_out = slice(self.task.horizon * self.held_out)
        attributes = [
            json.dumps([series, *json.loads(key)[1:]])
            for series, key in zip(living, keys, strict=True)
        ]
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
            attributes=np.array(attributes, object),
        )
        # A node of later launches alone would not have been forecast at the cutoff.
        return nodes.take(all_series > 0) if self.held_out else nodes

    def _history(self, past: Array, may_be_negative: Array) -> Array:
        """Return [nodes, span] like-for-like values of [nodes, span, channels], whole if the series are."""
        values = _like_for_like(past[:, :, _VALUE], past[:, :, _ADDED], level_window(self.task))
        values = np.where(may_be_negative[:, None], values, np.maximum(values, 0))
        return np.where(past[:, :, _FRACTIONS].any(axis=1, keepdims=True), values, values.round())

    @property
    def edges(self) -> list[int]:
        """Where each of the four blocks of a row ends."""
        periods = self.span + self.task.horizon
        figures = _FIGURES + 2 * len(self.task.static_levels)
        return np.cumsum(
            [periods * _CHANNELS, figures, self.task.horizon, periods * (self.known + self.past)]
        ).tolist()

    def _sales(self, batch: Batch) -> Array:
        """Return the first three blocks of each series' row.

        A series without history is new, and counts as living so that its nodes exist. Where values
        are held out, it was launched after the cutoff, and only its held-out sales count.
        """
        channels_end, figures_end, outside_end, _ = self.edges
        sums, has_history = np.zeros((len(batch), outside_end)), batch.lengths > 0
        sums[:, channels_end] = not self.held_out
        if self.held_out:
            sums[~has_history, figures_end:] = np.nan_to_num(batch.actual[~has_history])
        if has_history.any():
            sums[has_history] = self._contributions(batch.take(has_history))
        return sums

    def _covariates(self, batch: Batch) -> sparse.csr_array:
        """Return the last block of each series' row. It is sparse, as most covariates indicate rare events."""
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
        """Return the first three blocks of the rows of series that have a history."""
        ended, span = has_ended(batch, self.task), self.span
        periods_gone = np.where(
            ended, batch.trailing(~batch.observed), idle_periods(batch, self.task)
        )
        batch = batch.bare
        life = batch.cut(batch.lengths - periods_gone, 1)
        ending = life.tail(level_window(self.task))
        first_level, last_level = first_levels(life, self.task), ending.mean(ending.values)
        recent, periods = batch.tail(span), np.arange(span)
        timed = np.zeros((len(batch), span + self.task.horizon, _CHANNELS))
        rows, places = recent.owners, ranges(span - recent.lengths, recent.lengths)
        alive = periods < span - periods_gone[:, None]
        timed[rows, places, _VALUE] = recent.values * alive[rows, places]
        timed[rows, places, _COUNT] = 1
        timed[rows, places, _FRACTIONS] = recent.observed & (recent.values % 1 != 0)
        before_launch = periods < span - batch.lengths[:, None]
        timed[:, :span, _ADDED] = (
            before_launch * first_level[:, None]
            - alive * (last_level * (periods_gone > 0))[:, None]
        )
        volume = (np.abs(last_level) + 1e-9) * ~ended
        timed[:, span:, _COUNT] = 1
        outside = np.zeros((len(batch), self.task.horizon))
        if self.held_out:
            outside = np.nan_to_num(batch.actual) * (periods_gone > 0)[:, None]
            timed[:, span:, _VALUE] = np.nan_to_num(batch.actual) - outside
            timed[:, span:, _ADDED] = np.isfinite(batch.actual) * volume[:, None]
        figures = [~ended, volume, batch.reduce(np.minimum) < 0, np.ones(len(batch))]
        return np.column_stack(
            [timed.reshape(len(batch), -1), *figures, batch.static, batch.static**2, outside]
        )


def level_window(task: Task) -> int:
    """Return the periods over which a level is taken: a week of hours, four weeks of days, or else a season."""
    if task.period_days < 2:
        return round((7 if task.is_intraday else 28) / task.period_days)
    return max(task.season_length, 4)


def first_levels(batch: Batch, task: Task) -> Array:
    """Return [n] the mean of each series' first values."""
    beginning = batch.cut(np.minimum(batch.lengths, level_window(task)), 1)
    return beginning.mean(beginning.values)


def added_up(parts: pa.Table, width: int = 0) -> tuple[pa.Table, sparse.csr_array]:
    """Return a row of `PARTS` for each id, and [ids, width or more] their sums."""
    _, firsts, owners = np.unique(parts["id"].to_numpy(), return_index=True, return_inverse=True)
    return parts.drop_columns("sums").take(firsts), _membership(owners) @ sparse_matrix(
        parts["sums"], width
    )


def sum_by(owners: Array, rows: Array) -> Array:
    """Return the sum of the rows of each owner, numbered from 0."""
    return np.asarray(_membership(owners) @ rows)


def _membership(owners: Array) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))


def _common_attributes(sums: Array, series: Array) -> Array:
    """Return [nodes, attributes] the value that all of a node's [nodes] `series` share, or NaN.

    `sums` is [nodes, 2 * attributes]: the sums of the attributes, then those of their squares.
    """
    means, mean_squares = np.hsplit(sums / np.maximum(series[:, None], 1), 2)
    return np.where(np.isclose(means**2, mean_squares, rtol=1e-9, atol=0), means, np.nan)


def _like_for_like(sums: Array, added: Array, window: int) -> Array:
    """Return [nodes, span] the `sums` plus the levels `added` for launches and ends.

    An added level has no season, so the swings around the moving mean are scaled to the new size.
    """
    corrected = sums + added
    level = uniform_filter1d(corrected, window, axis=1, mode="reflect")
    with np.errstate(all="ignore"):
        scaling = np.clip(np.nan_to_num(level / (level - added), nan=1), *_SEASON_SCALING)
    return np.where(
        added == 0, sums, level + (corrected - level) * np.where(level > added, scaling, 1)
    )
