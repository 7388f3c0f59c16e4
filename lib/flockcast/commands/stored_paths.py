"""A stored run's forecasts as one row per series: what overrides and scores work on.

Find by how much a planner's changes move each series and node.

One pass sums the series that all changes treat alike, the driver shares the changes out over those sums, and
a second pass applies the result to every series.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.commands.changes import Cells, Change, replayed, shared_out
from flockcast.core.arrays import Array
from flockcast.core.batch import hash_keys
from flockcast.core.batch_table import flat, lists, matrix
from flockcast.core.frame import Frame, Measure
from flockcast.ensemble.forecast import Outputs
from flockcast.ensemble.totals.nodes import Hierarchy, sum_by
from flockcast.input.options import InputOptions
from flockcast.runs.record import Record, calendar_of
from flockcast.runs.stored import keyed
from flockcast.stages.reading import PICKLES, pickled, unpickled
from flockcast.storage.store import Store

_NUMBERS = pa.list_(pa.float64())
_PATHS = pa.schema(
    {
        "key": pa.string(),
        "origin": pa.int64(),
        "values": _NUMBERS,
        "open": _NUMBERS,
        "signed": pa.bool_(),
        "levels": pa.string(),
    }
)


@dataclass(frozen=True)
class StoredPaths:
    record: Record

    @property
    def options(self) -> InputOptions:
        return InputOptions.model_construct(**self.record["configuration"])

    @property
    def outputs(self) -> Outputs:
        settings = self.record["configuration"]
        listed = (tuple(settings.get(key, ())) for key in ("level", "quantile", "lead_time"))
        levels, quantiles, lead_times = listed
        return Outputs(levels, quantiles, lead_times, settings.get("floor"), settings.get("cap"))

    @property
    def knows_levels(self) -> bool:
        """Runs before format 4 did not store which nodes a series belongs to."""
        return "aggregate_values" in self.record["details"].get("columns", {}).get("series", ())

    @property
    def changes(self) -> list[Change]:
        """All that lie between the model's forecasts and this run's."""
        return [Change(**one) for one in self.record["details"].get("changes", [])]

    def read(self, store: Store, column: str = "forecast") -> Frame:
        """`values` are those of `column`. A period is closed where the model's forecast and all bounds were 0."""
        record, calendar, names = self.record, calendar_of(self.record), self.outputs.names
        model = "model_forecast" if record["command"] == "override" else "forecast"
        numbers = list(dict.fromkeys([column, model, "forecast", *names]))
        rows = keyed(
            store,
            record,
            "forecasts",
            time=self.options.time_col,
            step="step",
            **{one: one for one in numbers},
        )
        steps = pa.schema(
            {
                "key": pa.string(),
                "time": pa.int64(),
                "step": pa.int32(),
                "value": pa.float64(),
                "size": pa.float64(),
                "lowest": pa.float64(),
            }
        )

        def by_step(piece: pa.Table) -> pa.Table:
            every = np.column_stack([piece[one].to_numpy() for one in numbers])
            sizes = np.abs(every).max(axis=1) + (
                not names
            )  # Without bounds, nothing shows a closure.
            return pa.table(
                [*piece.columns[:3], piece[column], sizes, every.min(axis=1)], schema=steps
            )

        def by_series(piece: pa.Table) -> pa.Table:
            order = np.argsort(matrix(piece["steps"]), axis=1)
            values, sizes = (
                np.take_along_axis(matrix(piece[one]), order, 1) for one in ("values", "sizes")
            )
            signed = piece["lowest"].to_numpy() < 0
            signed[
                pc.list_parent_indices(piece["history"]).to_numpy()[flat(piece["history"]) < 0]
            ] = True
            levels = piece["levels"].to_pylist() if self.knows_levels else [[]] * len(piece)
            columns = [
                calendar.periods(piece["first"].to_numpy()),
                lists(values),
                lists(1.0 * (sizes > 0)),
                signed,
            ]
            return pa.table(
                [piece["key"], *columns, [json.dumps(dict(one)) for one in levels]], schema=_PATHS
            )

        lists_of: dict[str, Measure] = {
            f"{name}s": ("list", name) for name in ("step", "value", "size")
        }
        grouped = rows.map(by_step, steps).aggregate(
            ["key"], first=("min", "time"), lowest=("min", "lowest"), **lists_of
        )
        described = {"levels": "aggregate_values"} if self.knows_levels else {}
        return grouped.join(
            keyed(store, record, "series", history="history", **described), ["key"]
        ).map(by_series, _PATHS)

    def labels(self, rows: pa.Table) -> dict[str, Array]:
        """Return each series' value in the id and level columns."""
        ids, levels = (
            json.loads(f"[{','.join(rows[one].to_pylist())}]") for one in ("key", "levels")
        )
        found = {name: [one.get(name) for one in levels] for name in self.options.level_columns}
        found |= {name: [one[at] for one in ids] for at, name in enumerate(self.options.id_col)}
        return {name: np.array(values, object) for name, values in found.items()}

    def matches(self, rows: pa.Table, changes: list[Change]) -> Array:
        """Return [changes, n]."""
        labels = self.labels(rows)
        return np.array([one.matches(labels, len(rows)) for one in changes])

    def cells(self, rows: pa.Table) -> Cells:
        lowest = np.where(rows["signed"].to_numpy(), -np.inf, 0)
        limits = self.outputs.limits(lowest, np.ones(len(rows)))
        return Cells(
            matrix(rows["values"]), matrix(rows["open"]), rows["origin"].to_numpy(), *limits
        )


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
