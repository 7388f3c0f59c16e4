"""Set stored forecasts, and the history that they were made from, beside a newer input."""

from collections import Counter
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from flockcast.calendars.calendar import Calendar
from flockcast.core.arrays import Array, has_values, mean_of_finite, offsets_of, ranges
from flockcast.core.batch_table import flat, lists
from flockcast.errors import InputError
from flockcast.files.columns import plain_header
from flockcast.job.lifecycle import Job
from flockcast.job.record import Record, run_table
from flockcast.spark.columns import column
from flockcast.spark.panel import SparkPanel
from flockcast.spark.results import bound_names
from flockcast.spark.stamps import to_stamps

_NUMBERS = pa.list_(pa.float64())
_PATHS = pa.schema(
    {
        "key": pa.string(),
        "scored_run": pa.string(),
        "naive_error": pa.float64(),
        "mean_size": pa.float64(),
        "actual": _NUMBERS,
        "forecasts": _NUMBERS,
        "bounds": _NUMBERS,
        "due": pa.bool_(),
        "agrees": pa.bool_(),
    }
)
_RESTATEMENT = 0.2  # Past values may be corrected by this share, and still be the same figure.


def target_of(record: Record) -> str:
    return plain_header(record["configuration"]["target_col"])


def scored_paths(
    job: Job, panel: SparkPanel, records: list[Record], levels: tuple[float, ...]
) -> DataFrame:
    """Return one row per run and series. `agrees` is null where the histories do not overlap."""
    key_columns, bounds = job.input.key_columns, bound_names(levels)
    key = key_columns.key([column(field.name) for field in key_columns.ids]).alias("key")
    time = to_stamps(column(key_columns.time.name), key_columns.time.dataType).alias("time")

    def stored(table: str, *columns: Column | str) -> DataFrame:
        parts = [run_table(job.store, record, table) for record in records]
        rows = reduce(lambda left, right: left.unionByName(right, True), parts)
        return rows.select(F.col("run_id").alias("scored_run"), key, *columns)

    steps = F.sort_array(F.collect_list(F.struct("step", "time", "forecast", *bounds)))
    forecasts = (
        stored("forecasts", "step", time, "forecast", *bounds)
        .groupBy("scored_run", "key")
        .agg(steps.alias("steps"))
    )
    rows = forecasts.join(
        stored("series", "naive_error", "mean_size", "history"), ["scored_run", "key"]
    )
    rows = rows.join(panel.frame.select("key", "start", "values"), "key", "left")
    align = partial(
        _align,
        calendar=job.input.packer.calendar,
        periods=job.input.complete_periods,
        horizon=max(record["configuration"]["horizon"] for record in records),
        absent=0.0 if job.settings.fill == "zero" else np.nan,
    )
    return rows.mapInArrow(
        lambda batches: (one for batch in batches for one in align(pa.table(batch)).to_batches()),
        from_arrow_schema(_PATHS),
    )


def _align(
    rows: pa.Table, calendar: Calendar, periods: range, horizon: int, absent: float
) -> pa.Table:
    """`absent` stands in where the input has no row: a series that sold nothing has none at all."""

    def padded(lists: pa.ChunkedArray, values: Array, width: int, right: bool = False) -> Array:
        lengths = pc.list_value_length(lists).to_numpy()
        result = np.full((len(rows), width), np.nan)
        columns = ranges((width - lengths) * right, lengths)
        result[np.repeat(np.arange(len(rows)), lengths), columns] = values
        return result

    steps = pc.list_flatten(rows["steps"]).flatten()
    firsts = offsets_of(pc.list_value_length(rows["steps"]).to_numpy())[:-1]
    origins = calendar.periods(steps[1].to_numpy()[firsts])
    forecasts, *bounds = (padded(rows["steps"], one.to_numpy(), horizon) for one in steps[2:])
    past = int(pc.max(pc.list_value_length(rows["history"])).as_py() or 0)
    history = padded(rows["history"], flat(rows["history"]), past, right=True)
    wanted = origins[:, None] + np.arange(-past, horizon)
    lengths = pc.list_value_length(rows["values"]).fill_null(0).to_numpy()
    places = wanted - rows["start"].fill_null(0).to_numpy()[:, None]
    inside = (places >= 0) & (places < lengths[:, None])
    values = np.full(wanted.shape, absent)
    values[inside] = flat(rows["values"])[(offsets_of(lengths)[:-1, None] + places)[inside]]
    values[(wanted < periods.start) | (wanted >= periods.stop)] = np.nan
    actual = np.where(np.isnan(forecasts), np.nan, values[:, past:])
    change = mean_of_finite(np.abs(values[:, :past] - history), axis=1)
    size = mean_of_finite(np.abs(history) + 0 * values[:, :past], axis=1)
    columns = [
        *(rows[name] for name in _PATHS.names[:4]),
        lists(actual),
        lists(forecasts),
        lists(np.hstack([np.empty((len(rows), 0)), *bounds])),
        has_values(actual),
        pa.array(change <= _RESTATEMENT * size, mask=~(size + change > 0) | (lengths == 0)),
    ]
    return pa.table(columns, schema=_PATHS)


def check_target(paths: DataFrame, records: list[Record], target: str) -> None:
    """The input must tell the past as the run knew it. Without overlap, only the name can vouch."""
    counts = Counter(
        {tuple(row[:2]): row[2] for row in paths.groupBy("scored_run", "agrees").count().collect()}
    )
    for record in records:
        name, own = record["run_id"], record["configuration"]["target_col"]
        same, other = counts[name, True], counts[name, False]
        if other > same:
            raise InputError(
                f"Column {target!r} is not what run {name!r} forecast: for {other:,} of "
                f"{same + other:,} series, its past values differ from those of that run's {own!r}. "
                "Check --input, --target-col and --duplicates, or choose runs with --run-id."
            )
        if not same and plain_header(target) != target_of(record):
            raise InputError(
                f"Run {name!r} forecast {own!r}, not {target!r}. If both are the same figure, "
                "rename the column, or include some periods that the run knew."
            )
