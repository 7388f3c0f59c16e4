"""Write one run's rows of a table as a single file, streamed through the driver."""

from collections.abc import Iterator
from pathlib import PurePath

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import to_arrow_schema

from flockcast.errors import InputError
from flockcast.files.writers import WORKBOOK_ROWS, WRITERS
from flockcast.job.checks import check_destination
from flockcast.job.record import Record, calendar_of, check_table, find_record, run_table
from flockcast.job.stored_runs import open_store
from flockcast.spark.columns import column
from flockcast.storage.location import destination
from flockcast.storage.store import Store

_PART_ROWS = 200_000


def check_ending(to: str) -> str:
    ending = PurePath(to).suffix.lower()
    if ending not in WRITERS:
        raise InputError(f"The format of {to} is unknown. End --to in .csv, .parquet or .xlsx.")
    return ending


def export(store: Store, record: Record, name: str, to: str) -> list[str]:
    """Return what the user should be told."""
    ending, frame = check_ending(to), run_table(store, record, name)
    check_destination(store, to)
    count = frame.count()
    if ending == ".xlsx" and count > WORKBOOK_ROWS:
        raise InputError(
            f"{name} has {count:,} rows, more than a sheet holds. Export to .csv or .parquet."
        )
    order = [*record["configuration"]["id_col"], "window", "scored_run", "member", "step"]
    keys = [column(one) for one in ("run_id", *order) if one in frame.columns]
    ordered = frame.repartitionByRange(count // _PART_ROWS + 1, *keys)
    zoned = pa.timestamp("us", calendar_of(record).clock.zone)
    schema = pa.schema(
        (field.name, zoned if getattr(field.type, "tz", None) else field.type)
        for field in to_arrow_schema(frame.schema)
    )
    with destination(to) as file:
        remarks = WRITERS[ending](
            file, schema, _batches(ordered.sortWithinPartitions(keys), schema)
        )
    return [f"Wrote {count:,} rows of run {record['run_id']} to {to}", *remarks]


def _batches(frame: DataFrame, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Fetch one partition at a time, as Arrow."""

    def serialise(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield pa.record_batch(
                {
                    "batch": [
                        batch.rename_columns(schema.names).cast(schema).serialize().to_pybytes()
                    ]
                }
            )

    plain = frame.toDF(*(f"c{at}" for at in range(len(schema))))
    for (data,) in plain.mapInArrow(serialise, "batch binary").toLocalIterator():
        yield pa.ipc.read_record_batch(pa.py_buffer(data), schema)


def find_exported_run(output: str, run_id: str | None, table: str, to: str) -> str:
    """Return the named run, or the latest one that has the table."""
    check_table(table)
    check_ending(to)
    return find_record(open_store(output), run_id, table)["run_id"]
