"""What every job does before and after its own stages."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from os import PathLike
from typing import Any, cast
from uuid import uuid4

import pyarrow as pa

from flockcast import __version__
from flockcast.config.settings import Settings
from flockcast.core.frame import Frame
from flockcast.engines.interface import Engine
from flockcast.engines.local.engine import LocalEngine
from flockcast.engines.local.rows import LocalRows
from flockcast.errors import InputError, RunError
from flockcast.input.formats.inference import ways_of
from flockcast.input.options import InputOptions, Ways
from flockcast.input.successors import Links
from flockcast.runs.checks import check_options, check_ready, check_tables
from flockcast.runs.engines import (
    Output,
    engine_at_hand,
    link_table,
    links_of,
    local_rows,
    running,
    spark_engine,
    spark_rows,
)
from flockcast.runs.input import FromStoredRun, Input, read_input
from flockcast.runs.progress import Progress, about, explain_failures
from flockcast.runs.publishing import publish
from flockcast.runs.record import STATUSES, Record, visible_records
from flockcast.stages.packing import LongRows
from flockcast.stages.results import SeriesCounts
from flockcast.storage.location import Location
from flockcast.storage.sources import Data, Source, name_of, open_source, place_of
from flockcast.storage.store import Store
from flockcast.storage.workspace import LAYOUT, Workspace, short_hash

_LONGEST_RUN_ID = 100  # Every row of every table carries the id.


class TooManyFallbacks(RunError):
    """The run came to its end, but its result is not fit to publish."""


@dataclass(frozen=True)
class Request:
    """The tables and places that a command was given."""

    data: Data
    output: str | PathLike[str]
    future: Data | None = None
    run_id: str | None = None
    successors: Data | None = None


@dataclass(frozen=True)
class Job:
    """A run that has passed its checks, with all that its stages need."""

    command: str
    run_id: str
    request: Request
    settings: Settings
    input: Input
    store: Store
    workspace: Workspace
    progress: Progress
    sources: list[str]
    """The full paths, or the table names, of the inputs that have one."""
    links: Links
    facts: dict[str, Any] = field(default_factory=dict)
    """What the stages found, for the details of the run's record."""

    def publish(
        self, tables: dict[str, Frame | pa.Table], counts: SeriesCounts, **fields: Any
    ) -> str:
        """Commit the tables, and return the id that they are under. `fields` are those of the `Record`."""
        packer, is_failed = self.input.packer, fields.get("status") == "failed"
        record = Record(
            run_id=self._failed_run_id() if is_failed else self.run_id,
            command=self.command,
            started_at=self.progress.started,
            configuration=self.settings.stored(),
            input=name_of(self.request.data),
            input_version=self.input.version,
            frequency=packer.calendar.frequency,
            statuses={name: counts.statuses[name] for name in STATUSES},
            note_counts=dict(counts.notes.most_common()),
            calendar=packer.calendar,
            covariates=packer.covariates.model_dump(mode="json"),
            seasons=self.input.task.seasons,
            spacing=self.input.spacing,
            remarks=self.input.remarks,
            read=self.input.totals,
            sources=self.sources,
            engine=self.store.engine.name,
            resumed=list(dict.fromkeys(self.workspace.reused)),
            intermittent=counts.intermittent,
            **self.facts,
            **fields,
        )
        publish(self.store, record, tables, self.workspace, self.progress)
        return record.run_id

    def _failed_run_id(self) -> str:
        """Return an id under which a failed run replaces no finished one."""
        records, run_id = visible_records(self.store), self.run_id
        finished = {record.run_id for record in records if record.status == "finished"}
        while run_id in finished:
            run_id += ".failed"
        return run_id


