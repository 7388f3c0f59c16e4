"""Make the results add up. Small nodes are settled in the task that holds their series, and the others on the driver.

The series are grouped by one level, such as the item. That level and those within it are *local*. The driver
holds the *shared* nodes, such as the stores and the total, and each of its rounds is a pass over the groups.
"""

import pickle
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from math import ceil, prod
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from flockcast.core.arrays import Array
from flockcast.core.batch_table import arrays_of, arrays_table
from flockcast.core.frame import PICKLES, Change, Frame, pickled
from flockcast.ensemble.outcome import Outcome
from flockcast.ensemble.totals.nodes import Hierarchy, parsed_attributes
from flockcast.ensemble.totals.reconciliation import (
    Leaves,
    reconcile,
    summing_matrix,
    sums_are_better,
)
from flockcast.errors import CountsDiffer
from flockcast.stages.panel import StoredPanel
from flockcast.stages.results import Results

_ONE_TASK = 15_000  # So many series and nodes are settled in one task, without any round.
_GROUP_SERIES = 5000
_CLOSE = 0.02  # Of its own usual error. A smaller gap of a shared node is not worth another pass.
_FEW_SHARED = 400  # Up to so many, the first pass measures how the local nodes resist them, which spares passes.
_READ = (
    *("hash", "level", "status", "outside", "nodes", "variance", "to_date"),
    *(f"forecast_{name}" for name in ("point", "periods", "least", "most")),
)


@dataclass(frozen=True)
class _Division:
    level: int
    """The place of the level by which the series are grouped."""
    local: Array
    """[levels] true for the levels whose nodes lie within that one's."""
    groups: int
    is_capped: bool
    """No node counts for less than the sum of its series. Runs before format 5 weigh it by its own errors alone."""
    large: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """The ids of that level's nodes with too many series for a task. They and the nodes within them are shared."""

    @classmethod
    def of(cls, hierarchy: Hierarchy, panel: StoredPanel, is_capped: bool) -> "_Division":
        """Choose the level that leaves the driver the fewest nodes."""
        if panel.size.series <= _ONE_TASK:
            return cls(0, np.ones(len(panel.nodes), bool), 1, is_capped)
        within = (hierarchy.columns[None] >= hierarchy.columns[:, None]).all(axis=2)
        within &= (panel.nodes * _GROUP_SERIES > panel.size.series)[:, None]
        level = int(np.argmax(within @ panel.nodes))
        return cls(level, within[level], max(ceil(panel.size.series / _GROUP_SERIES), 2), is_capped)

    def is_grouped(self, rows: Outcome) -> Array:
        return self.local[self.level] & ~np.isin(rows.nodes[:, self.level], self.large)

    def is_shared(self, rows: Outcome) -> Array:
        return (rows.level > 0) & ~(self.local[rows.level - 1] & self.is_grouped(rows))

    def variance(self, nodes: Outcome, of_series: Array) -> Array:
        """Return what weighs the nodes, given the summed variances of their series.

        A node errs more than independent series would, by shocks that the sum of the series misses too.
        """
        return np.minimum(nodes.variance, of_series) if self.is_capped else nodes.variance

    def local_nodes(self, rows: Outcome) -> tuple[Array, Array, Leaves]:
        """Return their forecasts and variances, and the series as summed into them."""
        nodes = rows.take((rows.level > 0) & ~self.is_shared(rows))
        leaves = _leaves(rows, _own_ids(nodes))
        return nodes.forecasts, self.variance(nodes, leaves.summing @ leaves.variance), leaves

    def by_group(
        self, results: Results, frame: Frame, function: Change, schema: pa.Schema
    ) -> Frame:
        blank, names = results.blank, frame.schema.names

        def labelled(piece: pa.Table) -> pa.Table:
            rows = arrays_of(piece.select(["hash", "nodes"]), blank)
            return piece.append_column(
                "group", [np.where(self.is_grouped(rows), rows.nodes[:, self.level], rows.hash)]
            )

        def in_order(rows: pa.Table) -> pa.Table | Iterable[pa.Table]:
            return function(
                rows.select(names).sort_by([("hash", "ascending"), ("key", "ascending")])
            )

        rows = frame.map(labelled, frame.schema.append(pa.field("group", pa.int64())))
        return rows.by_group("group", self.groups, in_order, schema)


