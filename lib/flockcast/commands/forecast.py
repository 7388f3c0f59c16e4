"""The main job: read, pack, train and validate, forecast, write."""

from flockcast.config.settings import Settings
from flockcast.job.lifecycle import Job, Request, start_job
from flockcast.job.planning import prepared_panel
from flockcast.job.stages import apply_and_publish, fit
from flockcast.job.stored_runs import with_stored_tuning


def forecast(request: Request, settings: Settings) -> Job:
    settings = with_stored_tuning(settings, request.output)
    with start_job("forecast", request, settings) as job:
        with job.progress.stage("pack"):
            panel = prepared_panel(job)
        with job.progress.stage("train and validate"):
            fitted = fit(job, panel)
        apply_and_publish(job, panel, fitted)
    return job
