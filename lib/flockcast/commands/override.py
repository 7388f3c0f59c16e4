"""Write a new run: a stored one with a planner's changes. Nothing is trained."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from os import PathLike

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast import __version__
from flockcast.calendars.clock import stamps_of
from flockcast.commands.changes import KINDS, Change, read_changes
from flockcast.commands.stored_paths import StoredPaths, node_moves, series_moves, share_out
from flockcast.core.batch_table import matrix
from flockcast.core.frame import Frame
from flockcast.core.parameters import FORMAT_VERSION
from flockcast.ensemble.forecast import Forecast, Outputs
from flockcast.errors import InputError
from flockcast.history.effects.terms import OVERRIDE
from flockcast.input.small_tables import SmallTable, about_table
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
from flockcast.runs.record import Record
from flockcast.runs.stored import key_names, open_store, own_table
from flockcast.storage.sources import Data
from flockcast.storage.store import Store
from flockcast.storage.workspace import short_hash
from flockcast.tables.definitions import TABLES, Table
from flockcast.tables.forecasts import SpansAt, steps


def override(place: str | PathLike[str], record: Record, data: Data, run_id: str | None) -> str:
    """Return the new run's id."""
    progress, run_id, run = Progress(), named_run(run_id), StoredPaths(record)
    _check(run, run_id)
    engine, options = engine_at_hand(), run.record.settings
    stored = open_store(place)
    columns = {
        one.name: one.type
        for name in ("aggregate_forecasts", "forecasts")
        if name in record.tables
        for one in stored.schema(name) or ()
    }
    ids = pa.schema({name: columns[name] for name in (*options.id_col, *options.level_columns)})
    with about_table("--changes"):
        table = read_side_table(
            data, engine, [*ids.names, "from", "to", "reason"], KINDS, options.encoding
        )
        changes = read_changes(table, options.written_as(record.ways), record.calendar, ids)
    if record.series * record.settings.horizon > LOCAL_ROWS:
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
        tables |= _moved_tables(store, record, series, nodes)
        new = replace(
            record,
            run_id=run_id,
            command="override",
            started_at=progress.started,
            finished_at=None,
            format_version=FORMAT_VERSION,
            flockcast_version=__version__,
            model_run=record.run_id if "models" in record.tables else record.model_run,
            engine=engine.name,
            from_run=record.run_id,
            changes=[asdict(change) for change in (*run.changes, *changes)],
            links=[] if "models" in record.tables else record.links,
            resumed=[],
            versions={},
            copied_to=None,
        )
        publish(store, new, tables, workspace, progress)
    return run_id


def _check(run: StoredPaths, run_id: str) -> None:
    record = run.record
    name = record.run_id
    if record.status != "finished" or "forecasts" not in record.tables:
        raise InputError(f"Run {name!r} has no forecasts to change. Choose another --from-run.")
    if run_id in (name, record.model_run):
        raise InputError(
            f"--run-id {run_id} would replace a run that this one starts from. Choose another."
        )
    if (
        set(run.record.settings.level_columns) - set(run.record.settings.id_col)
        and not run.knows_levels
    ):
        raise InputError(
            f"Run {name!r} is of an older format, which does not say what totals a series belongs to. "
            f"Run `flockcast predict --model-run {name}` on its input, and override that run."
        )


def _overrides_table(
    run: StoredPaths, table: SmallTable, shared: list[tuple[Change, float, float]]
) -> pa.Table:
    changes, before, after = zip(*shared, strict=True)
    texts = dict.fromkeys(
        [*run.record.settings.id_col, *run.record.settings.level_columns, "from", "to"]
    )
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


def _moved_tables(
    store: Store, record: Record, series: Frame, nodes: Frame | None
) -> dict[str, Frame]:
    """Return the run's tables but its models, with the `MOVES` of its series and nodes."""
    tables = {}
    for name in set(record.tables) - {"runs", "models", "artifacts", "overrides"}:
        rows, table = own_table(store, record, name), TABLES[name]
        tables[name] = rows = rows.select(*rows.schema.names[1:])
        if table.spans and (moves := nodes if table.of_nodes else series):
            tables[name] = _moved(rows, table, _shifts(moves, table.spans, record), record)
    if "explanations" in tables:
        tables["explanations"] = _explained(tables["explanations"], tables["forecasts"], record)
    return tables


def _span_names(labels: pa.Table) -> pa.Array:
    """Name the spans that rows stand for, in the same way before and after their table is stored."""
    parts = (
        labels[name]
        for name in ("step", "lead_time", "sum_by", "time")
        if name in labels.column_names
    )
    texts = [
        part if part.type == pa.string() else stamps_of(part).cast(pa.string()) for part in parts
    ]
    return pc.binary_join_element_wise(*texts, " ")


