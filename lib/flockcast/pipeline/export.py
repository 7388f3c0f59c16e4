"""Write one run's rows of a table as a single file, streamed through the driver."""

from collections.abc import Iterator
from pathlib import PurePath

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import to_arrow_schema

from flockcast.errors import InputError
from flockcast.kernels.writing.files import WORKBOOK_ROWS, WRITERS
from flockcast.pipeline.record import Record, calendar_of
from flockcast.spark.names import column
from flockcast.storage.location import destination
from flockcast.storage.store import TABLES, Store

_PART_ROWS = 200_000


def check_table(name: str) -> None:
    if name not in TABLES:
        raise InputError(f"There is no table {name!r}. Choose from {', '.join(sorted(TABLES))}.")


def check_ending(to: str) -> str:
    ending = PurePath(to).suffix.lower()
    if ending not in WRITERS:
        raise InputError(f"The format of {to} is unknown. End --to in .csv, .parquet or .xlsx.")
    return ending


def run_table(store: Store, record: Record, name: str) -> DataFrame:
    check_table(name)
    if name not in (written := record["details"]["tables"]):
        raise InputError(
            f"Run {record['run_id']!r} has no table {name!r}. Choose from {', '.join(sorted(written))}."
        )
    store.schema(name)  # Refuses a newer format.
    return store.read(name, record["run_id"])


def export(store: Store, record: Record, name: str, to: str) -> list[str]:
    """Return what the user should be told."""
    ending, frame = check_ending(to), run_table(store, record, name)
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
