"""What later commands take from stored runs: their rows by series, and their tuned options."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.calendar import periods_between
from flockcast.calendars.clock import stamps_of
from flockcast.config.settings import Settings
from flockcast.core.arrays import Array
from flockcast.core.batch_table import nullable
from flockcast.core.frame import Frame
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.errors import InputError, first_line
from flockcast.input.options import InputOptions
from flockcast.runs.engines import Output, engine_at_hand
from flockcast.runs.job import Job
from flockcast.runs.record import Record, find_record, run_table
from flockcast.storage.store import Store
from flockcast.tables.forecasts import anomaly_columns


def key_names(record: Record, table: str) -> list[str]:
    """Return the columns that name a series, or in the tables of totals a node."""
    if table.startswith("aggregate_"):
        return ["aggregate", *InputOptions.model_construct(**record["configuration"]).level_columns]
    return list(record["configuration"]["id_col"])


def keyed(store: Store, record: Record, table: str, **columns: str) -> Frame:
    """Return a run's table as `key` and the `columns`, given as `new_name="stored name"`.

    A column that is renamed to `time` is converted to stamps.
    """
    ids = key_names(record, table)
    stored = (
        anomaly_columns(ids, record["configuration"]["time_col"]) if table == "anomalies" else {}
    )
    rows = run_table(store, record, table).select(
        *ids, *(stored.get(name, column) for name, column in columns.items())
    )
    # Ids are written as Python writes them on either engine, since users give them in Python.
    rows = Frame.with_key(
        rows.rename(*(f"id_{index}" for index in range(len(ids))), *columns), len(ids)
    )
    if "time" not in columns:
        return rows
    time_index = rows.schema.get_field_index("time")
    schema = rows.schema.set(time_index, pa.field("time", pa.int64()))
    return rows.map(
        lambda piece: piece.set_column(time_index, "time", stamps_of(piece["time"])), schema
    )


def latest(store: Store, record: Record, table: str, **columns: str) -> Frame:
    """Return `keyed`, but of a backtest's windows only the last."""
    if record["command"] != "backtest" or table in ("series", "anomalies"):
        return keyed(store, record, table, **columns)
    rows = keyed(store, record, table, **columns, window="window")
    return rows.between("window", record["configuration"]["windows"]).select("key", *columns)


def forecast_table(record: Record) -> str:
    return "backtest_forecasts" if record["command"] == "backtest" else "forecasts"


def has_reasons(record: Record) -> bool:
    """Runs of format 1 have no anomalies, and their series have no `changes` or `last_year`."""
    return "anomalies" in record["details"]["tables"]


def fetch(rows: Frame, keys: list[str]) -> pa.Table:
    """Bring the rows of the given series to the driver."""
    wanted = pa.array(keys, pa.string())
    return rows.map(lambda piece: piece.filter(pc.field("key").isin(wanted)), rows.schema).collect()


def lowest_keys(rows: Frame, count: int, rank: Callable[[pa.Table], Array]) -> list[str]:
    """Return the keys of the lowest ranks. A rank of NaN leaves a row out."""
    schema = pa.schema({"rank": pa.float64(), "key": pa.string()})

    def lowest(ranked: pa.Table) -> pa.Table:
        return ranked.drop_null().sort_by([(name, "ascending") for name in schema.names])[:count]

    ranked = rows.map(
        lambda piece: lowest(pa.table([nullable(rank(piece)), piece["key"]], schema=schema)), schema
    )
    return lowest(ranked.collect())["key"].to_pylist()


def open_output(output: str | PathLike[str], settings: Settings | None = None) -> Output:
    """Open stored runs. Without a session, that starts no Spark."""
    opened = Output.of(engine_at_hand(settings), output)
    try:
        opened.store.describe("runs")
    except OSError as error:
        raise InputError(
            f"The output {opened.home} cannot be read: {first_line(error)}. Check --output and the access rights."
        ) from None
    return opened


def open_store(output: str | PathLike[str], settings: Settings | None = None) -> Store:
    return open_output(output, settings).store


def tuned_members(settings: Settings, fitted: FittedEnsemble) -> dict[str, dict[str, Any]]:
    """Return the options that were searched for, by member, as `Member.with_options` takes them."""
    tuned = {}
    for name, asked in settings.members.items():
        chosen = fitted.ensemble.members[name]
        keys = (
            asked.search_ranges
            if asked.tuning
            else next(iter(asked.model.option_grid(fitted.task)), {})
        )
        # A key with a dot names an option of the grouping, and any other an option of the model.
        values = {
            key: getattr(chosen.grouping if "." in key else chosen.model, key.rpartition(".")[2])
            for key in keys
        }
        if values := {key: value for key, value in values.items() if value is not None}:
            tuned[name] = values
    return tuned


def with_stored_tuning(settings: Settings, output: str | PathLike[str]) -> Settings:
    """Give the members the options that the run of `--tuned-from` chose."""
    if settings.tuned_from is None:
        return settings
    record = find_record(open_store(output, settings), settings.tuned_from)
    tuned = record["details"].get("tuned", {})
    try:
        members = {
            name: member.with_options(tuned[name])
            for name, member in settings.members.items()
            if name in tuned
        }
    except ValueError:
        members = {}
    if not members:
        raise InputError(
            f"Run {settings.tuned_from!r} tuned no member like those of this run. Check --tuned-from."
        )
    return settings.model_copy(update={"members": settings.members | members})


def refuse_later_tuning(job: Job, first_cutoff: int) -> None:
    """A backtest must not take options that were chosen on the periods that it scores."""
    if job.settings.tuned_from is None:
        return
    record, calendar = find_record(job.store, job.settings.tuned_from), job.input.packer.calendar
    last = record["details"].get("read", {}).get("last", "")
    moment = last.removesuffix(f" {calendar.clock.zone}")
    if last and periods_between(f"{moment}..{moment}", calendar)[1] > first_cutoff:
        raise InputError(
            f"Run {record['run_id']!r} read values up to {last}, so its tuning has seen this backtest's windows, "
            f"which begin after {calendar.show(first_cutoff)}. Tune on an input that ends by then, or leave "
            "out --tuned-from."
        )
