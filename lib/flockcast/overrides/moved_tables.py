"""A stored run's tables, with its forecasts and their bounds moved by an override."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.stamps import stamps_of
from flockcast.calendars.sums import CalendarSums
from flockcast.core.arrays import Array
from flockcast.core.batch_table import matrix
from flockcast.core.frame import Frame
from flockcast.effects.terms import OVERRIDE
from flockcast.ensemble.outputs import Outputs
from flockcast.job.record import Record, calendar_of, own_table
from flockcast.overrides.sharing import moved_bounds
from flockcast.overrides.stored_paths import StoredPaths
from flockcast.storage.store import Store

_COPIED = ("series", "member_forecasts", "anomalies", "weights")
_NUMBERS = ("forecast", "model_forecast", "to_date")
_SHIFTS = pa.schema(
    {
        "key": pa.string(),
        "slot": pa.string(),
        "shift": pa.float64(),
        "periods": pa.float64(),
        "signed": pa.bool_(),
    }
)
Windows = tuple[list[str], Array]
"""The names of a table's rows for one series, and [rows, horizon] the share of each step in each."""


@dataclass(frozen=True)
class MovedTables:
    store: Store
    run: StoredPaths

    def all(self, series: Frame, nodes: Frame | None) -> dict[str, Frame]:
        """`series` and `nodes` are their `MOVES`."""
        written, options = self.run.record["details"]["tables"], self.run.options
        ids, node_ids = len(options.id_col), 1 + len(options.level_columns)
        moved = {
            "forecasts": (series, ids, ["step"], _steps),
            "aggregate_forecasts": (nodes, node_ids, ["step"], _steps),
            "lead_time_forecasts": (series, ids, ["lead_time"], _leads),
            "summed_forecasts": (series, ids, ["sum_by", options.time_col], _buckets),
            "aggregate_summed_forecasts": (
                nodes,
                node_ids,
                ["sum_by", options.time_col],
                _buckets,
            ),
        }
        tables = {name: self._own(name) for name in _COPIED if name in written}
        for name, (moves, count, slot, windows) in moved.items():
            if moves and name in written:
                tables[name] = self._moved(
                    name, _shifts(moves, partial(windows, self.run.record)), count, slot
                )
        if "explanations" in written:
            tables["explanations"] = self._explanations(tables["forecasts"])
        return tables

    def _own(self, name: str) -> Frame:
        rows = own_table(self.store, self.run.record, name)
        return rows.select(*(one for one in rows.schema.names if one != "run_id"))

    def _moved(self, name: str, shifts: Frame, count: int, slot: list[str]) -> Frame:
        """The first `count` columns are ids, and those of `slot` tell a series' rows apart."""
        rows, outputs, is_node = self._own(name), self.run.outputs, name.startswith("aggregate")
        names = rows.schema.names
        plain = [
            one if one in (*_NUMBERS, *outputs.names) and at >= count else f"c{at}"
            for at, one in enumerate(names)
        ]
        keyed = rows.rename(*plain).with_key(count)
        added = ["model_forecast"] * ("model_forecast" not in names and "step" in slot)
        schema = pa.schema([*keyed.schema, *((one, pa.float64()) for one in added)])

        def with_slot(piece: pa.Table) -> pa.Table:
            parts = (piece[plain[names.index(one)]] for one in slot)
            texts = [
                one if one.type == pa.string() else stamps_of(one).cast(pa.string())
                for one in parts
            ]
            return piece.append_column("slot", pc.binary_join_element_wise(*texts, " "))

        def move(piece: pa.Table) -> pa.Table:
            paths = _moved_paths(piece, outputs, is_node)
            changed = dict(zip(["forecast", *outputs.names], paths.T.copy(), strict=True))
            changed |= dict.fromkeys(added, piece["forecast"])
            return pa.table(
                [changed[one] if one in changed else piece[one] for one in schema.names],
                schema=schema,
            )

        slotted = keyed.map(with_slot, keyed.schema.append(pa.field("slot", pa.string())))
        ids = pa.schema(zip(plain[:count], rows.schema.types, strict=False))
        return (
            slotted.join(shifts, ["key", "slot"], "left")
            .map(move, schema)
            .with_ids(ids)
            .rename(*names, *added)
        )

    def _explanations(self, forecasts: Frame) -> Frame:
        rows, options = self._own("explanations"), self.run.options
        keys = [*options.id_col, options.time_col]

        def override(piece: pa.Table) -> pa.Table:
            values = pc.subtract(piece["forecast"], piece["model_forecast"])
            return pa.table(
                [*piece.select(keys).columns, pa.repeat(OVERRIDE, len(piece)), values],
                schema=schema,
            )

        rows = rows.select(*keys, "component", "value")
        schema = rows.schema
        others = rows.map(lambda piece: piece.filter(pc.field("component") != OVERRIDE), schema)
        return others.union(forecasts.map(override, schema))


