"""Rolling origins: at each calendar cutoff, everything is fitted again on the past alone."""

from functools import partial, reduce
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flockcast.config.settings import Settings
from flockcast.errors import InputError
from flockcast.kernels.arrays import mean_of_finite, plain_lists
from flockcast.kernels.batch import HASH_RANGE, Batch
from flockcast.kernels.batch_table import matrix
from flockcast.kernels.ensemble import stored
from flockcast.kernels.significance import compare
from flockcast.pipeline.forecast import fit
from flockcast.pipeline.job import Job, Request, start_job
from flockcast.pipeline.stored_runs import with_stored_tuning
from flockcast.spark.results import Results
from flockcast.spark.scoring import error_rows, leaderboard, metric_names
from flockcast.spark.stamps import from_stamps

_TESTED_SERIES = 5000
_SAMPLED_VALUES = 500_000


def backtest(request: Request, settings: Settings) -> Job:
    settings = with_stored_tuning(settings, request.output)
    with start_job("backtest", request, settings) as job:
        cutoffs = _cutoffs(job)
        with job.progress.stage("pack"):
            panel = job.intake.pack(job.workspace)
        windows = {}
        for number, cutoff in enumerate(cutoffs, 1):
            with job.progress.stage(f"window {number}"):
                past = panel.derive(
                    f"cutoff_{number}", partial(until, cutoff=cutoff, horizon=settings.horizon)
                )
                windows[cutoff] = Results.of(
                    past, fit(job, past), settings.level, job.intake.identity
                )
        with job.progress.stage("score"):
            errors = job.workspace.table("errors", lambda: _errors(job, windows))
            findings = _findings(job, windows, errors, panel.size.series)
        _publish(job, windows, errors, findings)
    return job


def until(batch: Batch, cutoff: int, horizon: int) -> Batch:
    """Keep the periods up to and including `cutoff` as history."""
    return batch.cut(np.clip(cutoff + 1 - batch.starts, 0, batch.lengths), horizon)


def _cutoffs(job: Job) -> list[int]:
    """Oldest first. The last window ends with the last complete period."""
    settings, periods = job.settings, job.intake.complete_periods
    step, last = settings.window_step or settings.horizon, periods.stop - 1 - settings.horizon
    cutoffs = [last - step * back for back in reversed(range(settings.windows))]
    if cutoffs[0] < periods.start:
        raise InputError(
            f"The input spans {len(periods):,} periods, but {settings.windows} windows of "
            f"{settings.horizon} need more than "
            f"{periods.stop - 1 - cutoffs[0]:,}. Lower --windows, --window-step or --horizon."
        )
    return cutoffs


def _stacked(job: Job, frames: dict[int, DataFrame]) -> DataFrame:
    """Unite frames by cutoff, adding `window` and `cutoff`."""
    stamps = job.intake.packer.calendar.stamps(np.array(list(frames)))
    kind = job.intake.identity.time.dataType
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


def _errors(job: Job, windows: dict[int, Results]) -> DataFrame:
    rows = _stacked(job, {cutoff: results.contestants() for cutoff, results in windows.items()})
    return error_rows(rows, ["key", "hash", "member", "window", "cutoff"], job.settings.level)


def _findings(
    job: Job, windows: dict[int, Results], errors: DataFrame, series: int
) -> dict[str, Any]:
    described = []
    for cutoff, results in windows.items():
        counts, scored = results.counts(), results.scorable().count()
        counts.tally.refuse_broken_members()
        skipped = counts.statuses["skipped"]
        shown = job.intake.packer.calendar.show(cutoff)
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
    paths = _stacked(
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


def _publish(
    job: Job, windows: dict[int, Results], errors: DataFrame, findings: dict[str, Any]
) -> None:
    latest = windows[max(windows)]
    columns = ["member", "window", "cutoff", "steps", *metric_names(job.settings.level)]
    tables = {
        "metrics": errors.select(*job.intake.identity.id_columns(), *columns),
        "backtest_forecasts": _stacked(
            job, {at: one.forecasts(with_actual=True) for at, one in windows.items()}
        ),
        "series": latest.series(),
        "weights": stored.weight_rows(latest.fitted),
    }
    job.publish(tables, latest.counts(), validation=latest.fitted.learned.headline(), **findings)
