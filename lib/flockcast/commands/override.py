"""Write a new run: a stored one with a planner's changes. Nothing is trained."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from functools import partial
from os import PathLike

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast import __version__
from flockcast.calendars.clock import stamps_of
from flockcast.calendars.sums import CalendarSums
from flockcast.commands.changes import KINDS, OWN_COLUMNS, Change, moved_bounds, read_changes
from flockcast.commands.stored_paths import StoredPaths, node_moves, series_moves, share_out
from flockcast.core.arrays import Array
from flockcast.core.batch_table import matrix
from flockcast.core.frame import Frame
from flockcast.core.parameters import FORMAT_VERSION
from flockcast.ensemble.forecast import Outputs
from flockcast.errors import InputError
from flockcast.history.effects.terms import OVERRIDE
from flockcast.input.small_tables import SmallTable
from flockcast.runs.engines import (
    LOCAL_ROWS,
    Output,
    engine_at_hand,
    read_side_table,
    running,
    spark_engine,
)
from flockcast.runs.job import holding, named_run
from flockcast.runs.progress import Progress, about, explain_failures
from flockcast.runs.publishing import publish
from flockcast.runs.record import Record, calendar_of, own_table
from flockcast.storage.sources import Data
from flockcast.storage.store import Store
from flockcast.storage.workspace import short_hash


def override(place: str | PathLike[str], record: Record, data: Data, run_id: str | None) -> str:
    """Return the new run's id."""
    progress, run_id, run = Progress(), named_run(run_id), StoredPaths(record)
    _check(run, run_id)
    engine, options = engine_at_hand(), run.options
    with about("--changes"):
        table = read_side_table(
            data, engine, [*options.id_col, *options.level_columns, *OWN_COLUMNS]
        )
        changes = read_changes(table, options, calendar_of(record))
    if record["series"] * record["configuration"]["horizon"] > LOCAL_ROWS:
        engine = spark_engine(None, [place])
    output = Output.of(engine, place)
    store, workspace = output.store, output.workspace(short_hash(run_id))
    workspace.fingerprint = short_hash(workspace.attempt)  # It is quick, so nothing is resumed.
    with explain_failures(str(place)), running(engine), holding(workspace, run_id, progress):
        with progress.stage("share out"), about("--changes"):
            paths = workspace.table("paths", lambda: run.read(store))
            shared = share_out(run, paths, changes)
            changes = [change for change, _, _ in shared]
            series = workspace.table("moves", lambda: series_moves(run, paths, changes))
            nodes = (
                workspace.table("node_moves", lambda: node_moves(run, series))
                if options.aggregate
                else None
            )
        tables: dict[str, Frame | pa.Table] = {"overrides": _overrides_table(run, table, shared)}
        tables |= MovedTables(store, run).all(series, nodes)
        new = _record(run, changes, [*tables, "runs"], progress, engine.name)
        with progress.stage("write"):
            publish(
                store,
                run_id,
                new,
                tables,
                workspace.check_owner,
                lambda: {"finished_at": datetime.now(UTC)},
            )
    return run_id


def _check(run: StoredPaths, run_id: str) -> None:
    record = run.record
    name = record["run_id"]
    if record["status"] != "finished" or "forecasts" not in record["details"]["tables"]:
        raise InputError(f"Run {name!r} has no forecasts to change. Choose another --from-run.")
    if run_id in (name, record["model_run"]):
        raise InputError(
            f"--run-id {run_id} would replace a run that this one starts from. Choose another."
        )
    if set(run.options.level_columns) - set(run.options.id_col) and not run.knows_levels:
        raise InputError(
            f"Run {name!r} is of an older format, which does not say what totals a series belongs to. "
            f"Run `flockcast predict --model-run {name}` on its input, and override that run."
        )


def _overrides_table(
    run: StoredPaths, table: SmallTable, shared: list[tuple[Change, float, float]]
) -> pa.Table:
    changes, before, after = zip(*shared, strict=True)
    texts = dict.fromkeys([*run.options.id_col, *run.options.level_columns, "from", "to"])
    columns = {"line": pa.array([int(one.place.split()[-1]) for one in changes], pa.int64())}
    columns |= {name: pa.array(table.texts(name), pa.string()) for name in texts}
    columns |= {
        kind: pa.array([one.amount if one.kind == kind else None for one in changes], pa.float64())
        for kind in KINDS
    }
    columns["reason"] = pa.array([one.reason for one in changes], pa.string())
    own = {"before": pa.array(before), "after": pa.array(after)}
    return pa.table(
        columns | {f"sum_{name}" if name in columns else name: one for name, one in own.items()}
    )


def _record(
    run: StoredPaths, changes: list[Change], tables: list[str], progress: Progress, engine: str
) -> Record:
    record = run.record
    details = record["details"] | {
        "tables": tables,
        "engine": engine,
        "from_run": record["run_id"],
        "changes": [asdict(one) for one in (*run.changes, *changes)],
        "links": [],
        "resumed": [],
    }
    return {name: one for name, one in record.items() if name != "versions"} | {
        "command": "override",
        "started_at": progress.started,
        "finished_at": None,
        "format_version": FORMAT_VERSION,
        "flockcast_version": __version__,
        "model_run": record["model_run"] or record["run_id"],
        "stage_seconds": progress.seconds,
        "details": details,
    }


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