class _Shared(NamedTuple):
    """The driver's nodes."""

    ids: Array
    multipliers: Array
    sums: Array
    """See `_added`."""


@dataclass(frozen=True)
class _Round:
    """What some groups add to the shared nodes. Only the first round has the `overlaps`."""

    sums: Array
    leaf_sums: Array
    """The forecasts and the variance of the series that the nodes' histories hold. Only those answer to the nodes."""
    overlaps: Any
    series: int

    def __add__(self, other: "_Round") -> "_Round":
        return _Round(*map(add, vars(self).values(), vars(other).values()))


def reconciled(results: Results, asked: str, panel: StoredPanel) -> Results:
    held_out, method = results.fitted.validation.held_out, asked
    division = _Division.of(Hierarchy.of(results.options), panel, "capped" in held_out)
    nodes, sample = _survey(results, division)
    if len(large := _own_ids(nodes)[division.local[nodes.level - 1]]):
        division = replace(division, large=large)
        nodes, sample = _survey(results, division)
    if asked == "auto":
        is_better = len(sample) and sums_are_better(
            held_out, sample[:, 0], sample[:, 1], sample[:, 2:]
        )
        method = "bottom-up" if is_better else "wls"

    def make() -> Frame:
        blank, shared = results.blank, _settle_shared(results, division, nodes, method, panel)

        def moved(rows: pa.Table) -> pa.Table:
            return arrays_table(_moved(arrays_of(rows, blank), division, shared, method))

        return division.by_group(results, results.frame, moved, results.frame.schema)

    return replace(
        results, frame=panel.workspace.table(f"{panel.name}reconciled", make), reconciled=method
    )


def _survey(results: Results, division: _Division) -> tuple[Outcome, Array]:
    """Return the shared nodes, with those that are too large for a group; and the validated rows' labels."""
    validated = results.fitted.validation.held_out["hashes"]

    def chosen(rows: Outcome) -> list[tuple[Outcome, Array, int]]:
        is_large = (rows.level == division.level + 1) & (division.groups > 1)
        is_large[is_large] = [
            row[0] > _GROUP_SERIES for row in parsed_attributes(rows.attributes[is_large])
        ]
        labels = np.column_stack([rows.hash, rows.level, rows.nodes])[np.isin(rows.hash, validated)]
        return [
            (rows.take(division.is_shared(rows) | is_large), labels, int(np.sum(rows.level == 0)))
        ]

    parts, labels, counts = zip(*results.summarise(chosen, "attributes", *_READ) or (), strict=True)
    results.check_count(sum(counts))
    nodes, sample = Outcome.join(parts), np.vstack(labels)
    _refuse_twins(sample[:, 0])
    return nodes.take(np.argsort(_own_ids(nodes))), sample


def _settle_shared(
    results: Results, division: _Division, nodes: Outcome, method: str, panel: StoredPanel
) -> _Shared:
    ids, blank, horizon = _own_ids(nodes), results.blank, nodes.forecast.horizon
    multipliers = np.zeros((len(ids), horizon))
    if not len(ids):
        return _Shared(ids, multipliers, _added(nodes, multipliers))
    light = results.frame.select("key", *_READ)
    # A group is stored as one row, so that the rounds need no shuffle.
    groups = panel.workspace.table(
        f"{panel.name}groups", lambda: division.by_group(results, light, pickled, PICKLES)
    )

    def of_group(multipliers: Array, group: pa.Scalar) -> _Round:
        rows = arrays_of(pickle.loads(group.as_buffer()), blank)
        after = _settled(rows, division, ids, multipliers, method)
        return _Round(
            sums=_summing(rows, ids) @ _added(rows, after),
            leaf_sums=_summing(rows, ids, _is_leaf(rows)) @ np.column_stack([after, rows.variance]),
            overlaps=0 if multipliers.any() else _overlaps(rows, division, ids),
            series=int(np.sum(rows.level == 0)),
        )

    @cache
    def summed(given: bytes) -> _Round:
        of_one = partial(of_group, np.frombuffer(given).reshape(-1, horizon))
        totals = groups.summarise(lambda piece: reduce(add, map(of_one, piece["pickle"])))
        assert totals is not None
        results.check_count(totals.series)
        return totals

    if method == "wls":
        first = summed(multipliers.tobytes())
        variance = division.variance(nodes, first.leaf_sums[:, -1])
        close = _CLOSE * np.sqrt((nodes.variance + 1e-300) / (variance + 1e-300))[:, None]
        multipliers, _ = reconcile(
            nodes.forecasts,
            variance,
            first.overlaps,
            lambda tried: summed(tried.tobytes()).leaf_sums[:, :-1],
            close,
        )
    return _Shared(ids, multipliers, summed(multipliers.tobytes()).sums)


