"""Score earlier runs' forecasts against the values that have arrived since."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flockcast.calendars.calendar import Calendar
from flockcast.config.loading import UserOptions
from flockcast.core.arrays import ranges
from flockcast.core.batch import Batch
from flockcast.ensemble.members import FailureCounts
from flockcast.errors import InputError
from flockcast.job.input import FromStoredRun
from flockcast.job.lifecycle import Job, Request, start_job
from flockcast.job.record import Record, calendar_of, find_record, read_records
from flockcast.job.stored_runs import open_store
from flockcast.spark.columns import column
from flockcast.spark.panel import SparkPanel
from flockcast.spark.results import SeriesCounts, bound_names
from flockcast.spark.scoring import error_rows, leaderboard, metric_names
from flockcast.spark.stamps import to_stamps
from flockcast.storage.store import Store

_ACTUALS = pa.schema(
    {"key": pa.string(), "time": pa.int64(), "actual": pa.float64(), "given": pa.bool_()}
)
# Actual values come without covariates, and nothing is forecast.
_UNUSED = {
    "known_col": (),
    "static_col": (),
    "group_col": None,
    "holidays": None,
    "max_fallback": None,
    "mlflow": None,
}


def score(request: Request, user_options: UserOptions, run_ids: Sequence[str]) -> Job:
    """Score the named runs, or all that share the latest one's calendar."""
    records = _runs(open_store(request.output, user_options.settings({"horizon": 1})), run_ids)
    settings = user_options.settings(records[-1]["configuration"] | _UNUSED)
    levels = tuple(
        sorted({level for record in records for level in record["configuration"]["level"]})
    )
    with start_job(
        "score", request, settings, FromStoredRun(calendar=calendar_of(records[-1]))
    ) as job:
        with job.progress.stage("pack"):
            panel = job.input.pack(job.workspace)
        with job.progress.stage("score"):
            errors = job.workspace.table(
                "errors",
                lambda: error_rows(
                    _paths(job, panel, records, levels), ["key", "scored_run"], levels
                ),
            )
            board = sorted(
                leaderboard(errors, "scored_run", levels),
                key=lambda row: [one["run_id"] for one in records].index(row["name"]),
            )
        if not board:
            raise InputError(
                "No forecast is for a series and a complete period of this input. Check "
                "the ids and dates, or score again when later values have arrived."
            )
        metrics = errors.select(
            *job.input.key_columns.id_columns(),
            F.lit("ensemble").alias("member"),
            "scored_run",
            "steps",
            *metric_names(levels),
        )
        job.publish(
            {"metrics": metrics},
            SeriesCounts(Counter(ok=panel.size.series), Counter(), 0, FailureCounts()),
            leaderboard=board,
        )
    return job


def _runs(store: Store, run_ids: Sequence[str]) -> list[Record]:
    named = [find_record(store, name) for name in dict.fromkeys(run_ids)]
    latest = named[-1] if named else find_record(store, None, "forecasts")

    def fits(record: Record) -> bool:
        written = record["status"] == "finished" and "forecasts" in record["details"]["tables"]
        return written and calendar_of(record).grid == calendar_of(latest).grid

    for record in named:
        if not fits(record):
            raise InputError(
                f"Run {record['run_id']!r} has no {latest['frequency']} forecasts. Check --run-id."
            )
    return named or list(filter(fits, read_records(store)))


def _long(batch: Batch, calendar: Calendar) -> pa.Table:
    times = calendar.stamps(ranges(batch.starts, batch.lengths))
    return pa.table(
        [batch.keys[batch.owners], times, batch.values, np.ones(len(times), bool)], schema=_ACTUALS
    )


def _paths(
    job: Job, panel: SparkPanel, records: list[Record], levels: tuple[float, ...]
) -> DataFrame:
    """Return one row per run and series, with arrays over the steps that have an actual value."""
    key_columns = job.input.key_columns
    calendar = job.input.packer.calendar
    periods = job.input.complete_periods
    horizon = max(record["configuration"]["horizon"] for record in records)
    bounds = bound_names(levels)

    def keyed(table: str, *columns: Column | str) -> DataFrame:
        rows = job.store.read(table).where(F.col("run_id").isin([one["run_id"] for one in records]))
        key = key_columns.key([column(field.name) for field in key_columns.ids])
        return rows.select(F.col("run_id").alias("scored_run"), key.alias("key"), *columns)

    time = to_stamps(column(key_columns.time.name), key_columns.time.dataType).alias("time")
    first, end = calendar.stamps(np.array([periods.start, periods.stop])).tolist()
    due = keyed("forecasts", time, "step", "forecast", *bounds).where(
        (F.col("time") >= first) & (F.col("time") < end)
    )
    pairs = due.join(
        panel.apply(partial(_long, calendar=calendar), _ACTUALS), ["key", "time"], "left"
    )
    if job.settings.fill == "zero":  # A series that sold nothing has no rows at all.
        pairs = pairs.withColumn("actual", F.when(F.col("given"), F.col("actual")).otherwise(0.0))
    steps = F.sort_array(F.collect_list(F.struct("step", "actual", "forecast", *bounds))).alias(
        "steps"
    )
    grouped = pairs.where(F.col("actual").isNotNull()).groupBy("scored_run", "key").agg(steps)
    padding = F.array_repeat(F.lit(None).cast("double"), horizon - F.size("steps"))
    padded = {name: F.concat(f"steps.{name}", padding) for name in ("actual", "forecast", *bounds)}
    return grouped.join(
        keyed("series", "naive_error", "mean_size"), ["scored_run", "key"], "inner"
    ).select(
        "key",
        "scored_run",
        "naive_error",
        "mean_size",
        padded["actual"].alias("actual"),
        padded["forecast"].alias("forecasts"),
        F.concat(F.array().cast("array<double>"), *(padded[name] for name in bounds)).alias(
            "bounds"
        ),
    )
