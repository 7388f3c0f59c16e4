"""The stages that several commands share."""

from flockcast.ensemble import serialisation
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.job.lifecycle import Job, TooManyFallbacks
from flockcast.job.stored_runs import tuned_members
from flockcast.spark.panel import SparkPanel
from flockcast.spark.results import Results


def fit(job: Job, panel: SparkPanel) -> FittedEnsemble:
    """Fit the ensemble, unless an earlier attempt of this run did."""

    def fitted() -> bytes:
        return serialisation.dump(FittedEnsemble.on(panel, job.settings.ensemble, job.input.task))

    return serialisation.load(job.workspace.blob(f"{panel.name}fitted", fitted), job.input.task)


def apply_and_publish(
    job: Job, panel: SparkPanel, fitted: FittedEnsemble, model_run: str | None = None
) -> None:
    with job.progress.stage("forecast"):
        results = Results.of(panel, fitted, job.settings.level, job.input.key_columns)
        counts = results.counts()
        counts.failure_counts.refuse_broken_members()
    tables = {
        "forecasts": results.forecasts(),
        "series": results.series(),
        "member_forecasts": results.member_forecasts(),
        "weights": serialisation.weight_rows(fitted),
    }
    if model_run is None:
        tables |= {
            "models": serialisation.model_rows(fitted),
            "artifacts": serialisation.artifact_rows(fitted),
        }
    fields = {
        "model_run": model_run,
        "validation": fitted.validation.summary(),
        "tuned": tuned_members(job.settings, fitted),
    }
    limit, total = job.settings.max_fallback, counts.statuses.total()
    fallen = total - counts.statuses["ok"]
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
