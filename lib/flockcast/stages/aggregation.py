"""Add the aggregate nodes to a panel, so that the ensemble forecasts them like any series."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np
import pyarrow as pa

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.batch_table import (
    SCHEMA,
    columns_for,
    from_table,
    to_table,
    with_column,
)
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
    extent = panel.frame.select(*columns_for()).summarise(
        _extent, lambda *both: np.max(both, axis=0)
    )
    assert extent is not None
    length, end, known, past, siblings, held_out = extent.tolist()
    totals = Totals(hierarchy, task, max(min(length, history), 1), end, known, past, held_out > 0)
    nodes = panel.workspace.table(f"{panel.name}nodes", lambda: _summed(panel, totals, siblings))

    def by_level(rows: pa.Table) -> Array:
        batch = from_table(rows)
        return np.array(
            [
                np.bincount(task.levels_of(batch), weights, task.aggregates + 1)
                for weights in (None, batch.lengths)
            ],
            int,
        )

    counted = nodes.select(*columns_for("static")).summarise(by_level)
    counts, values = np.zeros((2, task.aggregates + 1), int) if counted is None else counted
    size = PanelSize(panel.size.series + int(counts.sum()), panel.size.values + int(values.sum()))
    # Samples take the lowest hashes. Shrinking those of a small level gives it its share of them.
    shrink = np.minimum(np.where(counts > 0, counts / size.series * len(counts), 1), 1)
    favoured = panel.workspace.table(
        f"{panel.name}sampled_nodes", lambda: nodes.map(partial(_favoured, shrink), SCHEMA)
    )
    both = vars(replace(panel, frame=panel.frame.union(favoured), size=size))
    return PanelWithNodes(**both, series=panel, totals=totals, siblings=siblings, shrink=shrink)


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
    nodes = from_table(rows.select(columns_for("static")))
    return with_column(
        rows, "hash", (nodes.hashes * shrink[nodes.static[:, -1].astype(int)]).astype(np.int64)
    )


def _extent(rows: pa.Table) -> Array:
    """Return the greatest length and end, and the widths of the covariates, siblings and held-out values."""
    batch, shapes = from_table(rows), json.loads(rows["shapes"][0].as_py())
    widths = (shapes[name][0] for name in ("known", "past", "siblings", "actual"))
    return np.array(
        [batch.lengths.max(), batch.ends[batch.lengths > 0].max(initial=-(2**62)), *widths]
    )
