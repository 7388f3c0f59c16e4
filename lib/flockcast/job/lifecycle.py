"""What every job does before and after its own stages."""

import json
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
from flockcast.core.format_version import FORMAT_VERSION
from flockcast.errors import InputError, RunError
from flockcast.job.checks import check_options, check_tables
from flockcast.job.failures import explain_failures
from flockcast.job.input import FromStoredRun, Input, read_input
from flockcast.job.output import Output
from flockcast.job.progress import Progress
from flockcast.job.record import STATUSES, Record, read_records, write_record
from flockcast.spark.results import SeriesCounts
from flockcast.spark.session import get_session, run_settings
from flockcast.spark.sources import Data, name_of, open_source
from flockcast.storage.store import TABLES, Store
from flockcast.storage.workspace import Workspace


class TooManyFallbacks(RunError):
    """The run came to its end, but its result is not fit to publish."""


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
    input: Input
    store: Store
    workspace: Workspace
    progress: Progress

    def publish(
        self, tables: dict[str, DataFrame | pa.Table], counts: SeriesCounts, **fields: object
    ) -> None:
        """Commit the tables. The run is marked unfinished until the last of them is there."""
        record = self._record(counts, fields | {"tables": [*tables, "runs"]})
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

    def _record(self, counts: SeriesCounts, fields: dict[str, object]) -> Record:
        packer = self.input.packer
        details = {
            "calendar": packer.calendar.model_dump(mode="json"),
            "covariates": packer.covariates.model_dump(mode="json"),
            "seasons": self.input.task.seasons,
            "remarks": self.input.remarks,
            "spacing": self.input.spacing,
            "intermittent": counts.intermittent,
            "resumed": self.workspace.reused,
        }
        record = {
            "command": self.command,
            "status": "finished",
            "started_at": self.progress.started,
            "format_version": FORMAT_VERSION,
            "flockcast_version": __version__,
            "configuration": self.settings.stored(),
            "input": name_of(self.request.data),
            "input_version": self.input.version,
            "frequency": packer.calendar.frequency,
            "series": counts.statuses.total(),
            **{f"series_{name}": counts.statuses[name] for name in STATUSES},
            "note_counts": dict(counts.notes.most_common()),
        }
        own = {name: fields.pop(name) for name in ("status", "model_run") if name in fields}
        return record | own | {"details": details | fields}


@contextmanager
def start_job(
    command: str,
    request: Request,
    settings: Settings,
    inherited: FromStoredRun | None = None,
) -> Iterator[Job]:
    """Check and profile the input. Working data is removed when the job ends well."""
    progress, run_id, inherited = Progress(), _run_id(request.run_id), inherited or FromStoredRun()
    check_options(command, settings, request.future is not None)
    source = open_source(request.data, settings)
    try:
        future = (
            None if request.future is None else open_source(request.future, settings.for_future())
        )
    except InputError as error:
        raise InputError(f"--future: {error}") from None
    with progress.stage("start"):
        spark = get_session(settings.spark)
    with explain_failures(str(request.output)), run_settings(spark):
        with progress.stage("read"):
            output = Output.of(spark, request.output)
            input = read_input(
                source(spark), future(spark) if future else None, settings, inherited
            )
            check_tables(output.store, input.key_columns)
            output.check_writable()
        parts = [
            command,
            inherited.fingerprint,
            __version__,
            input.version,
            repr(input.key_columns),
            repr(input.task),
        ]
        fingerprint = json.dumps(
            [*parts, settings.stored() | {"max_fallback": None, "mlflow": None}]
        )
        workspace = output.workspace(run_id, fingerprint)
        try:
            yield Job(command, run_id, request, settings, input, output.store, workspace, progress)
        except (
            InputError,
            TooManyFallbacks,
        ):  # The input or the settings must change: nothing is reusable.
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
