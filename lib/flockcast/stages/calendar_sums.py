"""The tables of `--sum-by`: what a calendar period has had, and what is still to come in it."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.batch_table import flat, lists, matrix, nullable
from flockcast.core.frame import Frame
from flockcast.stages.results import Results

_READ = ("key", "status", "scorable", "end", "actual", "sums", "unit_value")


def summed_table(
    results: Results, with_actual: bool, of_nodes: bool = False, with_worth: bool = False
) -> Frame:
    outputs, calendar_sums = results.outputs, results.outputs.calendar_sums
    assert calendar_sums
    names = ["forecast", *outputs.names]
    schema = pa.schema(
        {
            "key": pa.string(),
            "sum_by": pa.string(),
            "time": pa.int64(),
            "to_date": pa.float64(),
            "complete": pa.bool_(),
        }
        | dict.fromkeys(
            [*["actual"] * with_actual, *names, *["unit_value"] * with_worth], pa.float64()
        )
    )
    firsts = len(outputs.lead_times) + np.cumsum([0, *calendar_sums.counts])

    def of_one_end(rows: pa.Table, end: int) -> Iterator[pa.Table]:
        sums = flat(rows["sums"]).reshape(len(rows), len(names), -1)
        had = flat(rows["to_date"]).reshape(len(rows), -1, 2)
        for at, buckets in enumerate(calendar_sums.buckets(end)):
            used = np.flatnonzero(buckets.ahead.any(axis=1))
            sold, estimated = (np.outer(one, used == 0) for one in had[:, at].T)
            columns = [
                rows["key"].take(np.arange(len(rows)).repeat(len(used))),
                pa.repeat(calendar_sums.frequencies[at], sold.size),
                np.tile(buckets.stamps[used], len(rows)),
                sold.ravel(),
                np.tile(buckets.complete[used], len(rows)),
            ]
            if with_actual:
                actual, windows = matrix(rows["actual"]), buckets.ahead[used].T
                is_unknown = (np.isnan(actual) @ windows > 0) | (estimated != 0)
                columns.append(
                    nullable(
                        np.where(is_unknown, np.nan, sold + np.nan_to_num(actual) @ windows).ravel()
                    )
                )
            values = sums[:, :, firsts[at] + used] + (sold + estimated)[:, None]
            columns += [one.ravel() for one in values.swapaxes(0, 1)]
            columns += [rows["unit_value"].to_numpy().repeat(len(used))] * with_worth
            yield pa.table(columns, schema=schema)

    def shape(rows: pa.Table) -> Iterator[pa.Table]:
        rows = rows.filter(
            rows["scorable"] if with_actual else pc.not_equal(rows["status"], "skipped")
        )
        for end in np.unique(rows["end"].to_numpy()):
            yield from of_one_end(rows.filter(pc.equal(rows["end"], end)), int(end))

    rows = _nodes_to_date(results) if of_nodes else results.series.frame.select(*_READ, "to_date")
    return rows.map(shape, schema)


def _nodes_to_date(results: Results) -> Frame:
    """A node's history is like for like, so what it has really had is summed from its series."""
    assert results.outputs.calendar_sums
    names = [f"had_{at}" for at in range(2 * len(results.outputs.calendar_sums.frequencies))]
    parts = pa.schema({"node": pa.int64()} | dict.fromkeys(names, pa.float64()))

    def by_node(rows: pa.Table) -> pa.Table:
        nodes = matrix(rows["nodes"])
        return pa.table(
            [nodes.ravel(), *(one.repeat(nodes.shape[1]) for one in matrix(rows["to_date"]).T)],
            schema=parts,
        )

    own = results.nodes.frame.select(*_READ, "level", "nodes")
    numbered, joined = (
        own.schema.append(parts.field("node")),
        own.schema.append(pa.field("to_date", pa.list_(pa.float64()))),
    )

    def with_id(rows: pa.Table) -> pa.Table:
        ids = matrix(rows["nodes"])[np.arange(len(rows)), rows["level"].to_numpy() - 1]
        return rows.append_column("node", pa.array(ids))

    def with_sums(rows: pa.Table) -> pa.Table:
        had = np.column_stack([rows[name].to_numpy() for name in names])
        return rows.select(joined.names[:-1]).append_column("to_date", lists(had))

    sums = results.series.frame.select("nodes", "to_date").map(by_node, parts)
    sums = sums.aggregate(["node"], **{name: ("sum", name) for name in names})
    return own.map(with_id, numbered).join(sums, ["node"]).map(with_sums, joined)
