"""Score earlier runs' forecasts against the values that have arrived since."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.config.loading import UserOptions
from flockcast.core.frame import Frame
from flockcast.ensemble.members import FailureCounts
from flockcast.errors import InputError
from flockcast.files.columns import plain_header
from flockcast.job.input import FromStoredRun
from flockcast.job.lifecycle import Job, Request, start_job
from flockcast.job.record import (
    Record,
    calendar_of,
    find_record,
    has_forecasts,
    input_end,
    scenario_of,
    visible_records,
)
from flockcast.job.stored_runs import open_store
from flockcast.scores.arrived_values import odd_runs, run_errors, scored_paths, target_of
from flockcast.scores.value_added import value_added
from flockcast.stages.panel import StoredPanel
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
    "sum_by": (),
    "successors": None,
    "group_col": None,
    "aggregate": (),
    "lead_time": (),
    "holidays": None,
    "max_fallback": None,
    "mlflow": None,
}


def score(request: Request, user_options: UserOptions, run_ids: Sequence[str]) -> Job:
    """Score the named runs, or those like the latest one that are not yet scored in full."""
    store = open_store(request.output, user_options.settings({"horizon": 1}))
    given = (
        user_options.settings({"horizon": 1}).target_col
        if "target_col" in user_options.keys
        else None
    )
    records = _runs(store, run_ids, given)
    settings = user_options.settings(records[-1]["configuration"] | _UNUSED)
    size = sum(one["series"] * one["configuration"]["horizon"] for one in records)
    inherited = FromStoredRun(calendar=calendar_of(records[-1]), stored_rows=size)
    with start_job("score", request, settings, inherited) as job:
        with job.progress.stage("pack"):
            panel = job.input.pack(job.workspace)
        with job.progress.stage("score"):
            metrics, details = _scores(job, panel, records, are_named=bool(run_ids))
        counts = SeriesCounts(Counter(ok=panel.size.series), Counter(), 0, FailureCounts())
        job.publish({"metrics": metrics}, counts, **details)
    return job


def _scores(
    job: Job, panel: StoredPanel, records: list[Record], are_named: bool
) -> tuple[Frame, dict[str, Any]]:
    levels = tuple(sorted({level for one in records for level in one["configuration"]["level"]}))
    # Not a stored stage: runs may have been added or replaced since an earlier attempt.
    name = f"paths_{job.workspace.attempt}"
    paths = job.workspace.table(name, lambda: scored_paths(job, panel, records, levels))
    odd = odd_runs(paths, records, job.settings.target_col)
    if odd and (are_named or len(odd) == len(records)):
        raise InputError(next(iter(odd.values())))
    for warning in odd.values():
        job.progress.say(f"Warning: {warning}")
    scored = [one for one in records if one["run_id"] not in odd]
    order = [one["run_id"] for one in scored]
    paths = paths.map(lambda rows: rows.filter(pc.field("scored_run").isin(order)), paths.schema)
    errors = run_errors(paths, levels)
    board = sorted(
        leaderboard(errors, "scored_run", levels), key=lambda row: order.index(row["name"])
    )
    if not board:
        raise InputError(
            next(iter(odd.values()), None)
            or "No forecast is for a series and a complete period of this input. Check "
            "the ids and dates, or score again when later values have arrived."
        )
    (left_out,) = paths.aggregate([], unstocked=("sum", "unstocked")).collect().to_pylist()
    details = {
        "leaderboard": board,
        "odd_runs": list(odd),
        **left_out,
        **value_added(job.store, paths, scored),
    }
    if not are_named:
        end = job.input.complete_periods.stop
        details["open_runs"] = [one["run_id"] for one in records if _last_period(one) >= end]
    metrics = with_constants(errors, 1, member=pa.scalar("ensemble"))
    return job.input.key_columns.restore(metrics), details


def _last_period(record: Record) -> int:
    """Return the last that a run forecasts."""
    calendar = calendar_of(record)
    if "read" not in record["details"]:
        return -(2**62)
    first = calendar.periods(calendar.clock.stamps(np.array([input_end(record)])))[0]
    return int(first + record["configuration"]["horizon"])


def _runs(store: Store, run_ids: Sequence[str], target: str | None) -> list[Record]:
    records = visible_records(store)
    named = [find_record(store, name) for name in dict.fromkeys(run_ids)]
    written = list(filter(has_forecasts, records))
    of_target = [one for one in written if target and target_of(one) == plain_header(target)]
    latest = (named or of_target or written or [find_record(store, None, "forecasts")])[-1]

    def is_alike(record: Record) -> bool:
        return (
            target_of(record) == target_of(latest)
            and calendar_of(record).grid == calendar_of(latest).grid
        )

    for record in named or [latest]:
        if scenario_of(record):
            raise InputError(
                f"Run {record['run_id']!r} is a what-if, which is not scored. Check --run-id."
            )
        if not (has_forecasts(record) and is_alike(record)):
            raise InputError(
                f"Run {record['run_id']!r} has no {latest['frequency']} forecasts of "
                f"{latest['configuration']['target_col']!r}. Check --run-id."
            )
    earlier = [
        one for one in records if one["status"] == "finished" and "open_runs" in one["details"]
    ]
    last = next(filter(is_alike, reversed(earlier)), None)
    due = [
        one
        for one in written
        if not last
        or one["finished_at"] > last["started_at"]
        or one["run_id"] in last["details"]["open_runs"]
    ]
    return named or list(filter(is_alike, due)) or [latest]
