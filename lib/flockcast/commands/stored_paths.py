"""A stored run's forecasts as one row per series, and by how much a planner's changes move each.

One pass sums the series that all changes treat alike, the driver shares the changes out over those sums, and
a second pass applies the result to every series.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.commands.changes import SHUT, Cells, Change, matching_rows, replayed, shared_out
from flockcast.core.arrays import Array
from flockcast.core.batch import hash_keys
from flockcast.core.batch_table import flat, lists, matrix
from flockcast.core.frame import Frame
from flockcast.core.keys import ids_of
from flockcast.core.metrics import ratio
from flockcast.ensemble.totals.nodes import Hierarchy, sum_by
from flockcast.errors import InputError
from flockcast.history.zeros import State
from flockcast.runs.record import Record
from flockcast.runs.stored import stored_series
from flockcast.storage.store import Store

_SERIES_PER_TASK = 50_000
_NUMBERS = pa.list_(pa.float64())
MOVES = pa.schema(
    {
        "key": pa.string(),
        "origin": pa.int64(),
        "moves": _NUMBERS,
        "variances": _NUMBERS,
        "signed": pa.bool_(),
    }
)
"""A row per series or node that has changed: the change of each step, and the variance that it brings."""


@dataclass(frozen=True)
class StoredPaths:
    record: Record

    @property
    def knows_levels(self) -> bool:
        """Runs before format 4 did not store which nodes a series belongs to."""
        return "aggregate_values" in self.record.columns.get("series", ())

    @property
    def changes(self) -> list[Change]:
        """All that lie between the model's forecasts and this run's."""
        return [Change(**change) for change in self.record.changes]

    def read(self, store: Store) -> Frame:
        numbers = dict.fromkeys(["forecast", self._model, *self.record.outputs.names])
        described = [
            "history",
            "notes",
            "naive_error",
            "mean_size",
            "aggregate_values",
            "zero_steps",
        ]
        return stored_series(store, self.record, list(numbers), described)

    @property
    def _model(self) -> str:
        return "model_forecast" if self.record.command == "override" else "forecast"

    def cells(self, rows: pa.Table, of_model: bool = False) -> Cells:
        names = ("forecast", self._model, *self.record.outputs.names)
        paths = np.array([matrix(rows[name]) for name in names])
        signed = np.asarray((paths < 0).any(axis=(0, 2)))
        signed[pc.list_parent_indices(rows["history"]).to_numpy()[flat(rows["history"]) < 0]] = True
        states = _states(
            rows, np.asarray(~paths.any(axis=0) & (len(names) > 2))
        )  # Only bounds show a closure.
        return Cells(
            paths[int(of_model)].copy(),
            np.abs(paths[1]),
            1.0 * ~np.isin(states, list(SHUT)),
            1.0 * (states[:, :, None] == np.array(list(State))).any(axis=1),
            rows["origin"].to_numpy(),
            *self.record.outputs.limits(np.where(signed, -np.inf, 0), np.ones(len(rows))),
        )

    def labels(self, rows: pa.Table) -> dict[str, Array]:
        """Return each series' value in the id and level columns."""
        settings, labels = self.record.settings, {}
        for name in settings.level_columns if self.knows_levels else ():
            labels[name] = pc.map_lookup(rows["aggregate_values"], name, "first")
        labels |= dict(
            zip(
                settings.id_col,
                ids_of(rows["key"], [pa.string()] * len(settings.id_col)),
                strict=True,
            )
        )
        return {name: values.to_numpy(zero_copy_only=False) for name, values in labels.items()}


def _states(rows: pa.Table, is_zero: Array) -> Array:
    """Return [n, horizon] states. Before format 5, only the notes tell why a forecast and its bounds are 0."""
    if "zero_steps" not in rows.column_names:
        reasons = np.full(len(rows), State.CLOSED)
        for state in (State.STOPPED, State.REPLACED, State.DISCONTINUED):
            noted = pc.match_substring_regex(rows["notes"], f"(^|; ){state.name.lower()}: ")
            reasons[noted.to_numpy()] = state
        return reasons[:, None] * is_zero
    states = np.zeros(is_zero.shape, int)
    for state in SHUT:
        steps = pc.map_lookup(rows["zero_steps"], state.name.lower(), "first")
        states[pc.list_parent_indices(steps).to_numpy(), flat(steps) - 1] = state
    return states


