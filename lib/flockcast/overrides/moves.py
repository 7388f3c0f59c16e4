"""Find by how much a planner's changes move each series and node.

One pass sums the series that all changes treat alike, the driver shares the changes out over those sums, and
a second pass applies the result to every series.
"""

import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from flockcast.core.arrays import Array
from flockcast.core.batch import hash_keys
from flockcast.core.batch_table import lists, matrix
from flockcast.core.frame import Frame
from flockcast.hierarchy.levels import Hierarchy
from flockcast.hierarchy.totals import sum_by
from flockcast.job.record import calendar_of
from flockcast.overrides.changes import Change
from flockcast.overrides.sharing import Cells, replayed, shared_out
from flockcast.overrides.stored_paths import StoredPaths
from flockcast.stages.parsing import PICKLES, pickled, unpickled

_SERIES_PER_TASK = 50_000
MOVES = pa.schema(
    {
        "key": pa.string(),
        "origin": pa.int64(),
        "moves": pa.list_(pa.float64()),
        "signed": pa.bool_(),
    }
)
"""A row per series or node that has changed, with the change of each step."""


def share_out(
    run: StoredPaths, paths: Frame, changes: list[Change]
) -> list[tuple[Change, float, float]]:
    """A floor, a cap or negative values make series differ, so the driver then holds each changed one."""
    has_limits = run.outputs.floor is not None or run.outputs.cap is not None

    def summed(rows: pa.Table) -> pa.Table:
        matches, cells = run.matches(rows, changes), run.cells(rows)
        chosen = np.flatnonzero(matches.any(axis=0))
        alone = np.arange(1, len(rows) + 1) * (has_limits | (cells.least < 0))
        kinds = np.column_stack([np.packbits(matches, axis=0).T, cells.origins, alone])[chosen]
        _, firsts, owners = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        cells = cells.take(chosen)
        found = cells.take(firsts)
        if len(firsts):
            found = replace(
                found,
                **{
                    name: sum_by(owners.ravel(), getattr(cells, name))
                    for name in ("values", "open")
                },
            )
        return pickled((found, matches[:, chosen][:, firsts]))

    parts, matches = zip(*unpickled(paths.map(summed, PICKLES)), strict=True)
    cells = Cells(*map(np.concatenate, zip(*(vars(one).values() for one in parts), strict=True)))
    return shared_out(cells, changes, np.hstack(matches), calendar_of(run.record))


def series_moves(run: StoredPaths, paths: Frame, changes: list[Change]) -> Frame:
    """Return `MOVES`, and the series' `levels`."""
    schema = MOVES.append(paths.schema.field("levels"))

    def moved(rows: pa.Table) -> pa.Table:
        cells = run.cells(rows)
        before = cells.values.copy()
        for _ in replayed(cells, changes, run.matches(rows, changes)):
            pass
        moves = cells.values - before
        columns = [rows["key"], rows["origin"], lists(moves), rows["signed"], rows["levels"]]
        return pa.table(columns, schema=schema).filter(moves.any(axis=1))

    return paths.map(moved, schema)


def node_moves(run: StoredPaths, moves: Frame) -> Frame:
    hierarchy, columns = Hierarchy.of(run.options), run.options.level_columns
    schema = MOVES.append(pa.field("hash", pa.int64()))

    def summed(rows: pa.Table, owners: Array, keys: list[str]) -> pa.Table:
        firsts = np.unique(owners, return_index=True)[1]
        signed = np.bincount(owners, rows["signed"].to_numpy()) > 0
        sums = lists(sum_by(owners, matrix(rows["moves"])))
        return pa.table(
            [keys, rows["origin"].take(firsts), sums, signed, hash_keys(keys, 0)], schema=schema
        )

    def parts(rows: pa.Table) -> Iterator[pa.Table]:
        labels = run.labels(rows)
        values = zip([1] * len(rows), *(labels[name] for name in columns), strict=True)
        return (
            summed(rows, *level)
            for level in hierarchy.nodes(np.array([*map(json.dumps, values)], object))
        )

    def whole(rows: pa.Table) -> pa.Table:
        keys, owners = np.unique(rows["key"].to_numpy(), return_inverse=True)
        return summed(rows, owners, keys.tolist()).select(MOVES.names)

    groups = 1 + run.record["series"] // _SERIES_PER_TASK
    return moves.map(parts, schema).by_group("hash", groups, whole, MOVES)
