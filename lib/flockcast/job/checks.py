"""What is refused before the long work starts."""

import re
from importlib.util import find_spec
from os import PathLike

from flockcast.config.settings import Settings
from flockcast.errors import InputError
from flockcast.evaluation.metrics import POINT_METRICS
from flockcast.job.record import read_records
from flockcast.spark.key_columns import KeyColumns
from flockcast.storage.delta_log import is_table
from flockcast.storage.location import Location
from flockcast.storage.store import TABLES, Store

_FORECAST_COLUMNS = (
    r"run_id|step|forecast|(lo|hi)_[\d_]+|status|notes|length|intermittent|features|clusters|member"
    r"|naive_error|mean_size|validation_error|history"
)
_ERROR_COLUMNS = r"window|cutoff|actual|steps|scored_run|(coverage|interval_score)_[\d_]+"


_FORECAST_TABLES = ("forecasts", "series", "member_forecasts", "weights")
_WRITTEN = {
    "forecast": (*_FORECAST_TABLES, "models", "artifacts"),
    "predict": _FORECAST_TABLES,
    "backtest": ("metrics", "backtest_forecasts", "series", "weights"),
    "score": ("metrics",),
}


def check_options(command: str, settings: Settings, has_future: bool) -> None:
    scoring = (_ERROR_COLUMNS, *POINT_METRICS) if command in ("backtest", "score") else ()
    if settings.mlflow and not find_spec("mlflow"):
        raise InputError("--mlflow needs MLflow. Install it with: pip install mlflow")
    for name in (*settings.id_col, settings.time_col):
        if re.fullmatch("|".join([_FORECAST_COLUMNS, *scoring]), name.lower()):
            raise InputError(
                f"The output tables have a column {name!r} of their own. Rename yours."
            )
    if settings.known_col and not has_future and command != "backtest":
        raise InputError(
            f"--known-col {settings.known_col[0]} needs its values for the periods to forecast. "
            "Pass a table of ids, times and those columns with --future."
        )
    if has_future and not settings.known_col:
        raise InputError("--future holds covariates. Name them with --known-col, or leave it out.")


def check_tables(command: str, store: Store, key_columns: KeyColumns) -> None:
    """Runs accumulate in the same tables, so their id and time columns have to agree."""
    for table in (*_WRITTEN[command], "runs"):
        store.check_free(table)
    schemas = {table: store.schema(table) for table in TABLES}
    for table, end in {
        "forecasts": "step",
        "backtest_forecasts": "step",
        "series": "status",
        "metrics": "member",
    }.items():
        if schema := schemas[table]:
            own = [*key_columns.ids, key_columns.time] if end == "step" else key_columns.ids
            stored = [
                field
                for field in schema.fields[: schema.names.index(end)]
                if field.name != "run_id"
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


def check_destination(store: Store, to: str | PathLike[str]) -> None:
    """Refuse a `--to` that would overwrite an input, or put a stray file into one or into a table."""
    place = Location.of(to)
    inputs = {
        name
        for record in read_records(store)
        for name in record["details"].get("sources", [record["input"]])
        if ("://" in name) == bool(place.prefix)
    }
    taken = {f"the input {name}": Location.of(name) for name in sorted(inputs)}
    taken |= {
        f"the table {one}": one for one in map(store.folder_of, TABLES) if one and is_table(one)
    }
    for what, other in taken.items():
        if place.within(other):
            raise InputError(f"{to} would be written over or into {what}. Choose another --to.")
