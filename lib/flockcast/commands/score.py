"""Score earlier runs' forecasts against the values that have arrived since."""

from collections import Counter
from collections.abc import Sequence

import pyarrow as pa

from flockcast.config.loading import UserOptions
from flockcast.ensemble.members import FailureCounts
from flockcast.errors import InputError
from flockcast.files.columns import plain_header
from flockcast.job.arrived_values import check_target, run_errors, scored_paths, target_of
from flockcast.job.input import FromStoredRun
from flockcast.job.lifecycle import Job, Request, start_job
from flockcast.job.record import Record, calendar_of, find_record, visible_records
from flockcast.job.stored_runs import open_store
from flockcast.stages.results import SeriesCounts
from flockcast.stages.scoring import leaderboard
from flockcast.stages.tables import with_constants
from flockcast.storage.store import Store

# Actual values come without covariates, and nothing is forecast.
_UNUSED = {
    "known_col": (),
    "past_col": (),
    "static_col": (),
    "ignore": (),
    "explain": False,
    "successors": None,
    "group_col": None,
    "aggregate": (),
    "lead_time": (),
    "holidays": None,
    "max_fallback": None,
    "mlflow": None,
}


def score(request: Request, user_options: UserOptions, run_ids: Sequence[str]) -> Job:
    """Score the named runs, or all that share the latest one's calendar and target."""
    store = open_store(request.output, user_options.settings({"horizon": 1}))
    target = (
        user_options.settings({"horizon": 1}).target_col
        if "target_col" in user_options.keys
        else None
    )
    records = _runs(store, run_ids, target)
    settings = user_options.settings(records[-1]["configuration"] | _UNUSED)
    levels = tuple(sorted({level for one in records for level in one["configuration"]["level"]}))
    inherited = FromStoredRun(calendar=calendar_of(records[-1]))
    with start_job("score", request, settings, inherited) as job:
        with job.progress.stage("pack"):
            panel = job.input.pack(job.workspace)
        with job.progress.stage("score"):
            # Not a stored stage: runs may have been added or replaced since an earlier attempt.
            name = f"paths_{job.workspace.attempt}"
            paths = job.workspace.table(name, lambda: scored_paths(job, panel, records, levels))
            check_target(paths, records, settings.target_col)
            errors = run_errors(paths, levels)
            order = [one["run_id"] for one in records]
            board = leaderboard(errors, "scored_run", levels)
            board.sort(key=lambda row: order.index(row["name"]))
        if not board:
            raise InputError(
                "No forecast is for a series and a complete period of this input. Check "
                "the ids and dates, or score again when later values have arrived."
            )
        metrics = job.input.key_columns.restore(
            with_constants(errors, 1, member=pa.scalar("ensemble"))
        )
        counts = SeriesCounts(Counter(ok=panel.size.series), Counter(), 0, FailureCounts())
        (left_out,) = paths.aggregate([], unstocked=("sum", "unstocked")).collect().to_pylist()
        job.publish({"metrics": metrics}, counts, leaderboard=board, **left_out)
    return job


def _runs(store: Store, run_ids: Sequence[str], target: str | None) -> list[Record]:
    named = [find_record(store, name) for name in dict.fromkeys(run_ids)]
    written = [
        one
        for one in visible_records(store)
        if one["status"] == "finished" and "forecasts" in one["details"]["tables"]
    ]
    of_target = [one for one in written if target and target_of(one) == plain_header(target)]
    latest = (named or of_target or [find_record(store, None, "forecasts")])[-1]
    alike = [
        one
        for one in written
        if calendar_of(one).grid == calendar_of(latest).grid and target_of(one) == target_of(latest)
    ]
    for record in named:
        if record not in alike:
            raise InputError(
                f"Run {record['run_id']!r} has no {latest['frequency']} forecasts of "
                f"{latest['configuration']['target_col']!r}. Check --run-id."
            )
    return named or alike