@contextmanager
def start_job(
    command: str,
    request: Request,
    settings: Settings,
    inherited: FromStoredRun | None = None,
) -> Iterator[Job]:
    """Check all that can be checked, and profile the input. A job that ends well leaves no working data."""
    progress, run_id = Progress(), named_run(request.run_id)
    inherited = inherited or FromStoredRun()
    check_options(command, settings, request.future is not None)
    settings = settings if command == "score" else settings.pinned()
    engine = engine_at_hand(settings)
    sources, places = _open_sources(request, settings, engine)
    with explain_failures(str(request.output)):
        successors = link_table(request.successors, settings, engine)
        rows = local_rows(engine, sources, settings, inherited.stored_rows)
        if rows is None and isinstance(engine, LocalEngine):
            # What can be refused without the sources is refused before the JVM starts.
            check_ready(command, settings, Output.of(engine, request.output), [])
            with progress.stage("start"):
                engine = spark_engine(settings, [*map(str, places), request.output])
        output = Output.of(engine, request.output)
        if warning := output.store.warning():
            progress.say(f"Warning: {warning}.")
        output.check_apart(places)
        workspace = output.workspace(short_hash(run_id))
        with running(engine):
            with progress.stage("read"):
                check_ready(command, settings, output, [source for source, _ in sources])
                history = rows or spark_rows(engine, *sources[0])
                ways = ways_of(
                    history.reading.remarks,
                    settings,
                    pa.types.is_temporal(history.schema.field(settings.time_name).type),
                )
                future = (
                    None
                    if request.future is None
                    else _future_rows(
                        request.future, settings.for_future().written_as(ways), engine
                    )
                )
                input = read_input(history, future, settings, inherited)
                links = links_of(successors, input.key_columns.ids, ways, inherited.links)
                check_tables(output.store, input.key_columns, input.node_columns)
            workspace.fingerprint = _fingerprint(command, settings, inherited, input, links)
            with holding(workspace, run_id, progress):
                yield Job(
                    command=command,
                    run_id=run_id,
                    request=request,
                    settings=settings,
                    input=input,
                    store=output.store,
                    workspace=workspace,
                    progress=progress,
                    sources=[str(place) for place in places],
                    links=links,
                )


# Until the input has shown how it is written, the future table is only looked over.
_ANY_WAYS = Ways("point", "dmy", has_dates=True)


def _future_rows(data: Data, options: InputOptions, engine: Engine) -> LongRows:
    with about("--future"):
        source = open_source(data, options, engine.locate)
        if isinstance(engine, LocalEngine):
            return LocalRows.of(source, options, engine.workers)
        return spark_rows(engine, source, options)


def _open_sources(
    request: Request, settings: Settings, engine: Engine
) -> tuple[list[tuple[Source, InputOptions]], list[Location | str]]:
    """Open the input, and the future table if any. Also return the places of those that have one."""
    tables = [(request.data, cast(InputOptions, settings))]
    if request.future is not None:
        tables.append((request.future, settings.for_future().written_as(_ANY_WAYS)))
    sources: list[tuple[Source, InputOptions]] = []
    for index, (data, options) in enumerate(tables):
        with about("--future", index > 0):
            sources.append((open_source(data, options, engine.locate), options))
    places = [
        place_of(data, source, engine.locate)
        for (data, _), (source, _) in zip(tables, sources, strict=True)
    ]
    return sources, [place for place in places if place]


def _fingerprint(
    command: str, settings: Settings, inherited: FromStoredRun, input: Input, links: Links
) -> str:
    """Hash all that the working data depends on. A later attempt reuses that data if its hash is the same."""
    parts = [command, inherited.fingerprint, __version__, LAYOUT, input.version]
    parts += [str(input.key_columns), repr(input.task), repr(links)]
    relevant = settings.stored() | {"max_fallback": None, "mlflow": None}
    return short_hash(json.dumps([*parts, relevant]))


@contextmanager
def holding(workspace: Workspace, run_id: str, progress: Progress) -> Iterator[None]:
    """Claim the workspace, and clear it afterwards unless another attempt could continue from it."""
    workspace.claim()
    try:
        yield
    except BaseException as error:
        # If a later attempt has taken the workspace over, its cleaning may have caused this error.
        workspace.check_owner()
        if isinstance(error, InputError | TooManyFallbacks):
            workspace.clear()  # The input or the settings must change: nothing is reusable.
        else:
            progress.say(f"Run {run_id} stopped. To continue it, pass --run-id {run_id}")
        raise
    if workspace.owner() == workspace.attempt:
        workspace.clear()


def named_run(given: str | None) -> str:
    """Return the user's run id if it is valid, or a new one if none is given."""
    if given is None:
        return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{uuid4().hex[:6]}"
    if not (
        isinstance(given, str)
        and 0 < len(given) <= _LONGEST_RUN_ID
        and given.isprintable()
        and given.strip()
    ):
        raise InputError(
            f"--run-id must be 1 to {_LONGEST_RUN_ID} printable characters, such as nightly-2024-01-31."
        )
    return given
