"""Read a run's tables by series, and bring few rows to the driver."""

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.stamps import stamps_of
from flockcast.core.arrays import Array
from flockcast.core.batch_table import nullable
from flockcast.core.frame import Frame
from flockcast.files.options import InputOptions
from flockcast.job.record import Record, run_table
from flockcast.stages.reasons import anomaly_columns
from flockcast.storage.store import Store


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