def _overlaps(rows: Outcome, division: _Division, shared: Array) -> sparse.csr_array:
    leaves, (_, variance, local) = _leaves(rows, shared), division.local_nodes(rows)
    if len(shared) > _FEW_SHARED or not len(variance):
        return leaves.overlaps
    return leaves.overlaps_beside(local, variance)


def _settled(
    rows: Outcome, division: _Division, shared: Array, multipliers: Array, method: str
) -> Array:
    """Return [n, horizon] the forecasts of a group's series, given the multipliers of the `shared` nodes."""
    forecasts, variance, leaves = division.local_nodes(rows)
    leaves = replace(leaves, forecasts=_leaves(rows, shared).pulled(multipliers))
    own = np.zeros(forecasts.shape)
    if method == "wls" and len(own):
        own, _ = reconcile(forecasts, variance, leaves.overlaps, leaves.sums)
    return np.where(_is_leaf(rows)[:, None], leaves.moved(own), rows.forecasts)


def _added(rows: Outcome, after: Array) -> Array:
    """Return what each series adds to its nodes: its forecasts, a variance, and what its calendar periods have had.

    A series that no node's history holds comes on top, with its variance.
    """
    had = rows.to_date.reshape(len(rows), prod(rows.to_date.shape[1:]))
    return np.column_stack([np.nan_to_num(after), rows.variance * rows.outside, had])


def _refuse_twins(ids: Array) -> None:
    if len(np.unique(ids)) < len(ids):
        raise CountsDiffer("A total was stored twice, as by a task that was lost. Run again.")


def _own_ids(nodes: Outcome) -> Array:
    return nodes.nodes[np.arange(len(nodes)), nodes.level - 1]


def _is_leaf(rows: Outcome) -> Array:
    return (rows.level == 0) & rows.is_forecast & ~rows.outside


def _summing(rows: Outcome, ids: Array, chosen: Array | None = None) -> sparse.csr_array:
    _refuse_twins(ids)
    return summing_matrix(
        np.where((rows.level == 0 if chosen is None else chosen)[:, None], rows.nodes, -1), ids
    )


def _leaves(rows: Outcome, ids: Array) -> Leaves:
    forecast = rows.forecast
    limits, closed = (
        np.column_stack([forecast.least, forecast.most]),
        forecast.periods[:, : forecast.horizon] == 0,
    )
    return Leaves(
        _summing(rows, ids, _is_leaf(rows)),
        np.nan_to_num(rows.forecasts),
        rows.variance,
        limits,
        closed,
    )


def _moved(rows: Outcome, division: _Division, shared: _Shared, method: str) -> Outcome:
    horizon, nodes = rows.forecast.horizon, rows.level > 0
    after = _settled(rows, division, shared.ids, shared.multipliers, method)
    ids, is_shared = _own_ids(rows)[nodes], division.is_shared(rows)[nodes]
    sums = _summing(rows, ids) @ _added(rows, after)
    sums[is_shared] = shared.sums[np.searchsorted(shared.ids, ids[is_shared])]
    deviations = np.zeros(rows.forecast.point.shape)
    after[nodes], deviations[nodes, :horizon] = sums[:, :horizon], np.sqrt(sums[:, horizon, None])
    rows.to_date[nodes] = sums[:, horizon + 1 :].reshape(rows.to_date[nodes].shape)
    return replace(
        rows, forecast=rows.forecast.moved(after - rows.forecasts).widened(deviations).finished()
    )
