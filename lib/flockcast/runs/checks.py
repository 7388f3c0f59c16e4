"""What is refused before the long work starts: options, tables, the output, the executors and MLflow."""

from __future__ import annotations

import re
from dataclasses import replace
from importlib.util import find_spec
from os import PathLike
from typing import Any, cast
from uuid import uuid4

import pyarrow as pa

from flockcast.config.settings import Settings
from flockcast.ensemble.warm_up import start_compiling
from flockcast.errors import InputError, first_line, missing_package
from flockcast.input.profile import KeyColumns, describe_columns
from flockcast.models.base import LocalModel
from flockcast.models.own import OwnModel
from flockcast.runs.engines import Output
from flockcast.runs.record import read_records
from flockcast.storage.delta_log import is_table
from flockcast.storage.location import Location
from flockcast.storage.sources import DeltaFolder, ParquetFiles, Source, TextFiles
from flockcast.storage.store import CURRENT, Store
from flockcast.storage.workspace import short_hash
from flockcast.tables.definitions import TABLES, tables_of


def check_options(command: str, settings: Settings, has_future: bool) -> None:
    if settings.mlflow and not find_spec("mlflow"):
        raise InputError("--mlflow needs MLflow. Install it with: pip install mlflow")
    if max(settings.lead_time, default=0) > settings.horizon:
        raise InputError(
            f"--lead-time {max(settings.lead_time)} reaches past --horizon {settings.horizon}. Raise the horizon."
        )
    # A score takes whatever was forecast, and renames its own columns.
    patterns = [table.columns for table in tables_of(command, settings) if command != "score"]
    reserved = "|".join(filter(None, [*patterns, settings.value_col and "unit_value"]))
    for name in (*settings.id_col, settings.time_name, *settings.level_columns):
        if re.fullmatch(reserved, name.lower()):
            raise InputError(
                f"The output tables have a column {name!r} of their own. Rename yours."
            )
    if settings.known_col and not has_future and command != "backtest":
        raise InputError(
            f"--known-col {settings.known_col[0]} needs its values for the periods to forecast. "
            "Pass a table of ids, times and those columns with --future."
        )


def check_tables(store: Store, key_columns: KeyColumns, nodes: KeyColumns | None) -> None:
    """Runs accumulate in the same tables, so their id and time columns have to agree."""
    if nodes and (schema := store.schema("aggregate_forecasts")):
        _check_node_columns(store, schema, nodes)
    for name, table in TABLES.items():
        is_checked = (table.spans and not table.of_nodes) or name in ("series", "metrics")
        if is_checked and (schema := store.schema(name)):
            _check_key_columns(store, name, schema, key_columns)


def _check_node_columns(store: Store, schema: pa.Schema, nodes: KeyColumns) -> None:
    """Runs may have different levels, so only the columns that they share are compared."""
    for column in (*nodes.ids, nodes.time):
        if column.name not in schema.names:
            continue
        given, stored = describe_columns([column]), describe_columns([schema.field(column.name)])
        if given != stored:
            raise InputError(
                f"{store.place('aggregate_forecasts')} holds runs with the column {stored}, but this "
                f"input has {given}. Choose another --output, or match that type."
            )


def _check_key_columns(
    store: Store, table: str, schema: pa.Schema, key_columns: KeyColumns
) -> None:
    after_keys = TABLES[table].columns.partition("|")[0]
    time = [key_columns.time] if after_keys == "step" else []
    given = describe_columns([*key_columns.ids, *time])
    leading = list(schema)[: schema.names.index(after_keys)]
    stored = describe_columns(column for column in leading if column.name != "run_id")
    if given != stored:
        raise InputError(
            f"{store.place(table)} holds runs with the columns {stored}, but this input "
            f"has {given}. Choose another --output, or match those names and types."
        )


def check_destination(store: Store, to: str | PathLike[str]) -> Location:
    """Refuse a `--to` that would overwrite an input, or put a stray file into one or into a table."""
    place = store.engine.locate(to) if re.match(r"\w\w+:/", str(to)) else Location.of(to)
    protected = {
        f"the input {name}": source for name, source in _inputs_beside(store, place).items()
    }
    for folder in map(store.folder_of, TABLES):
        if folder and is_table(folder):
            protected[f"the table {folder}"] = folder
    for what, location in protected.items():
        if place.within(location):
            raise InputError(f"{to} would be written over or into {what}. Choose another --to.")
    return place


def _inputs_beside(store: Store, place: Location) -> dict[str, Location]:
    """Return by name the stored runs' inputs that are in the same bucket as `place`, or local like it."""
    names = sorted({name for record in read_records(store) for name in record.sources})
    if not place.prefix:
        return {name: Location.of(name) for name in names if "://" not in name}
    return {
        name: replace(place, path=place.bucket + name.removeprefix(place.prefix))
        for name in names
        if name.startswith(f"{place.prefix}/")
    }


def check_ready(command: str, settings: Settings, output: Output, sources: list[Source]) -> None:
    engine, packages = output.store.engine, _packages(command, settings)
    with output.opening():
        for table in (*(table.name for table in tables_of(command, settings)), CURRENT):
            output.store.check_free(table)
        probe = output.workspace(short_hash(uuid4().hex))
        probe.claim()
    try:
        if getattr(engine, "is_one_machine", True):
            _check_installed(packages)
            start_compiling()
        else:
            from flockcast.engines.spark.engine import check_executors

            check_executors(cast(Any, engine), packages, _local_paths(output, probe.run, sources))
    finally:
        probe.clear()
    if settings.mlflow:
        experiment_id(settings.mlflow)


def _check_installed(packages: dict[str, str]) -> None:
    for name, needed_by in packages.items():
        if not find_spec(name):
            raise missing_package(name, needed_by, "this Python")


def _packages(command: str, settings: Settings) -> dict[str, str]:
    """Return the modules that the tasks will import, each with who needs it."""
    needed = dict.fromkeys(("numba", "pydantic", "scipy"), "flockcast")
    for name, member in settings.members.items() if command != "score" else []:
        # A global model is applied without the library that trained it.
        if command != "predict" or isinstance(member.model, LocalModel | OwnModel):
            needed |= dict.fromkeys(member.model.packages(), f"Member {name!r}")
    return needed


def _local_paths(output: Output, probe: str, sources: list[Source]) -> dict[str, str]:
    """Return the paths on the driver's disk that the executors must share, each with its refusal."""
    places = {}
    if isinstance(output.home, Location):
        places["--output", output.home] = output.home / "_work" / probe
    for source in sources:
        if isinstance(source, ParquetFiles | DeltaFolder | TextFiles):
            place = source.files[0] if isinstance(source, TextFiles) else source.place
            places["--input", place] = place
    return {
        probed.path: f"{option} {place} is on the driver's disk, which the executors do not share. "
        "Use shared storage, such as an s3:// path, or the catalog."
        for (option, place), probed in places.items()
        if probed.for_spark.startswith("file:")
    }


def experiment_id(name: str) -> str:
    from mlflow import MlflowClient

    try:
        client = MlflowClient()
        existing = client.get_experiment_by_name(name)
        if existing and existing.lifecycle_stage != "active":
            raise ValueError("that experiment is deleted")
        return existing.experiment_id if existing else client.create_experiment(name)
    except Exception as error:
        raise InputError(
            f"MLflow does not take the experiment {name!r}: {first_line(error)}. Check --mlflow and "
            "MLFLOW_TRACKING_URI. On Databricks the name is a path, such as /Shared/forecasts."
        ) from None