def _shifts(moves: Frame, spans_at: SpansAt, record: Record) -> Frame:
    """Return a row for each span that moves."""
    outputs, calendar, horizon = record.outputs, record.calendar, record.settings.horizon
    schema = pa.schema(
        {"key": pa.string(), "span": pa.string(), "signed": pa.bool_()}
        | dict.fromkeys(("shift", "variance", "periods"), pa.float64())
    )

    def shape(piece: pa.Table) -> Iterator[pa.Table]:
        for origin in np.unique(piece["origin"].to_numpy()):
            rows = piece.filter(pc.equal(piece["origin"], origin))
            spans, ends = (
                spans_at(outputs, calendar, horizon, int(origin)),
                rows["origin"].to_numpy(),
            )
            by_step = (
                matrix(rows["moves"]),
                matrix(rows["variances"]),
                np.ones((len(rows), horizon)),
            )
            sums = [outputs.spanned(values, ends)[:, spans.places] for values in by_step]
            series, places = np.nonzero(sums[0])
            named = [
                rows["key"].take(series),
                _span_names(spans.labels).take(places),
                rows["signed"].take(series),
            ]
            yield pa.table([*named, *(values[series, places] for values in sums)], schema=schema)

    return moves.map(shape, schema)


def _moved(rows: Frame, table: Table, shifts: Frame, record: Record) -> Frame:
    """Move a table of forecasts. What a calendar period has already had does not move."""
    count, names = len(key_names(record, table.name)), rows.schema.names
    outputs = replace(record.outputs, lead_times=(), calendar_sums=None)
    own = ["time" if name == record.settings.time_name else name for name in names[count:]]
    ids = pa.schema((f"id_{at}", kind) for at, kind in enumerate(rows.schema.types[:count]))
    keyed = rows.rename(*ids.names, *own).with_key(count)
    added = ["model_forecast"] if table.spans is steps and "model_forecast" not in names else []
    schema = pa.schema([*keyed.schema, *((name, pa.float64()) for name in added)])

    def move(piece: pa.Table) -> pa.Table:
        paths = np.column_stack([piece[name].to_numpy() for name in ("forecast", *outputs.names)])
        chosen = piece["shift"].is_valid().to_numpy()
        moving = piece.filter(chosen)
        shift, variance, periods = (
            moving[name].to_numpy()[:, None] for name in ("shift", "variance", "periods")
        )
        had = moving["to_date"].to_numpy()[:, None] if "to_date" in own else 0.0
        ahead, lowest = (
            (paths[chosen] - had)[:, :, None],
            np.where(moving["signed"].to_numpy(), -np.inf, 0),
        )
        # A node's floor and cap depend on its number of series, which the tables do not hold.
        limits = (Outputs() if table.of_nodes else outputs).limits(lowest, periods[:, 0])
        whole = (ahead[:, 1:] % 1 == 0).all(axis=(1, 2)) & (ahead.any(axis=(1, 2)))
        forecast = Forecast.of_paths(
            outputs, lowest, ahead, np.zeros(shift.shape, bool), limits, whole
        )
        forecast = forecast.moved(
            np.maximum(shift, lowest[:, None] - forecast.point), in_proportion=True
        )
        paths[chosen] = forecast.widened(np.sqrt(variance)).finished().paths[:, :, 0] + had
        changed = dict(zip(["forecast", *outputs.names], paths.T.copy(), strict=True))
        changed |= dict.fromkeys(added, piece["forecast"])
        return pa.table(
            [changed[name] if name in changed else piece[name] for name in schema.names],
            schema=schema,
        )

    named = keyed.map(
        lambda piece: piece.append_column("span", _span_names(piece)),
        keyed.schema.append(pa.field("span", pa.string())),
    )
    return (
        named.join(shifts, ["key", "span"], "left")
        .map(move, schema)
        .with_ids(ids)
        .rename(*names, *added)
    )


def _explained(explanations: Frame, forecasts: Frame, record: Record) -> Frame:
    """Give all that overrides have added as one more component."""
    keys = [*record.settings.id_col, record.settings.time_name]
    rows = explanations.select(*keys, "component", "value")
    schema = rows.schema

    def overridden(piece: pa.Table) -> pa.Table:
        values = pc.subtract(piece["forecast"], piece["model_forecast"])
        return pa.table(
            [*piece.select(keys).columns, pa.repeat(OVERRIDE, len(piece)), values], schema=schema
        )

    others = rows.map(lambda piece: piece.filter(pc.field("component") != OVERRIDE), schema)
    return others.union(forecasts.map(overridden, schema))
