"""What series take from each other: their groups' signals, and their predecessors' histories."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from flockcast.core.arrays import Array, as_sparse, chunks
from flockcast.core.batch import Batch
from flockcast.core.batch_table import (
    SCHEMA,
    byte_rows,
    columns_for,
    from_bytes,
    from_table,
    sparse_bytes,
    to_table,
)
from flockcast.core.frame import Frame, range_step
from flockcast.ensemble.totals.nodes import PARTS, added_up
from flockcast.history.families import Families
from flockcast.input.siblings import Groupings, Signals
from flockcast.input.successors import Links, Succession, hand_over
from flockcast.stages.panel import StoredPanel
from flockcast.stages.sums import summed_by_id

_CELLS = 2_000_000  # Of the sums or signals that a task works on at once.


def add_siblings(
    panel: StoredPanel, groupings: Groupings, signals: Signals, families: Families
) -> StoredPanel:
    """Each group's signal travels to the buckets that hold its series, as a row without a key.

    Such a row has the group in `start`. Which buckets those are is summed along with the sales.
    """
    span, buckets = signals.span, panel.buckets()
    step, width = range_step(buckets), 2 * span + buckets
    static_columns = slice(-1 if signals.task.aggregates else None)  # The last is the level.

    def bounded(piece: pa.Table) -> Iterator[tuple[pa.Table, Batch, Array]]:
        for part in chunks(np.maximum(piece["length"].to_numpy(), 2 * span), _CELLS):
            batch = from_table(piece[part], bare=True)
            yield (
                piece[part],
                batch,
                groupings.groups(batch.keys, batch.static[:, static_columns], batch.attributes),
            )

    def parts(piece: pa.Table) -> Iterator[pa.Table]:
        for _, batch, groups in bounded(piece):
            ids, codes = np.unique(groups.ravel(), return_inverse=True)
            series = np.arange(len(batch)).repeat(groups.shape[1])
            members = sparse.csr_array((np.ones(len(codes)), (codes, series)))
            homes = sparse.csr_array(
                (np.ones(len(batch)), batch.hashes // step, np.arange(len(batch) + 1)),
                (len(batch), buckets),
            )
            sums = sparse.hstack(
                [as_sparse(members @ signals.terms(batch)), members @ homes], format="csr"
            )
            yield pa.table(
                [pa.repeat("", len(ids)), ids, 0 * ids, sparse_bytes(sums)], schema=PARTS
            )

    def addressed(parts: pa.Table) -> Iterator[pa.Table]:
        groups, sums = added_up(parts, width)
        found = byte_rows(
            signals.of_sums(sums[:, : 2 * span].toarray()), np.arange(len(groups) + 1)
        )
        rows, homes = sums[:, 2 * span :].nonzero()
        for part in chunks(np.full(len(rows), span), _CELLS):
            given = {
                "hash": homes[part].astype(int) * step,
                "start": groups["id"].take(rows[part]),
                "siblings": found.take(rows[part]),
            }
            yield pa.table(
                [given.get(one.name, pa.nulls(len(rows[part]), one.type)) for one in SCHEMA],
                schema=SCHEMA,
            )

    def attached(bucket: pa.Table) -> Iterator[pa.Table]:
        sent = bucket.filter(bucket["key"].is_null())
        ids, values = (
            pd.Index(sent["start"].to_numpy()),
            from_bytes(sent["siblings"], np.float16).reshape(-1, span),
        )
        for rows, batch, groups in bounded(bucket.filter(bucket["key"].is_valid())):
            own = values[ids.get_indexer(groups.ravel())].reshape(*groups.shape, span)
            columns = {
                "siblings": byte_rows(
                    signals.beside(batch.starts, batch.lengths, own), batch.offsets
                ),
                "families": pa.array(families.packed(batch, own, signals.end), pa.binary()),
                "shapes": pa.repeat(json.dumps(shapes), len(rows)),
            }
            yield pa.table([columns.get(name, rows[name]) for name in SCHEMA.names], schema=SCHEMA)

    def joined() -> Frame:
        read = panel.frame.select(
            *columns_for("values", "observed", "stock", "static", "attributes")
        )
        count, cores = panel.size.series * len(groupings.columns), panel.workspace.engine.cores
        sent = summed_by_id(read.map(parts, PARTS), count, span, addressed, SCHEMA, cores)
        return panel.frame.union(sent).by_group("hash", buckets, attached, SCHEMA)

    shapes = {**panel.shapes, "siblings": [len(groupings.columns)]}
    return replace(panel, frame=panel.workspace.table("siblings", joined), shapes=shapes)


_SAMPLED_WHOLE = 50_000  # A sample of a smaller panel may as well read all of it.


def in_hash_ranges(panel: StoredPanel) -> StoredPanel:
    """Store the series by their hashes, as `add_siblings` does, so that a sample skips most files."""
    if panel.size.series <= _SAMPLED_WHOLE:
        return panel
    spread = partial(panel.frame.spread, "hash", range_step(panel.buckets()), panel.buckets())
    return replace(panel, frame=panel.workspace.table("ranges", spread))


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
        changed = rows.between("lineage", 0).by_group(
            "lineage", max(tasks, 1), handed_over, SCHEMA, count
        )
        return rows.between("lineage", -1, 0).select(*SCHEMA.names).union(changed)

    return replace(panel, frame=panel.workspace.table(f"{panel.name}successors", make))