def _steps(record: Record, origin: int) -> Windows:
    horizon = record["configuration"]["horizon"]
    return [str(step + 1) for step in range(horizon)], np.eye(horizon)


def _leads(record: Record, origin: int) -> Windows:
    leads, horizon = (record["configuration"][key] for key in ("lead_time", "horizon"))
    return [*map(str, leads)], 1.0 * (np.arange(horizon) < np.array(leads)[:, None])


def _buckets(record: Record, origin: int) -> Windows:
    settings = record["configuration"]
    sums = CalendarSums(calendar_of(record), settings["horizon"], tuple(settings["sum_by"]))
    buckets = zip(sums.frequencies, sums.buckets(origin), strict=True)
    return [f"{text} {stamp}" for text, one in buckets for stamp in one.stamps], sums.windows(
        origin
    )


def _shifts(moves: Frame, windows: Callable[[int], Windows]) -> Frame:
    def shape(rows: pa.Table) -> Iterator[pa.Table]:
        for origin in np.unique(rows["origin"].to_numpy()):
            own, (slots, weights) = (
                rows.filter(pc.equal(rows["origin"], origin)),
                windows(int(origin)),
            )
            shifts = matrix(own["moves"]) @ weights.T
            series, places = np.nonzero(shifts)
            columns = [
                own["key"].take(series),
                pa.array(slots).take(places),
                shifts[series, places],
            ]
            yield pa.table(
                [*columns, weights.sum(axis=1)[places], own["signed"].take(series)], schema=_SHIFTS
            )

    return moves.map(shape, _SHIFTS)


def _moved_paths(rows: pa.Table, outputs: Outputs, is_node: bool) -> Array:
    """Return [rows, 1 + names]. What a calendar period has already had does not move."""
    paths = np.column_stack([rows[one].to_numpy() for one in ("forecast", *outputs.names)])
    moved = rows["shift"].is_valid().to_numpy()
    rows = rows.filter(moved)
    had = rows["to_date"].to_numpy()[:, None] if "to_date" in rows.column_names else 0.0
    before, periods = paths[moved] - had, rows["periods"].to_numpy()
    lowest = np.where(rows["signed"].to_numpy(), -np.inf, 0)
    after = np.maximum(before[:, 0] + rows["shift"].to_numpy(), lowest)
    # A node's floor and cap depend on its number of series, which the tables do not hold.
    least, most = (
        (lowest, np.inf)
        if is_node
        else (one * periods for one in outputs.limits(lowest, 1 + 0 * periods))
    )
    # Closed periods in a sum lie outside the limits, so those never cut the forecast itself.
    least, most = np.minimum(least, after)[:, None, None], np.maximum(most, after)[:, None, None]
    whole = (before[:, 1:] % 1 == 0).all(axis=1)
    found = np.column_stack([after, moved_bounds(before[:, 1:], before[:, 0], after, lowest)])
    paths[moved] = outputs.finish(found[:, :, None], least, most, whole)[:, :, 0] + had
    return paths
