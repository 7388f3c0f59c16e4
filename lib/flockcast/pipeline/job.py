"""What every job does before and after its own stages."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from os import PathLike
from uuid import uuid4

import pyarrow as pa
from pyspark.sql import DataFrame

from flockcast import __version__
from flockcast.config.settings import Settings
from flockcast.errors import InputError
from flockcast.kernels.series.covariates import Covariates
from flockcast.pipeline.failures import explained
from flockcast.pipeline.intake import Intake, take_in
from flockcast.pipeline.progress import Progress
from flockcast.pipeline.record import Record, read_records, write_record
from flockcast.spark.identity import Identity
from flockcast.spark.results import Counts
from flockcast.spark.session import configured, get_session
from flockcast.spark.sources import Data, name_of, open_source
from flockcast.storage.output import Output
from flockcast.storage.store import FORMAT_VERSION, TABLES, Store
from flockcast.storage.workspace import Workspace

_OWN_COLUMNS = re.compile(
    r"run_id|step|forecast|(lo|hi)_[\d_]+|status|notes|length|intermittent|features|clusters|member"
)


@dataclass(frozen=True)
class Request:
    data: Data
    output: str | PathLike[str]
    future: Data | None = None
    run_id: str | None = None


@dataclass(frozen=True)
class Job:
    command: str
    run_id: str
    request: Request
    settings: Settings
    intake: Intake
    store: Store
    workspace: Workspace
    progress: Progress

    def publish(
        self, tables: dict[str, DataFrame | pa.Table], counts: Counts, **fields: object
    ) -> None:
        """Commit the tables. The run is marked unfinished until the last of them is there."""
        record = self._record(counts, fields)
        with self.progress.stage("write"):
            replaces = any(one["run_id"] == self.run_id for one in read_records(self.store))
            write_record(self.store, self.run_id, record | {"status": "writing"})
            for name in TABLES[:-1]:
                rows = tables.get(name)
                if isinstance(rows, pa.Table):
                    self.store.replace_small(name, self.run_id, rows)
                elif rows is not None:
                    self.store.replace(name, self.run_id, rows)
                elif replaces and self.store.schema(name):
                    self.store.delete(name, self.run_id)
        timing = {"finished_at": datetime.now(UTC), "stage_seconds": self.progress.seconds}
        write_record(self.store, self.run_id, record | timing)

    def _record(self, counts: Counts, fields: dict[str, object]) -> Record:
        packer = self.intake.packer
        details = {
            "calendar": packer.calendar.model_dump(mode="json"),
            "covariates": packer.covariates.model_dump(mode="json"),
            "seasons": self.intake.task.seasons,
            "remarks": self.intake.remarks,
            "intermittent": counts.intermittent,
            "resumed": self.workspace.reused,
        }
        record = {
            "command": self.command,
            "status": "finished",
            "started_at": self.progress.started,
            "format_version": FORMAT_VERSION,
            "flockcast_version": __version__,
            # Spark's settings may hold credentials.
            "configuration": self.settings.model_dump(mode="json", exclude={"spark"}),
            "input": name_of(self.request.data),
            "input_version": self.intake.version,
            "frequency": packer.calendar.frequency,
            "series": counts.statuses.total(),
            **{f"series_{name}": counts.statuses[name] for name in ("ok", "fallback", "skipped")},
            "note_counts": dict(counts.notes.most_common()),
        }
        own = {name: fields.pop(name) for name in ("status", "model_run") if name in fields}
        return record | own | {"details": details | fields}


@contextmanager
def start_job(
    command: str,
    request: Request,
    settings: Settings,
    salt: str = "",
    covariates: Covariates | None = None,
) -> Iterator[Job]:
    """Check and survey the input. `salt` is whatever else the job's stages depend on."""
    progress, run_id = Progress(), _run_id(request.run_id)
    _check_options(command, request, settings)
    source = open_source(request.data, settings)
    try:
        future = (
            None if request.future is None else open_source(request.future, settings.for_future())
        )
    except InputError as error:
        raise InputError(f"--future: {error}") from None
    with progress.stage("start"):
        spark = get_session(settings.spark)
    with explained(str(request.output)), configured(spark):
        with progress.stage("read"):
            output = Output.of(spark, request.output)
            intake = take_in(source(spark), future(spark) if future else None, settings, covariates)
            _check_tables(output.store, intake.identity)
            output.check_writable()
        parts = [
            command,
            salt,
            __version__,
            intake.version,
            repr(intake.identity),
            repr(intake.task),
        ]
        fingerprint = json.dumps([*parts, settings.model_dump(mode="json", exclude={"spark"})])
        workspace = output.workspace(run_id, fingerprint)
        try:
            yield Job(command, run_id, request, settings, intake, output.store, workspace, progress)
        except InputError:  # The input or the settings have to change, so nothing could be reused.
            workspace.clear()
            raise
        except BaseException:
            progress.say(f"Run {run_id} stopped. To continue it, pass --run-id {run_id}")
            raise
        workspace.clear()


def _run_id(given: str | None) -> str:
    if given is None:
        return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{uuid4().hex[:6]}"
    if not (
        isinstance(given, str) and 0 < len(given) <= 100 and given.isprintable() and given.strip()
    ):
        raise InputError(
            "--run-id must be 1 to 100 printable characters, such as nightly-2024-01-31."
        )
    return given


def _check_options(command: str, request: Request, settings: Settings) -> None:
    for name in (*settings.id_col, settings.time_col):
        if _OWN_COLUMNS.fullmatch(name.lower()):
            raise InputError(
                f"The output tables have a column {name!r} of their own. Rename yours."
            )
    if settings.known_col and request.future is None and command != "backtest":
        raise InputError(
            f"--known-col {settings.known_col[0]} needs its values for the periods to forecast. "
            "Pass a table of ids, times and those columns with --future."
        )
    if request.future is not None and not settings.known_col:
        raise InputError("--future holds covariates. Name them with --known-col, or leave it out.")


def _check_tables(store: Store, identity: Identity) -> None:
    """Runs accumulate in the same tables, so their id and time columns have to agree."""
    schemas = {table: store.schema(table) for table in TABLES}
    for table, end in (("forecasts", "step"), ("series", "status"), ("metrics", "member")):
        if schema := schemas[table]:
            own = [*identity.ids, identity.time] if table == "forecasts" else identity.ids
            stored = [
                field for field in schema[: schema.names.index(end)] if field.name != "run_id"
            ]
            ours, theirs = (
                ", ".join(f"{field.name} ({field.dataType.simpleString()})" for field in fields)
                for fields in (own, stored)
            )
            if ours != theirs:
                raise InputError(
                    f"{store.place(table)} holds runs with the columns {theirs}, but this input "
                    f"has {ours}. Choose another --output, or match those names and types."
                )
