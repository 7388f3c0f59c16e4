"""What series take from each other: their groups' signals, and their predecessors' histories."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from flockcast.core.arrays import Array, chunks
from flockcast.core.batch import Batch
from flockcast.core.batch_table import (
    SCHEMA,
    byte_rows,
    columns_for,
    flat,
    from_bytes,
    from_table,
    to_table,
)
from flockcast.core.frame import Frame
from flockcast.ensemble.totals.nodes import sum_by
from flockcast.history.families import Families
from flockcast.input.siblings import Groupings, Signals
from flockcast.input.successors import Links, Succession, hand_over
from flockcast.stages.panel import StoredPanel

_CELLS = 2_000_000  # Of the sums or signals that a task works on at once.
_SUMS = pa.schema({"group": pa.int64(), "sums": pa.binary()})
_SIGNALS = pa.schema({"group": pa.int64(), "signal": pa.binary()})
_MEMBERS = pa.schema({"key": pa.string(), "grouping": pa.int64(), "group": pa.int64()})


def add_siblings(
    panel: StoredPanel, groupings: Groupings, signals: Signals, families: Families
) -> StoredPanel:
    count, span = len(groupings.columns), signals.span
    static_columns = slice(-1 if signals.task.aggregates else None)  # The last is the level.

    def groups_of(batch: Batch) -> Array:
        return groupings.groups(batch.keys, batch.static[:, static_columns], batch.attributes)

    def bounded(piece: pa.Table) -> Iterator[pa.Table]:
        return (
            piece[part] for part in chunks(np.maximum(piece["length"].to_numpy(), 2 * span), _CELLS)
        )

    def partial_sums(piece: pa.Table) -> Iterator[pa.Table]:
        for rows in bounded(piece):
            batch = from_table(rows, bare=True)
            groups, sums = signals.sums(batch, groups_of(batch))
            yield pa.table([groups, byte_rows(sums, np.arange(len(sums) + 1))], schema=_SUMS)

    def finished(parts: pa.Table) -> pa.Table:
        groups, owners = np.unique(parts["group"].to_numpy(), return_inverse=True)
        found = signals.of_sums(
            sum_by(owners, from_bytes(parts["sums"], float).reshape(len(parts), -1))
        )
        return pa.table([groups, byte_rows(found, np.arange(len(found) + 1))], schema=_SIGNALS)

    def memberships(rows: pa.Table) -> pa.Table:
        series, places = np.divmod(np.arange(len(rows) * count), count)
        return pa.table(
            [rows["key"].take(series), places, groups_of(from_table(rows)).ravel()], schema=_MEMBERS
        )

    def attached(piece: pa.Table) -> Iterator[pa.Table]:
        for rows in bounded(piece):
            order = np.argsort(flat(rows["groupings"]).reshape(-1, count), axis=1)
            own = from_bytes(pc.list_flatten(rows["signals"]), np.float16).reshape(-1, count, span)
            batch, own = from_table(rows), own[np.arange(len(rows))[:, None], order]
            young = np.array(families.packed(batch, own, signals.end), object)[:, None]
            yield to_table(
                replace(
                    batch, siblings=signals.beside(batch.starts, batch.lengths, own), families=young
                )
            )

    def joined() -> Frame:
        tasks = min(ceil(panel.size.series * 2 * span / _CELLS), panel.size.series)
        by_group = panel.frame.map(partial_sums, _SUMS).by_group("group", tasks, finished, _SIGNALS)
        by_series = (
            panel.frame.select(*columns_for("static", "attributes"))
            .map(memberships, _MEMBERS)
            .join(by_group, ["group"])
            .aggregate(["key"], groupings=("list", "grouping"), signals=("list", "signal"))
        )
        return panel.frame.join(by_series, ["key"]).map(attached, SCHEMA)

    return replace(panel, frame=panel.workspace.table("siblings", joined))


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
