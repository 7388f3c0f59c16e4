"""Write one run's rows of a table as a single file, streamed through the driver."""

from pathlib import PurePath

import pandas as pd
import pyarrow as pa

from flockcast.commands.writers import (
    WORKBOOK_COLUMNS,
    WORKBOOK_ROWS,
    WRITERS,
    PeriodColumns,
    in_order,
    sortable,
    sorted_on_disk,
)
from flockcast.core.frame import Frame
from flockcast.errors import InputError
from flockcast.runs.checks import check_destination
from flockcast.runs.publishing import current_of, find_current
from flockcast.runs.record import NO_SCORES, Record, find_record, visible_records
from flockcast.runs.stored import check_table, key_names, open_store, own_table
from flockcast.storage.location import destination
from flockcast.storage.store import Store
from flockcast.tables.definitions import TABLES


def check_ending(to: str) -> str:
    ending = PurePath(to).suffix.lower()
    if ending not in WRITERS:
        raise InputError(f"The format of {to} is unknown. End --to in .csv, .parquet or .xlsx.")
    return ending


def export(store: Store, record: Record, name: str, to: str, layout: str = "long") -> list[str]:
    """Return what the user should be told."""
    ending, frame, time = (
        check_ending(to),
        own_table(store, record, name),
        record.settings.time_name,
    )
    _check_layout(layout, name)
    place = check_destination(store, to)
    keys, schema = _order(record, name, frame, layout), _zoned(record, frame)
    columns = None
    if layout != "long":
        keys = [one for one in keys if one != "step"]
        times = (
            frame.select(time)
            .rename("time")
            .aggregate(["time"], rows=("count", "time"))
            .collect()["time"]
        )
        columns = PeriodColumns(
            schema, keys, time, TABLES[name].cells, times.cast(schema.field(time).type)
        )
    with sorted_on_disk(frame.pieces(), keys) as (count, pieces):
        batches = (batch for piece in pieces for batch in piece.cast(schema).to_batches(50_000))
        if columns:
            wide = [*columns.rows(batches)]
            batches, schema, count = (one for one in wide), columns.schema, sum(map(len, wide))
        if ending == ".xlsx" and (count > WORKBOOK_ROWS or len(schema) > WORKBOOK_COLUMNS):
            raise InputError(
                f"{name} has {count:,} rows and {len(schema):,} columns, more than a sheet holds. "
                "Export to .csv or .parquet."
            )
        with destination(place) as file:
            remarks = WRITERS[ending](file, schema, batches)
    return [f"Wrote {count:,} rows of run {record.run_id} to {to}", *remarks]


def to_pandas(store: Store, record: Record, name: str) -> pd.DataFrame:
    frame = own_table(store, record, name)
    keys = sortable(_order(record, name, frame), frame.schema)
    rows = in_order(frame.collect().cast(_zoned(record, frame)), keys)
    return rows.to_pandas(date_as_object=False, maps_as_pydicts="lossy")


def _order(record: Record, name: str, frame: Frame, layout: str = "long") -> list[str]:
    """Return the columns that the rows are sorted by."""
    order = [
        *key_names(record, name),
        "window",
        "scored_run",
        "member",
        "lead_time",
        "sum_by",
        "step",
    ]
    order += [record.settings.time_name] * (layout == "long") + ["component"]
    order = {"overrides": ["line"], "clusters": ["member", "partition", "cluster"]}.get(name, order)
    return [column for column in order if column in frame.schema.names]


def _zoned(record: Record, frame: Frame) -> pa.Schema:
    zoned = pa.timestamp("us", record.calendar.clock.zone)
    return pa.schema(
        (one.name, zoned if getattr(one.type, "tz", None) else one.type) for one in frame.schema
    )


def _check_layout(layout: str, table: str) -> None:
    if layout not in ("long", "time-columns"):
        raise InputError(f"--layout is long or time-columns, not {layout!r}.")
    if layout != "long" and not TABLES[table].cells:
        names = ", ".join(name for name, other in TABLES.items() if other.cells)
        raise InputError(f"The table {table} has no periods to lay out. Choose from {names}.")


def find_exported_run(
    output: str, run_id: str | None, table: str, to: str, current: bool
) -> tuple[str, str | None]:
    """Return the named run, the current one, or the latest that has the table. Also return a warning."""
    check_table(table)
    check_ending(to)
    store = open_store(output)
    if current:
        return find_current(store).run_id, None
    name, newest = (
        find_record(store, run_id, table).run_id,
        current_of(visible_records(store, NO_SCORES)),
    )
    if (
        run_id
        or not newest
        or newest.run_id == name
        or not (TABLES[table].by_window and table in newest.tables)
    ):
        return name, None
    return (
        name,
        f"run {name} finished last, but the current run is {newest.run_id}. For that, pass --current.",
    )
