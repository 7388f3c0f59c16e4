"""Add the aggregate nodes to a panel, so that the ensemble forecasts them like any series."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np
import pyarrow as pa

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.batch_table import SCHEMA, from_table, matrix, to_table
from flockcast.core.frame import Frame
from flockcast.core.panel import PanelSize
from flockcast.ensemble.totals.nodes import PARTS, Hierarchy, Totals
from flockcast.stages.panel import StoredPanel
from flockcast.task import Task

_VALUES_PER_GROUP = 3_000_000


@dataclass(frozen=True, kw_only=True)
class PanelWithNodes(StoredPanel):
    series: StoredPanel
    totals: Totals
    siblings: int
    shrink: Array
    """By level, the factor on its nodes' hashes."""

    def earlier(
        self,
        name: str,
        cut: Callable[[Batch], Batch],
        change: Callable[[Batch], Batch],
        share: float,
    ) -> StoredPanel:
        """A like-for-like history knows the series' last levels, so cutting it would leak them."""
        whole, horizon = self.totals, self.totals.task.horizon
        longest = replace(
            Batch.of([np.zeros(whole.span)]), starts=np.array([whole.end - whole.span])
        )
        end = int(cut(longest).ends[0])
        totals = replace(whole, end=end, span=max(whole.span - (whole.end - end), 1), held_out=True)
        nodes = self.workspace.table(
            f"{self.name}{name}_nodes",
            lambda: _summed(
                self.series, totals, self.siblings, lambda batch: batch.until(end, horizon)
            ).map(partial(_favoured, self.shrink), SCHEMA),
        )
        series = self.series.sample(share).frame.map(
            lambda rows: to_table(cut(from_table(rows))), SCHEMA
        )
        both = StoredPanel(series.union(nodes), self.size, self.workspace, name=self.name)
        return both.derive(name, change, share)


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
    nodes = panel.workspace.table(
        f"{panel.name}nodes", lambda: _summed(panel, totals, found["siblings"])
    )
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
    favoured = panel.workspace.table(
        f"{panel.name}sampled_nodes", lambda: nodes.map(partial(_favoured, shrink), SCHEMA)
    )
    both = vars(replace(panel, frame=panel.frame.union(favoured), size=size))
    return PanelWithNodes(
        **both, series=panel, totals=totals, siblings=found["siblings"], shrink=shrink
    )


def _summed(
    panel: StoredPanel,
    totals: Totals,
    siblings: int,
    cut: Callable[[Batch], Batch] = lambda batch: batch,
) -> Frame:
    def node_rows(parts: pa.Table) -> pa.Table:
        nodes = totals.nodes(parts)
        # A node is its own group, so it has no siblings.
        return to_table(replace(nodes, siblings=np.full((len(nodes.values), siblings), np.nan)))

    parts = panel.frame.map(lambda piece: totals.parts(cut(from_table(piece))), PARTS)
    values = (
        panel.size.series * (totals.span + totals.task.horizon) * (4 + totals.known + totals.past)
    )
    groups = ceil(values / 4 / _VALUES_PER_GROUP) * len(totals.hierarchy.names)
    return parts.by_group("id", min(groups, panel.size.series), node_rows, SCHEMA)


def _favoured(shrink: Array, rows: pa.Table) -> pa.Table:
    hashes = rows["hash"].to_numpy() * shrink[_levels(rows)["level"].to_numpy()]
    return rows.set_column(
        SCHEMA.get_field_index("hash"), "hash", pa.array(hashes.astype(np.int64))
    )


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
