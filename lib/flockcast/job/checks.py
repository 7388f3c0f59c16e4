"""What is refused before the long work starts."""

import re
from dataclasses import replace
from importlib.util import find_spec
from os import PathLike

from flockcast.config.settings import Settings
from flockcast.errors import InputError
from flockcast.evaluation.metrics import POINT_METRICS
from flockcast.job.record import read_records
from flockcast.stages.key_columns import KeyColumns, describe_columns
from flockcast.storage.delta_log import is_table
from flockcast.storage.location import Location
from flockcast.storage.store import TABLES, Store

_FORECAST_COLUMNS = (
    r"run_id|step|forecast|(lo|hi|q)_[\d_]+|status|notes|length|intermittent|features|clusters|member"
    r"|naive_error|mean_size|validation_error|history|last_year|changes|(cluster|global)_model_error"
)
_ERROR_COLUMNS = r"window|cutoff|actual|steps|scored_run|(coverage|interval_score)_[\d_]+"


def check_options(command: str, settings: Settings, has_future: bool) -> None:
    scoring = (_ERROR_COLUMNS, *POINT_METRICS) if command in ("backtest", "score") else ()
    if settings.mlflow and not find_spec("mlflow"):
        raise InputError("--mlflow needs MLflow. Install it with: pip install mlflow")
    added = ["aggregate"] * bool(settings.aggregate) + ["lead_time"] * bool(settings.lead_time)
    added += ["sum_by", "to_date", "complete"] * bool(settings.sum_by)
    added += ["unit_value"] * bool(settings.value_col) + ["aggregate_values"] * bool(
        settings.aggregate
    )
    added += ["component", "value"] * settings.explain
    if max(settings.lead_time, default=0) > settings.horizon:
        raise InputError(
            f"--lead-time {max(settings.lead_time)} reaches past --horizon {settings.horizon}. Raise the horizon."
        )
    for name in (*settings.id_col, settings.time_col, *settings.level_columns):
        if re.fullmatch("|".join([_FORECAST_COLUMNS, *scoring, *added]), name.lower()):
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
    schemas = {table: store.schema(table) for table in TABLES}
    ends = {
        "forecasts": "step",
        "backtest_forecasts": "step",
        "series": "status",
        "metrics": "member",
        "lead_time_forecasts": "lead_time",
        "summed_forecasts": "sum_by",
    }
    if nodes and (schema := schemas["aggregate_forecasts"]):
        for own in (one for one in (*nodes.ids, nodes.time) if one.name in schema.names):
            if describe_columns([own]) != (theirs := describe_columns([schema.field(own.name)])):
                raise InputError(
                    f"{store.place('aggregate_forecasts')} holds runs with the column {theirs}, but this "
                    f"input has {describe_columns([own])}. Choose another --output, or match that type."
                )
    for table, end in ends.items():
        if schema := schemas[table]:
            ours = describe_columns([*key_columns.ids, *[key_columns.time] * (end == "step")])
            stored = list(schema)[: schema.names.index(end)]
            theirs = describe_columns(one for one in stored if one.name != "run_id")
            if ours != theirs:
                raise InputError(
                    f"{store.place(table)} holds runs with the columns {theirs}, but this input "
                    f"has {ours}. Choose another --output, or match those names and types."
                )


def check_destination(store: Store, to: str | PathLike[str]) -> Location:
    """Refuse a `--to` that would overwrite an input, or put a stray file into one or into a table."""
    place = store.engine.locate(to) if re.match(r"\w\w+:/", str(to)) else Location.of(to)
    inputs = {
        name
        for record in read_records(store)
        for name in record["details"].get("sources", [record["input"]])
        if (name.startswith(f"{place.prefix}/") if place.prefix else "://" not in name)
    }
    taken = {
        f"the input {name}": replace(place, path=place.bucket + name.removeprefix(place.prefix))
        if place.prefix
        else Location.of(name)
        for name in sorted(inputs)
    }
    taken |= {
        f"the table {one}": one for one in map(store.folder_of, TABLES) if one and is_table(one)
    }
    for what, other in taken.items():
        if place.within(other):
            raise InputError(f"{to} would be written over or into {what}. Choose another --to.")
    return place
