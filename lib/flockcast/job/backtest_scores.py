"""Score a backtest's windows, and compare the members."""

from functools import reduce
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flockcast.core.arrays import mean_of_finite, plain_lists
from flockcast.core.batch import HASH_RANGE
from flockcast.core.batch_table import matrix
from flockcast.errors import InputError
from flockcast.evaluation.significance import compare
from flockcast.job.lifecycle import Job
from flockcast.spark.results import Results
from flockcast.spark.scoring import error_rows, leaderboard
from flockcast.spark.stamps import from_stamps

_TESTED_SERIES = 5000


_SAMPLED_VALUES = 500_000


def stack_windows(job: Job, frames: dict[int, DataFrame]) -> DataFrame:
    """Unite frames by cutoff, adding `window` and `cutoff`."""
    stamps = job.input.packer.calendar.stamps(np.array(list(frames)))
    kind = job.input.key_columns.time.dataType
    labelled = [
        frame.withColumns(
            {
                "window": F.lit(at + 1),
                "cutoff": from_stamps(F.lit(int(stamps[at])).cast("long"), kind),
            }
        )
        for at, frame in enumerate(frames.values())
    ]
    return reduce(lambda left, right: left.union(right), labelled)


def window_errors(job: Job, windows: dict[int, Results]) -> DataFrame:
    rows = stack_windows(job, {cutoff: results.candidates() for cutoff, results in windows.items()})
    return error_rows(rows, ["key", "hash", "member", "window", "cutoff"], job.settings.level)


def backtest_details(
    job: Job, windows: dict[int, Results], errors: DataFrame, series: int
) -> dict[str, Any]:
    described = []
    for cutoff, results in windows.items():
        counts, scored = results.counts(), results.scorable().count()
        counts.failure_counts.refuse_broken_members()
        skipped = counts.statuses["skipped"]
        shown = job.input.packer.calendar.show(cutoff)
        described.append(
            {
                "cutoff": shown,
                "scored": scored,
                "no_history": skipped,
                "no_actual": series - skipped - scored,
            }
        )
    if not any(window["scored"] for window in described):
        raise InputError(
            "No series has values both before and after a cutoff. Lower --horizon, or check the dates."
        )
    sampled = min(_TESTED_SERIES, _SAMPLED_VALUES // (job.settings.horizon * len(windows)) + 10)
    chosen = F.col("hash") < int(min(sampled / series, 1) * HASH_RANGE)
    means = (
        errors.where(chosen).groupBy("key", "member").agg(F.avg("smape").alias("error")).toArrow()
    )
    table = means.to_pandas().pivot(index="key", columns="member", values="error")
    # Members for one kind of series would leave too few series that all have forecast.
    table = table.loc[:, table.notna().mean() >= 0.9].dropna()
    paths = stack_windows(
        job,
        {
            at: one.scorable().where(chosen).select("actual", "forecasts", "naive")
            for at, one in windows.items()
        },
    ).toArrow()
    actual = matrix(paths["actual"])
    forecasts = np.array([matrix(paths[name]) for name in ("forecasts", "naive")])
    by_step = mean_of_finite(
        200 * np.abs(forecasts - actual) / (np.abs(forecasts) + np.abs(actual) + 1e-300), axis=1
    )
    return {
        "windows": described,
        "leaderboard": leaderboard(errors, "member", job.settings.level),
        "comparison": compare(list(table.columns), table.to_numpy(), "ensemble"),
        "by_step": plain_lists(by_step),
    }
