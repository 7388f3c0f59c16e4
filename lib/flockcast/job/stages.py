"""The stages that several commands share."""

from collections.abc import Callable

from flockcast.core.panel import Panel
from flockcast.ensemble import serialisation
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.localisation import shown_partition
from flockcast.ensemble.validation import HeldOutWindows, Past
from flockcast.job.lifecycle import Job, TooManyFallbacks
from flockcast.job.planning import forecast_all, level_details, planning_tables
from flockcast.job.stored_runs import tuned_members
from flockcast.stages.panel import StoredPanel
from flockcast.stages.reasons import anomalies_table
from flockcast.stages.tables import forecasts_table, member_forecasts_table, series_table
from flockcast.task import Task


def fit(
    job: Job,
    panel: StoredPanel,
    past_of: Callable[[Panel, Ensemble, Task], Past] = HeldOutWindows,
) -> FittedEnsemble:
    """Fit the ensemble, unless an earlier attempt of this run did."""
    task = job.input.task

    def fitted() -> bytes:
        return serialisation.dump(
            FittedEnsemble.on(panel, job.settings.ensemble, task, past_of).with_effects(panel)
        )

    return serialisation.load(job.workspace.blob(f"{panel.name}fitted", fitted), task)


def apply_and_publish(
    job: Job, panel: StoredPanel, fitted: FittedEnsemble, model_run: str | None = None
) -> None:
    with job.progress.stage("forecast"):
        everything, method = forecast_all(job, panel, fitted, job.input.packer.last_period + 1)
        results = everything.series
        counts = results.counts()
        counts.failure_counts.refuse_broken_members()
    restore = job.input.key_columns.restore
    tables = {
        "forecasts": restore(forecasts_table(results)),
        "series": restore(series_table(results, job.settings)),
        "member_forecasts": restore(member_forecasts_table(results)),
        "anomalies": anomalies_table(results, job.input.key_columns),
        "weights": serialisation.weight_rows(fitted),
        **planning_tables(job, lambda shape: shape(everything, False)),
    }
    if model_run is None:
        tables |= {
            "models": serialisation.model_rows(fitted),
            "artifacts": serialisation.artifact_rows(fitted),
        }
    fields = {
        "model_run": model_run,
        "validation": fitted.validation.summary(),
        "partition": shown_partition(fitted.ensemble, fitted.global_models),
        "tuned": tuned_members(job.settings, fitted),
        "links": job.links.links if model_run is None else [],
        **level_details(job, everything, method),
    }
    limit, total = job.settings.max_fallback, counts.statuses.total()
    fallen = counts.statuses["fallback"] + counts.statuses["skipped"]
    if limit is not None and 100 * fallen > limit * total:
        stored_as = job.publish(
            {name: tables[name] for name in ("series", "weights")},
            counts,
            status="failed",
            **fields,
        )
        raise TooManyFallbacks(
            f"{fallen:,} of {total:,} series fell back or were skipped, above --max-fallback {limit:g}%, so run "
            f"{job.run_id} wrote no forecasts. The reasons are in {job.store.place('series')}, "
            f"under the run id {stored_as}."
        )
    job.publish(tables, counts, **fields)
