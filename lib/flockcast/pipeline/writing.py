"""The tables of a forecast or a prediction."""

from typing import Any

import pyarrow as pa

from flockcast.core.frame import Frame
from flockcast.ensemble import serialisation
from flockcast.ensemble.localisation import shown_partition
from flockcast.job.lifecycle import Job, TooManyFallbacks
from flockcast.job.stored_runs import tuned_members
from flockcast.pipeline.planning import level_details, planning_tables
from flockcast.stages.reasons import anomalies_table
from flockcast.stages.results import Results
from flockcast.stages.tables import forecasts_table, member_forecasts_table, series_table


def write_forecasts(
    job: Job, everything: Results, method: str | None, model_run: str | None = None
) -> None:
    """Publish the run. If too many series fell back, publish only the reasons, and raise.

    `method` is how the levels were reconciled. Without a `model_run`, the models are the run's own.
    """
    counts = everything.series.counts()
    counts.failure_counts.refuse_broken_members()
    tables = _tables(job, everything, with_models=model_run is None)
    fields = _record_fields(job, everything, method, model_run)
    limit, total = job.settings.max_fallback, counts.statuses.total()
    fallen = counts.statuses["fallback"] + counts.statuses["skipped"]
    if limit is not None and 100 * fallen > limit * total:
        reasons = {name: tables[name] for name in ("series", "weights")}
        stored_as = job.publish(reasons, counts, status="failed", **fields)
        raise TooManyFallbacks(
            f"{fallen:,} of {total:,} series fell back or were skipped, above --max-fallback {limit:g}%, so run "
            f"{job.run_id} wrote no forecasts. The reasons are in {job.store.place('series')}, "
            f"under the run id {stored_as}."
        )
    job.publish(tables, counts, **fields)


def _tables(job: Job, everything: Results, with_models: bool) -> dict[str, Frame | pa.Table]:
    results, fitted = everything.series, everything.fitted
    restore = job.input.key_columns.restore
    tables = {
        "forecasts": restore(forecasts_table(results)),
        "series": restore(series_table(results, job.settings)),
        "member_forecasts": restore(member_forecasts_table(results)),
        "anomalies": anomalies_table(results, job.input.key_columns),
        "weights": serialisation.weight_rows(fitted),
        **planning_tables(job, lambda table_of: table_of(everything, False)),
    }
    if with_models:
        tables |= {
            "models": serialisation.model_rows(fitted),
            "artifacts": serialisation.artifact_rows(fitted),
        }
    return tables


def _record_fields(
    job: Job, everything: Results, method: str | None, model_run: str | None
) -> dict[str, Any]:
    fitted = everything.fitted
    return {
        "model_run": model_run,
        "validation": fitted.validation.summary(),
        "partition": shown_partition(fitted.ensemble, fitted.global_models),
        "tuned": tuned_members(job.settings, fitted),
        "links": job.links.links if model_run is None else [],
        **level_details(job, everything, method),
    }
