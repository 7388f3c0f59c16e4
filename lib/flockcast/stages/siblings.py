"""Give every series the signals of its groups, by joins: no task holds more than its own series' groups."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array, chunks, offsets_of
from flockcast.core.batch_table import SCHEMA, byte_rows, flat, from_bytes, from_table, matrix
from flockcast.core.frame import Frame
from flockcast.hierarchy.totals import sum_by
from flockcast.preparation.families import Families
from flockcast.preparation.siblings import Groupings, Signals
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

    def groups_of(rows: pa.Table) -> Array:
        static = matrix(rows["static"])[:, static_columns]
        return groupings.groups(rows["key"].to_numpy(), static, rows["attributes"].to_numpy())

    def bounded(piece: pa.Table) -> Iterator[pa.Table]:
        return (
            piece[part] for part in chunks(np.maximum(piece["length"].to_numpy(), 2 * span), _CELLS)
        )

    def partial_sums(piece: pa.Table) -> Iterator[pa.Table]:
        for rows in bounded(piece):
            groups, sums = signals.sums(from_table(rows, bare=True), groups_of(rows))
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
            [rows["key"].take(series), places, groups_of(rows).ravel()], schema=_MEMBERS
        )

    def attached(piece: pa.Table) -> Iterator[pa.Table]:
        for rows in bounded(piece):
            order = np.argsort(flat(rows["groupings"]).reshape(-1, count), axis=1)
            own = from_bytes(pc.list_flatten(rows["signals"]), np.float16).reshape(-1, count, span)
            lengths = rows["length"].to_numpy()
            own = own[np.arange(len(rows))[:, None], order]
            beside = signals.beside(rows["start"].to_numpy(), lengths, own)
            changed = {
                "siblings": byte_rows(beside, offsets_of(lengths)),
                "siblings_columns": np.full(len(rows), count),
                "families": families.packed(from_table(rows, bare=True), own, signals.end),
            }
            yield pa.table([changed.get(name, rows[name]) for name in SCHEMA.names], schema=SCHEMA)

    def joined() -> Frame:
        tasks = min(ceil(panel.size.series * 2 * span / _CELLS), panel.size.series)
        by_group = panel.frame.map(partial_sums, _SUMS).by_group("group", tasks, finished, _SIGNALS)
        by_series = (
            panel.frame.select("key", "static", "attributes")
            .map(memberships, _MEMBERS)
            .join(by_group, ["group"])
            .aggregate(["key"], groupings=("list", "grouping"), signals=("list", "signal"))
        )
        return panel.frame.join(by_series, ["key"]).map(attached, SCHEMA)

    return replace(panel, frame=panel.workspace.table("siblings", joined))
