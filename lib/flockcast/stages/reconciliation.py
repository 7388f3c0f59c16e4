"""Make the results add up. The driver holds the nodes, and the series stay where they are."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch_table import arrays_of, arrays_table
from flockcast.core.frame import Frame
from flockcast.ensemble.outcome import Outcome
from flockcast.ensemble.totals.reconciliation import Leaves, reconcile, sums_are_better
from flockcast.stages.results import Results
from flockcast.storage.workspace import Workspace

_READ = ("level", "status", "outside", "nodes", "variance", "to_date", "forecast")


def reconciled(results: Results, asked: str, workspace: Workspace, name: str) -> Results:
    method = _chosen_method(results) if asked == "auto" else asked
    frame = workspace.table(f"{name}reconciled", lambda: _reconciled(results, method))
    return replace(results, frame=frame, reconciled=method)


def _chosen_method(results: Results) -> str:
    held_out = results.fitted.validation.held_out
    if not len(hashes := np.unique(held_out["hashes"])):
        return "wls"
    low = replace(results, frame=results.frame.between("hash", 0, int(hashes.max()) + 1))
    parts = low.summarise(
        lambda rows: [rows.take(np.isin(rows.hash, hashes))], "hash", "level", "nodes"
    )
    sample = Outcome.join(parts or [results.blank])
    return (
        "bottom-up"
        if len(sample) and sums_are_better(held_out, sample.hash, sample.level, sample.nodes)
        else "wls"
    )


def _reconciled(results: Results, method: str) -> Frame:
    nodes = results.nodes.collect(*_READ)
    if not len(nodes):
        return results.frame
    nodes = nodes.take(np.argsort(_own_ids(nodes)))
    ids, horizon = _own_ids(nodes), nodes.forecast.horizon

    def summed(values_of: Callable[[Outcome], Array], width: int) -> Array:
        def of_piece(rows: Outcome) -> Array:
            places, totals = np.searchsorted(ids, rows.nodes), np.zeros((len(ids), width))
            for level in places.T:
                np.add.at(totals, level, values_of(rows))
            return totals

        totals = results.series.summarise(of_piece, *_READ)
        assert totals is not None
        return totals

    def sums(multipliers: Array) -> Array:
        return summed(
            lambda rows: _leaves(rows, ids).moved(multipliers) * _is_leaf(rows)[:, None], horizon
        )

    multipliers = np.zeros((len(ids), horizon))
    if method == "bottom-up":
        totals = sums(multipliers)
    else:
        overlaps = results.series.summarise(
            lambda rows: _leaves(rows.take(_is_leaf(rows)), ids).overlaps(len(ids)), *_READ
        )
        multipliers, totals = reconcile(nodes.forecasts, nodes.variance, overlaps, sums)

    def apart(rows: Outcome) -> Array:
        """What no node's history holds comes on top, with its variance. What a node has had is its series' sum."""
        outside = np.column_stack([rows.forecasts, rows.variance])
        return np.hstack(
            [np.where(rows.outside[:, None], outside, 0), rows.to_date.reshape(len(rows), -1)]
        )

    added = summed(apart, horizon + 1 + nodes.to_date[0].size)
    added[:, :horizon] += totals
    blank = results.blank
    return results.frame.map(
        lambda rows: arrays_table(_moved(arrays_of(rows, blank), ids, multipliers, added)),
        results.frame.schema,
    )


def _own_ids(nodes: Outcome) -> Array:
    return nodes.nodes[np.arange(len(nodes)), nodes.level - 1]


def _is_leaf(rows: Outcome) -> Array:
    return (rows.level == 0) & rows.is_forecast & ~rows.outside


def _leaves(rows: Outcome, ids: Array) -> Leaves:
    forecast, nodes = rows.forecast, np.searchsorted(ids, rows.nodes).clip(max=len(ids) - 1)
    limits, closed = (
        np.column_stack([forecast.least, forecast.most]),
        forecast.periods[:, : forecast.horizon] == 0,
    )
    return Leaves(nodes, np.nan_to_num(rows.forecasts), rows.variance, limits, closed)


def _moved(rows: Outcome, ids: Array, multipliers: Array, sums: Array) -> Outcome:
    horizon, leaves, nodes = rows.forecast.horizon, _is_leaf(rows), rows.level > 0
    after, deviations = rows.forecasts.copy(), np.zeros(rows.forecast.point.shape)
    after[leaves] = _leaves(rows.take(leaves), ids).moved(multipliers)
    own = sums[np.searchsorted(ids, _own_ids(rows.take(nodes)))]
    after[nodes], deviations[nodes, :horizon] = own[:, :horizon], np.sqrt(own[:, horizon, None])
    rows.to_date[nodes] = own[:, horizon + 1 :].reshape(rows.to_date[nodes].shape)
    return replace(
        rows, forecast=rows.forecast.moved(after - rows.forecasts).widened(deviations).finished()
    )
