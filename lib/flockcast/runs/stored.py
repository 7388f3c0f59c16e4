"""What later commands take from stored runs: their rows by series, and their tuned options."""

import re
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.clock import stamps_of
from flockcast.config.settings import Settings
from flockcast.core.arrays import Array
from flockcast.core.batch_table import lists, matrix, nullable, with_column
from flockcast.core.frame import Frame, Measure
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.errors import InputError, first_line
from flockcast.runs.engines import Output, engine_at_hand
from flockcast.runs.record import Record, find_record
from flockcast.storage.store import Store
from flockcast.tables.definitions import TABLES
from flockcast.tables.reasons import anomaly_columns


class StoredRun(NamedTuple):
    store: Store
    record: Record


def check_table(name: str) -> None:
    if name not in TABLES:
        raise InputError(f"There is no table {name!r}. Choose from {', '.join(sorted(TABLES))}.")


def run_table(store: Store, record: Record, name: str) -> Frame:
    """Return a run's rows of a table, with the columns of all runs."""
    check_table(name)
    if name not in record.tables:
        raise InputError(
            f"Run {record.run_id!r} has no table {name!r}. Choose from {', '.join(sorted(record.tables))}."
        )
    store.schema(name)  # Refuses a newer format.
    rows = store.read(name, [record.copied_to or record.run_id], record.versions.get(name))
    if not record.copied_to:
        return rows
    others = (column for column in rows.schema.names if column != "run_id")
    return rows.select(*others).with_constants(0, run_id=pa.scalar(record.run_id))


def small_table(store: Store, record: Record, name: str) -> pa.Table:
    """Bring a run's rows of a small table to the driver."""
    if record.copied_to or record.versions:
        return run_table(store, record, name).collect()
    return store.read_small(name, [record.run_id])


def own_table(store: Store, record: Record, name: str) -> Frame:
    """Return `run_table` with only the columns that this run wrote, in its order."""
    rows = run_table(store, record, name)
    written = record.columns.get(name) or [
        column for column in rows.schema.names if _may_have(record, name, column)
    ]
    return rows.select("run_id", *written)


def _may_have(record: Record, table: str, column: str) -> bool:
    """A run before format 4 did not record its columns, so they are inferred from its settings."""
    if column in (*record.settings.id_col, record.settings.time_name):
        return True
    if re.fullmatch(r"(lo|hi|q)_[\d_]+", column):
        return column in record.outputs.names
    if column in ("window", "cutoff", "actual"):
        return record.is_backtest or (table, column) == ("anomalies", "actual")
    if column == "scored_run":
        return record.command == "score"
    return column not in (
        "run_id",
        "model_forecast",
        "aggregate_values",
        "unit_value",
        "zero_steps",
    )


def key_names(record: Record, table: str) -> list[str]:
    """Return the columns that name a series, or in the tables of totals a node."""
    if table in TABLES and TABLES[table].of_nodes:
        return ["aggregate", *record.settings.level_columns]
    return list(record.settings.id_col)


def keyed(store: Store, record: Record, table: str, **columns: str) -> Frame:
    """Return a run's table as `key` and the `columns`, given as `new_name="stored name"`.

    A column that is renamed to `time` is converted to stamps.
    """
    ids = key_names(record, table)
    stored = anomaly_columns(record.settings) if table == "anomalies" else {}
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
    if not record.is_backtest or table in ("series", "anomalies"):
        return keyed(store, record, table, **columns)
    rows = keyed(store, record, table, **columns, window="window")
    return rows.between("window", len(record.windows)).select("key", *columns)


def stored_series(
    store: Store, record: Record, by_step: Sequence[str], described: Sequence[str]
) -> Frame:
    """Return a row per forecast series: `key`, `origin`, lists of the forecasts' columns `by_step`, and the
    `described` columns of `series`. A column that the run lacks is left out, but `unit_value` is then 1.
    """
    listed = {name: name for name in ("step", *by_step)}
    measures: dict[str, Measure] = {name: ("list", name) for name in listed}
    steps = latest(store, record, record.forecast_table, time=record.settings.time_name, **listed)
    written = own_table(store, record, "series").schema.names
    present = [
        name
        for name in described
        if name in written and (record.has_reasons or name != "last_year")
    ]
    series = keyed(store, record, "series", **{name: name for name in present})
    rows, calendar = (
        steps.aggregate(["key"], time=("min", "time"), **measures).join(series, ["key"]),
        record.calendar,
    )

    def ordered(piece: pa.Table) -> pa.Table:
        order = np.argsort(matrix(piece["step"]), axis=1)
        for name in by_step:
            piece = with_column(
                piece,
                name,
                lists(np.take_along_axis(matrix(piece[name]), order, 1)).cast(piece[name].type),
            )
        return piece.append_column("origin", [calendar.periods(piece["time"].to_numpy())])

    rows = rows.map(ordered, rows.schema.append(pa.field("origin", pa.int64())))
    return rows if "unit_value" in present else rows.with_constants(unit_value=pa.scalar(1.0))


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
        keys = [*next(iter(asked.model.option_grid(fitted.task)), {})]
        keys += asked.search_ranges if asked.tuning else []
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
    tuned = record.tuned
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
