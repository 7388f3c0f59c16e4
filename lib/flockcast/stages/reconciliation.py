"""Make the results add up. The driver holds the nodes, and the series stay where they are."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse
from scipy.special import ndtri

from flockcast.core.arrays import Array
from flockcast.core.batch_table import flat, lists, matrix
from flockcast.core.frame import Frame
from flockcast.ensemble.forecast import Outputs, open_limits
from flockcast.ensemble.totals.reconciliation import Leaves, reconcile, sums_are_better
from flockcast.stages.results import Results

_LEAF_COLUMNS = ("level", "status", "outside", "nodes", "forecasts", "variance", "limits", "closed")
_STREAMED = 500_000  # Sums of more cells than this come to the driver a task at a time.
_OVERLAPS = pa.schema({"left": pa.int64(), "right": pa.int64(), "shared": pa.float64()})
_SUMS = pa.schema({"nodes": pa.list_(pa.int64()), "sums": pa.list_(pa.float64())})


def chosen_method(results: Results, asked: str) -> str:
    held_out = results.fitted.validation.held_out
    if asked != "auto" or not len(held_out["hashes"]):
        return "wls" if asked == "auto" else asked
    end = int(held_out["hashes"].max()) + 1
    rows = results.frame.select("hash", "level", "nodes").between("hash", 0, end)
    wanted = pa.array(np.unique(held_out["hashes"]))
    sample = rows.map(
        lambda piece: piece.filter(pc.is_in(piece["hash"], wanted)), rows.schema
    ).collect()
    described = sample["hash"].to_numpy(), sample["level"].to_numpy(), matrix(sample["nodes"])
    return "bottom-up" if len(sample) and sums_are_better(held_out, *described) else "wls"


def reconciled(results: Results, method: str) -> Frame:
    nodes = (
        results.frame.select("level", "nodes", "forecasts", "variance")
        .between("level", 1)
        .collect()
    )
    if not len(nodes):
        return results.frame
    nodes = nodes.take(np.argsort(_own_ids(nodes)))
    ids, forecasts = _own_ids(nodes), matrix(nodes["forecasts"])
    series = results.frame.select(*_LEAF_COLUMNS).between("level", 0, 1)

    def sums(multipliers: Array, leaves_of: Callable[[pa.Table, Array], Leaves] = _inside) -> Array:
        def add(pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
            totals, touched = np.zeros(multipliers.shape), np.zeros(len(ids), bool)
            for piece in pieces:
                if len((leaves := leaves_of(piece, ids)).nodes):
                    places, parts = leaves.sums(multipliers)
                    totals[places] += parts
                    touched[places] = True
            yield pa.table([[np.flatnonzero(touched)], [totals[touched].ravel()]], schema=_SUMS)

        totals = np.zeros(multipliers.shape)
        added = series.pipe(add, _SUMS)
        for parts in added.pieces() if totals.size > _STREAMED else [added.collect()]:
            np.add.at(
                totals, flat(parts["nodes"]), flat(parts["sums"]).reshape(-1, multipliers.shape[1])
            )
        return totals

    if method == "bottom-up":
        multipliers = np.zeros(forecasts.shape)
        totals = sums(multipliers)
    else:
        multipliers, totals = reconcile(
            forecasts, nodes["variance"].to_numpy(), _overlaps(series, ids), sums
        )
    # What no node's history holds comes on top. The last column is its variance.
    added = sums(np.zeros((len(ids), forecasts.shape[1] + 1)), _outside)
    move = partial(_moved, results.outputs, ids, multipliers, totals + added[:, :-1], added[:, -1])
    return results.frame.map(move, results.frame.schema)


def _own_ids(nodes: pa.Table) -> Array:
    return matrix(nodes["nodes"])[np.arange(len(nodes)), nodes["level"].to_numpy() - 1]


def _is_leaf(rows: pa.Table) -> Array:
    return (
        (rows["level"].to_numpy() == 0)
        & pc.not_equal(rows["status"], "skipped").to_numpy()
        & ~rows["outside"].to_numpy()
    )


def _inside(rows: pa.Table, ids: Array) -> Leaves:
    return _leaves(rows.filter(_is_leaf(rows)), ids)


def _outside(rows: pa.Table, ids: Array) -> Leaves:
    leaves = _leaves(rows.filter(rows["outside"]), ids)
    unlimited = np.tile([-np.inf, np.inf], (len(leaves.nodes), 1))
    return Leaves(
        leaves.nodes,
        np.column_stack([leaves.forecasts, leaves.variance]),
        leaves.variance,
        unlimited,
    )


def _leaves(rows: pa.Table, ids: Array) -> Leaves:
    nodes = np.searchsorted(ids, matrix(rows["nodes"]))
    return Leaves(
        nodes,
        matrix(rows["forecasts"]),
        rows["variance"].to_numpy(),
        matrix(rows["limits"]),
        matrix(rows["closed"]),
    )


def _overlaps(series: Frame, ids: Array) -> sparse.csr_array:
    def share(rows: pa.Table) -> Iterator[pa.Table]:
        if len(rows := rows.filter(_is_leaf(rows))):
            found = _leaves(rows, ids).overlaps(len(ids))
            yield pa.table(
                [found.row.astype(np.int64), found.col.astype(np.int64), found.data],
                schema=_OVERLAPS,
            )

    pairs = (
        series.map(share, _OVERLAPS)
        .aggregate(["left", "right"], shared=("sum", "shared"))
        .collect()
    )
    left, right, shared = (one.to_numpy() for one in pairs.columns)
    return sparse.csr_array((shared, (left, right)), (len(ids), len(ids)))


def _moved(
    outputs: Outputs, ids: Array, multipliers: Array, totals: Array, variance: Array, rows: pa.Table
) -> pa.Table:
    """Bounds move with their forecast, except those of sparse demand, which rest on zero.

    A node's band also widens by the `variance` of the series outside its history.
    """
    before, leaves, nodes = matrix(rows["forecasts"]), _is_leaf(rows), rows["level"].to_numpy() > 0
    after, (least, most) = before.copy(), matrix(rows["limits"]).T[:, :, None, None]
    if leaves.any():
        after[leaves] = _leaves(rows.filter(leaves), ids).moved(multipliers)
    widening = np.zeros((len(rows), 1, 1))
    if nodes.any():
        places = np.searchsorted(ids, _own_ids(rows.filter(nodes)))
        after[nodes], widening[nodes, 0, 0] = totals[places], np.sqrt(variance[places])
    open = (~matrix(rows["closed"]) | (after != 0))[:, None]
    least = np.minimum(least, np.where(open, after[:, None], np.inf).min(axis=2, keepdims=True))
    most = np.maximum(most, after.max(axis=1)[:, None, None])
    regular, whole = ~rows["intermittent"].to_numpy()[:, None, None], rows["whole"].to_numpy()
    shift, names = (after - before)[:, None], len(outputs.names)
    bounds = flat(rows["bounds"]).reshape(len(rows), names, before.shape[1]) + shift * regular
    reach, added = bounds - after[:, None], widening * ndtri(outputs.shares)[:, None]
    widened = after[:, None] + np.where(
        reach * added >= 0, np.sign(added) * np.hypot(reach, added), reach + added
    )
    bounds = np.where(added != 0, widened, bounds)
    paths = outputs.finish(
        np.concatenate([after[:, None], bounds], axis=1), *open_limits(least, most, open), whole
    )
    ends = rows["end"].to_numpy()
    sums = flat(rows["sums"]).reshape(len(rows), 1 + names, outputs.sum_count)
    sums += outputs.summed(shift, ends) * (regular | (np.arange(1 + names) == 0)[:, None])
    changed = {
        "forecasts": paths[:, 0],
        "bounds": paths[:, 1:],
        "sums": outputs.finish(sums, *open_limits(least, most, outputs.summed(open, ends)), whole),
    }
    return pa.table(
        [lists(changed[one]) if one in changed else rows[one] for one in rows.column_names],
        schema=rows.schema,
    )
