"""Add the aggregate nodes to a panel, so that the ensemble forecasts them like any series."""

from dataclasses import replace
from math import ceil

import numpy as np
import pyarrow as pa

from flockcast.core.batch_table import SCHEMA, from_table, matrix, to_table
from flockcast.core.frame import Frame
from flockcast.core.panel import PanelSize
from flockcast.hierarchy.levels import Hierarchy
from flockcast.hierarchy.totals import PARTS, Totals
from flockcast.stages.panel import StoredPanel
from flockcast.task import Task

_VALUES_PER_GROUP = 3_000_000


def add_nodes(panel: StoredPanel, hierarchy: Hierarchy, task: Task, history: int) -> StoredPanel:
    """`history` is the most periods that any member reads."""
    described = panel.frame.select(
        "start", "length", "known_columns", "past_columns", "siblings_columns", "actual"
    ).map(_extent, _EXTENT)
    (found,) = (
        described.aggregate([], **{name: ("max", name) for name in _EXTENT.names})
        .collect()
        .to_pylist()
    )
    span = max(min(found["length"], history), 1)
    totals = Totals(
        hierarchy, task, span, found["end"], found["known"], found["past"], found["held_out"] > 0
    )

    def node_rows(parts: pa.Table) -> pa.Table:
        nodes = totals.nodes(parts)
        nothing = np.full(
            (len(nodes.values), found["siblings"]), np.nan
        )  # A node is its own group.
        return to_table(replace(nodes, siblings=nothing))

    def summed() -> Frame:
        parts = panel.frame.map(lambda piece: totals.parts(from_table(piece)), PARTS)
        values = panel.size.series * (span + task.horizon) * (4 + found["known"] + found["past"])
        groups = min(ceil(values / 4 / _VALUES_PER_GROUP) * len(hierarchy.names), panel.size.series)
        return parts.by_group("id", groups, node_rows, SCHEMA)

    nodes = panel.workspace.table(f"{panel.name}nodes", summed)
    levels = nodes.select("static", "length").map(_levels, _LEVELS)
    counted = levels.aggregate(
        ["level"], nodes=("count", "length"), values=("sum", "length")
    ).collect()
    size = PanelSize(
        panel.size.series + sum(counted["nodes"].to_pylist()),
        panel.size.values + sum(counted["values"].to_pylist()),
    )
    # Samples take the lowest hashes. Shrinking those of a small level gives it its share of them.
    shrink = np.ones(task.aggregates + 1)
    shares = counted["nodes"].to_numpy() / size.series
    shrink[counted["level"].to_numpy()] = np.minimum(shares * len(shrink), 1)

    def favoured(rows: pa.Table) -> pa.Table:
        hashes = rows["hash"].to_numpy() * shrink[_levels(rows)["level"].to_numpy()]
        return rows.set_column(
            SCHEMA.get_field_index("hash"), "hash", pa.array(hashes.astype(np.int64))
        )

    nodes = panel.workspace.table(f"{panel.name}sampled_nodes", lambda: nodes.map(favoured, SCHEMA))
    return replace(panel, frame=panel.frame.union(nodes), size=size)


_EXTENT = pa.schema(
    dict.fromkeys(("length", "end", "known", "past", "siblings", "held_out"), pa.int64())
)
_LEVELS = pa.schema({"level": pa.int64(), "length": pa.int64()})


def _extent(rows: pa.Table) -> pa.Table:
    lengths = rows["length"].to_numpy()
    ends = (rows["start"].to_numpy() + lengths)[lengths > 0]
    columns = [
        lengths.max(),
        ends.max(initial=-(2**62)),
        rows["known_columns"][0].as_py(),
        rows["past_columns"][0].as_py(),
        rows["siblings_columns"][0].as_py(),
        len(rows["actual"][0]),
    ]
    return pa.table([[one] for one in columns], schema=_EXTENT)


def _levels(rows: pa.Table) -> pa.Table:
    return pa.table(
        [matrix(rows["static"])[:, -1].astype(np.int64), rows["length"]], schema=_LEVELS
    )