def share_out(
    run: StoredPaths, paths: Frame, changes: list[Change]
) -> list[tuple[Change, float, float]]:
    """A floor, a cap or negative values make series differ, so the driver then holds each changed one."""
    has_limits = bool(run.record.settings.floor) or run.record.settings.cap is not None

    def summed(rows: pa.Table) -> dict[tuple[object, ...], Cells]:
        cells, named = run.cells(rows), defaultdict(list)
        for number, chosen in enumerate(matching_rows(changes, run.labels(rows))):
            for row in chosen.tolist():
                named[row].append(number)
        kinds = defaultdict(list)
        for row, numbers in named.items():
            alone = (has_limits or cells.least[row] < 0) and rows["key"][row].as_py()
            kinds[(tuple(numbers), int(cells.origins[row]), alone)].append(row)
        return {kind: cells.take(np.array(alike)).total() for kind, alike in kinds.items()}

    def join(left: dict[Any, Cells], right: dict[Any, Cells]) -> dict[Any, Cells]:
        for kind, cells in right.items():
            left[kind] = Cells.join([left[kind], cells]).total() if kind in left else cells
        return left

    sums = paths.summarise(summed, join) or {}
    matches: list[list[int]] = [[] for _ in changes]
    for row, (numbers, *_) in enumerate(sums):
        for number in cast(tuple[int, ...], numbers):
            matches[number].append(row)
    for change in (change for change, rows in zip(changes, matches, strict=True) if not rows):
        named = " and ".join(f"{name} {value!r}" for name, value in change.where.items())
        raise InputError(f"{change.place} matches nothing: no series with a forecast has {named}.")
    return shared_out(
        Cells.join(list(sums.values())), changes, [*map(np.array, matches)], run.record.calendar
    )


def series_moves(run: StoredPaths, paths: Frame, changes: list[Change]) -> Frame:
    """Return `MOVES`, and the series' `attributes`.

    A forecast of 0 has no band to stretch, so what is added to one is given the series' past relative noise.
    """
    schema, columns = (
        MOVES.append(pa.field("attributes", pa.string())),
        run.record.settings.level_columns,
    )

    def moved(rows: pa.Table) -> pa.Table:
        cells, labels = run.cells(rows), run.labels(rows)
        before = cells.values.copy()
        for _ in replayed(cells, changes, matching_rows(changes, labels)):
            pass
        moves = cells.values - before
        noise = np.nan_to_num(
            ratio(rows["naive_error"].to_numpy(), rows["mean_size"].to_numpy()), nan=1
        )
        variances = (noise[:, None] * moves * (before == 0)) ** 2
        attributes = zip([1] * len(rows), *(labels[name] for name in columns), strict=True)
        values = [
            rows["key"],
            cells.origins,
            lists(moves),
            lists(variances),
            cells.least < 0,
            [*map(json.dumps, attributes)],
        ]
        return pa.table(values, schema=schema).filter(moves.any(axis=1))

    return paths.map(moved, schema)


def node_moves(run: StoredPaths, moves: Frame) -> Frame:
    hierarchy, schema = (
        Hierarchy.of(run.record.settings),
        MOVES.append(pa.field("hash", pa.int64())),
    )

    def summed(rows: pa.Table, owners: Array, keys: list[str]) -> pa.Table:
        firsts = np.unique(owners, return_index=True)[1]
        signed = np.bincount(owners, rows["signed"].to_numpy()) > 0
        sums = [lists(sum_by(owners, matrix(rows[name]))) for name in ("moves", "variances")]
        return pa.table(
            [keys, rows["origin"].take(firsts), *sums, signed, hash_keys(keys, 0)], schema=schema
        )

    def parts(rows: pa.Table) -> Iterator[pa.Table]:
        return (summed(rows, *level) for level in hierarchy.nodes(rows["attributes"].to_numpy()))

    def whole(rows: pa.Table) -> pa.Table:
        keys, owners = np.unique(rows["key"].to_numpy(), return_inverse=True)
        return summed(rows, owners, keys.tolist()).select(MOVES.names)

    groups = 1 + run.record.series // _SERIES_PER_TASK
    return moves.map(parts, schema).by_group("hash", groups, whole, MOVES)
