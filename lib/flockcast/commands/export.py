"""Write one run's rows of a table as a single file, streamed through the driver."""

from pathlib import PurePath

import pyarrow as pa

from flockcast.errors import InputError
from flockcast.files.options import InputOptions
from flockcast.files.sorting import sorted_on_disk
from flockcast.files.writers import WORKBOOK_ROWS, WRITERS
from flockcast.job.checks import check_destination
from flockcast.job.record import Record, calendar_of, check_table, find_record, run_table
from flockcast.job.stored_runs import open_store
from flockcast.storage.location import destination
from flockcast.storage.store import Store


def check_ending(to: str) -> str:
    ending = PurePath(to).suffix.lower()
    if ending not in WRITERS:
        raise InputError(f"The format of {to} is unknown. End --to in .csv, .parquet or .xlsx.")
    return ending


def export(store: Store, record: Record, name: str, to: str) -> list[str]:
    """Return what the user should be told."""
    ending, frame = check_ending(to), run_table(store, record, name)
    place = check_destination(store, to)
    ids = record["configuration"]["id_col"]
    if name == "aggregate_forecasts":
        ids = ["aggregate", *InputOptions.model_construct(**record["configuration"]).level_columns]
    order = [*ids, "window", "scored_run", "member", "lead_time", "step"]
    if name in ("explanations", "anomalies"):
        order += [record["configuration"]["time_col"], "component"]
    keys = [one for one in order if one in frame.schema.names]
    zoned = pa.timestamp("us", calendar_of(record).clock.zone)
    schema = pa.schema(
        (one.name, zoned if getattr(one.type, "tz", None) else one.type) for one in frame.schema
    )
    with sorted_on_disk(frame.pieces(), keys) as (count, pieces):
        if ending == ".xlsx" and count > WORKBOOK_ROWS:
            raise InputError(
                f"{name} has {count:,} rows, more than a sheet holds. Export to .csv or .parquet."
            )
        batches = (batch for piece in pieces for batch in piece.cast(schema).to_batches(50_000))
        with destination(place) as file:
            remarks = WRITERS[ending](file, schema, batches)
    return [f"Wrote {count:,} rows of run {record['run_id']} to {to}", *remarks]


def find_exported_run(output: str, run_id: str | None, table: str, to: str) -> str:
    """Return the named run, or the latest one that has the table."""
    check_table(table)
    check_ending(to)
    return find_record(open_store(output), run_id, table)["run_id"]
