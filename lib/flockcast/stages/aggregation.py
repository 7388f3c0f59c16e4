"""Add the aggregate nodes to a panel, so that the ensemble forecasts them like any series."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import pyarrow as pa

from flockcast.core.batch import Batch
from flockcast.core.batch_table import (
    SCHEMA,
    from_table,
    to_table,
)
from flockcast.core.frame import Frame
from flockcast.core.panel import PanelSize
from flockcast.ensemble.totals.nodes import PARTS, Hierarchy, Totals
from flockcast.stages.panel import StoredPanel
from flockcast.stages.sums import summed_by_id
from flockcast.task import Task


@dataclass(frozen=True, kw_only=True)
class PanelWithNodes(StoredPanel):
    series: StoredPanel
    totals: Totals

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
        nodes = _nodes(self.series, totals, share, lambda batch: batch.until(end, horizon))
        series = self.series.sample(share).frame.map(
            lambda rows: to_table(cut(from_table(rows))), SCHEMA
        )
        both = replace(self.series, frame=series.union(nodes), size=self.size)
        return both.derive(name, change, share)


def add_nodes(
    panel: StoredPanel, hierarchy: Hierarchy, task: Task, history: int, end: int
) -> StoredPanel:
    """`history` is the most periods that any member reads, and it ends before period `end`."""
    span, shapes = max(min(panel.longest, history), 1), panel.shapes
    totals = Totals(
        hierarchy, task, span, end, shapes["known"][0], shapes["past"][0], shapes["actual"][0] > 0
    )
    nodes = panel.workspace.table(f"{panel.name}nodes", lambda: _nodes(panel, totals))
    count = int(panel.nodes.sum())
    both = vars(
        replace(
            panel, frame=panel.frame.union(nodes), size=panel.size + PanelSize(count, count * span)
        )
    )
    return PanelWithNodes(**both, series=panel, totals=totals)


def _nodes(
    panel: StoredPanel,
    totals: Totals,
    share: float = 1.0,
    cut: Callable[[Batch], Batch] = lambda batch: batch,
) -> Frame:
    """Return the nodes that a sample of that `share` holds."""
    # Samples take the lowest hashes. Shrinking those of a small level gives it its share of them.
    counts, siblings = np.append(panel.size.series, panel.nodes), panel.shapes["siblings"][0]
    shrink = np.minimum(counts / counts.sum() * len(counts), 1)

    def node_rows(parts: pa.Table) -> pa.Table:
        nodes = totals.nodes(parts)
        hashes = (nodes.hashes * shrink[totals.task.levels_of(nodes)]).astype(np.int64)
        # A node is its own group, so it has no siblings.
        return to_table(
            replace(nodes, hashes=hashes, siblings=np.full((len(nodes.values), siblings), np.nan))
        )

    shares = np.minimum(share / shrink, 1)
    rows = panel.frame.select(
        *(name for name in SCHEMA.names if name not in ("siblings", "families"))
    )
    parts = rows.map(lambda piece: totals.parts(cut(from_table(piece)), shares), PARTS)
    # A task sends a node at most one part.
    count = np.minimum(panel.nodes * panel.buckets(), panel.size.series) @ shares[1:]
    return summed_by_id(
        parts, ceil(count), totals.edges[-1], node_rows, SCHEMA, panel.workspace.engine.cores
    )
