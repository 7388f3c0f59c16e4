"""Bring linked series together, and hand their histories over. The other series are not moved."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from flockcast.core.batch_table import SCHEMA, from_table, to_table
from flockcast.core.frame import Frame
from flockcast.preparation.links import Links, Succession
from flockcast.preparation.successors import hand_over
from flockcast.stages.panel import StoredPanel

_VALUES_PER_TASK = 500_000
_KEYS = pa.schema({"key": pa.string()})


def find_successions(panel: StoredPanel, links: Links) -> list[Succession]:
    def named(rows: pa.Table) -> pa.Table:
        return pa.table([links.named(rows["key"].to_pylist())], schema=_KEYS)

    return links.successions(
        panel.frame.select("key").map(named, _KEYS).collect()["key"].to_pylist()
    )


def with_successors(panel: StoredPanel, successions: Sequence[Succession]) -> StoredPanel:
    if not successions:
        return panel
    keys, ends = np.unique([one[:2] for one in successions], return_inverse=True)
    edges = sparse.coo_array((np.ones(len(successions)), ends.reshape(-1, 2).T), (len(keys),) * 2)
    count, lineages = connected_components(edges, directed=False)
    linked = pa.array(keys.tolist(), pa.string())

    def numbered(rows: pa.Table) -> pa.Table:
        places = pc.index_in(rows["key"], linked)
        return rows.append_column(
            "lineage", pa.array(lineages, pa.int64()).take(places).fill_null(-1)
        )

    def handed_over(rows: pa.Table) -> pa.Table:
        batch = from_table(rows)
        # In a backtest, a series without a history is one whose launch was not known at the cutoff.
        return to_table(hand_over(batch, successions, new_sell=not batch.actual.shape[1]))

    def make() -> Frame:
        rows = panel.frame.map(numbered, SCHEMA.append(pa.field("lineage", pa.int64())))
        tasks = min(
            ceil(len(keys) * panel.size.values / panel.size.series / _VALUES_PER_TASK), count
        )
        changed = rows.between("lineage", 0).by_group("lineage", max(tasks, 1), handed_over, SCHEMA)
        return rows.between("lineage", -1, 0).select(*SCHEMA.names).union(changed)

    return replace(panel, frame=panel.workspace.table(f"{panel.name}successors", make))
