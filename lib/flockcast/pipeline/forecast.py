"""The main job: read, pack, train and validate, forecast, write."""

from flockcast.config.settings import Settings
from flockcast.kernels.ensemble import stored
from flockcast.kernels.ensemble.forecasting import Fitted
from flockcast.pipeline.job import Job, Rejected, Request, start_job
from flockcast.pipeline.stored_runs import tuned_members, with_stored_tuning
from flockcast.spark.panel import SparkPanel
from flockcast.spark.results import Results


def forecast(request: Request, settings: Settings) -> Job:
    settings = with_stored_tuning(settings, request.output)
    with start_job("forecast", request, settings) as job:
        with job.progress.stage("pack"):
            panel = job.intake.pack(job.workspace)
        with job.progress.stage("train and validate"):
            fitted = fit(job, panel)
        apply_and_publish(job, panel, fitted)
    return job


def fit(job: Job, panel: SparkPanel) -> Fitted:
    """Fit the ensemble, unless an earlier attempt of this run did."""

    def fitted() -> bytes:
        return stored.dump(Fitted.on(panel, job.settings.ensemble, job.intake.task))

    return stored.load(job.workspace.blob(f"{panel.name}fitted", fitted), job.intake.task)


def apply_and_publish(
    job: Job, panel: SparkPanel, fitted: Fitted, model_run: str | None = None
) -> None:
    with job.progress.stage("forecast"):
        results = Results.of(panel, fitted, job.settings.level, job.intake.identity)
        counts = results.counts()
        counts.tally.refuse_broken_members()
    tables = {
        "forecasts": results.forecasts(),
        "series": results.series(),
        "member_forecasts": results.member_forecasts(),
        "weights": stored.weight_rows(fitted),
    }
    if model_run is None:
        tables |= {"models": stored.model_rows(fitted), "artifacts": stored.artifact_rows(fitted)}
    fields = {
        "model_run": model_run,
        "validation": fitted.learned.headline(),
        "tuned": tuned_members(job.settings, fitted),
    }
    limit, total = job.settings.max_fallback, counts.statuses.total()
    fallen = total - counts.statuses["ok"]
    if limit is not None and 100 * fallen > limit * total:
        job.publish(
            {name: tables[name] for name in ("series", "weights")},
            counts,
            status="failed",
            **fields,
        )
        raise Rejected(
            f"{fallen:,} of {total:,} series fell back or were skipped, above --max-fallback {limit:g}%, so run "
            f"{job.run_id} wrote no forecasts. The reasons are in {job.store.place('series')}."
        )
    job.publish(tables, counts, **fields)
