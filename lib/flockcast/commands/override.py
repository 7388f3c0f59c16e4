"""Write a new run: a stored one with a planner's changes. Nothing is trained."""

from dataclasses import asdict
from datetime import UTC, datetime
from os import PathLike

import pyarrow as pa

from flockcast import __version__
from flockcast.core.format_version import FORMAT_VERSION
from flockcast.core.frame import Frame
from flockcast.errors import InputError
from flockcast.files.small_tables import SmallTable
from flockcast.job.engines import LOCAL_ROWS, engine_at_hand, running, spark_engine
from flockcast.job.failures import about, explain_failures
from flockcast.job.lifecycle import holding, named_run
from flockcast.job.output import Output
from flockcast.job.progress import Progress
from flockcast.job.publishing import publish
from flockcast.job.record import Record, calendar_of
from flockcast.job.side_tables import read_side_table
from flockcast.overrides.changes import KINDS, OWN_COLUMNS, Change, read_changes
from flockcast.overrides.moved_tables import MovedTables
from flockcast.overrides.moves import node_moves, series_moves, share_out
from flockcast.overrides.stored_paths import StoredPaths
from flockcast.storage.sources import Data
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
