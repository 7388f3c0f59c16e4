"""Fail early: try the output, the executors and MLflow before the input is read."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any, cast
from uuid import uuid4

from flockcast.config.settings import Settings
from flockcast.ensemble.warm_up import start_compiling
from flockcast.errors import missing_package
from flockcast.job.experiments import experiment_id
from flockcast.job.output import Output
from flockcast.models.base import GlobalModel
from flockcast.storage.location import Location
from flockcast.storage.sources import DeltaFolder, ParquetFiles, Source, TextFiles
from flockcast.storage.workspace import short_hash

_FORECAST_TABLES = ("forecasts", "series", "member_forecasts", "anomalies", "weights", "current")

_WRITTEN = {
    "forecast": (*_FORECAST_TABLES, "models", "artifacts"),
    "predict": _FORECAST_TABLES,
    "backtest": ("metrics", "backtest_forecasts", "series", "anomalies", "weights"),
    "score": ("metrics",),
}


def check_ready(command: str, settings: Settings, output: Output, sources: list[Source]) -> None:
    engine, packages = output.store.engine, _packages(command, settings)
    with output.opening():
        for table in (*_WRITTEN[command], *_optional_tables(settings), "runs"):
            output.store.check_free(table)
        probe = output.workspace(short_hash(uuid4().hex))
        probe.claim()
    try:
        if getattr(engine, "is_one_machine", True):
            _check_installed(packages)
            start_compiling()
        else:
            from flockcast.engines.spark.executors import check_executors

            check_executors(cast(Any, engine), packages, _local_paths(output, probe.run, sources))
    finally:
        probe.clear()
    if settings.mlflow:
        experiment_id(settings.mlflow)


def _optional_tables(settings: Settings) -> list[str]:
    asked = {
        "aggregate_forecasts": settings.aggregate,
        "lead_time_forecasts": settings.lead_time,
        "explanations": settings.explain,
        "summed_forecasts": settings.sum_by,
        "aggregate_summed_forecasts": settings.sum_by and settings.aggregate,
    }
    return [table for table, is_asked in asked.items() if is_asked]


def _check_installed(packages: dict[str, str]) -> None:
    for name, needed_by in packages.items():
        if not find_spec(name):
            raise missing_package(name, needed_by, "this Python")


def _packages(command: str, settings: Settings) -> dict[str, str]:
    """Return the modules that the tasks will import, each with who needs it."""
    needed = dict.fromkeys(("numba", "pydantic", "scipy"), "flockcast")
    for name, member in settings.members.items() if command != "score" else []:
        # A global model is applied without the library that trained it.
        if command != "predict" or not isinstance(member.model, GlobalModel):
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
