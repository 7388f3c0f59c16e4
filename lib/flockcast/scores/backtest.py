"""Score a backtest's windows, and compare the members."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import mean_of_finite, plain_lists
from flockcast.core.batch import HASH_RANGE
from flockcast.core.batch_table import matrix
from flockcast.core.frame import Frame
from flockcast.errors import InputError
from flockcast.evaluation.significance import compare
from flockcast.job.lifecycle import Job
from flockcast.stages.results import Results
from flockcast.stages.scoring import by_squared_error, leaderboard, member_errors
from flockcast.stages.tables import with_constants

_TESTED_SERIES = 5000
_SAMPLED_VALUES = 500_000


def stack_windows(job: Job, frames: dict[int, Frame]) -> Frame:
    """Unite frames by cutoff, adding `window` and `cutoff`."""
    stamps = job.input.packer.calendar.stamps(np.array(list(frames)))
    first, *others = (
        with_constants(frame, window=pa.scalar(at + 1, pa.int32()), cutoff=pa.scalar(stamps[at]))
        for at, frame in enumerate(frames.values())
    )
    return first.union(*others)


def window_errors(job: Job, windows: dict[int, Results]) -> Frame:
    return stack_windows(
        job, {cutoff: member_errors(results) for cutoff, results in windows.items()}
    )


def backtest_details(
    job: Job, windows: dict[int, Results], errors: Frame, series: int
) -> dict[str, Any]:
    described = []
    for cutoff, results in windows.items():
        counts = results.counts()
        counts.failure_counts.refuse_broken_members()
        skipped, scored = counts.statuses["skipped"], counts.scorable
        shown = job.input.packer.calendar.show(cutoff)
        described.append(
            {
                "cutoff": shown,
                "scored": scored,
                "no_history": skipped,
                "no_actual": series - skipped - scored,
                "unstocked": counts.unstocked,
            }
        )
    if not any(window["scored"] for window in described):
        raise InputError(
            "No series has values both before and after a cutoff. Lower --horizon, or check the dates."
        )
    sampled = min(_TESTED_SERIES, _SAMPLED_VALUES // (job.settings.horizon * len(windows)) + 10)
    limit = int(min(sampled / series, 1) * HASH_RANGE)
    metric = "smape" if job.settings.aim == "median" else "nrmse"
    means = (
        errors.between("hash", 0, limit)
        .aggregate(["key", "member"], error=("mean", metric))
        .collect()
    )
    table = means.to_pandas().pivot(index="key", columns="member", values="error")
    # Members for one kind of series would leave too few series that all have forecast.
    table = table.loc[:, table.notna().mean() >= 0.9].dropna()
    first, *others = (
        one.frame.select("hash", "scorable", "actual", "forecasts", "naive").between(
            "hash", 0, limit
        )
        for one in windows.values()
    )
    paths = first.union(*others).collect().filter(pc.field("scorable"))
    actual = matrix(paths["actual"])
    forecasts = np.array([matrix(paths[name]) for name in ("forecasts", "naive")])
    by_step = mean_of_finite(
        200 * np.abs(forecasts - actual) / (np.abs(forecasts) + np.abs(actual) + 1e-300), axis=1
    )
    board = leaderboard(errors, "member", job.settings.level)
    comparison = compare(list(table.columns), table.to_numpy(), "ensemble")
    return {
        "windows": described,
        "leaderboard": board if job.settings.aim == "median" else by_squared_error(board, errors),
        "comparison": comparison and comparison | {"metric": metric},
        "by_step": plain_lists(by_step),
    }
