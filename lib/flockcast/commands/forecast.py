"""The whole pipeline: read, pack, train and validate, forecast, write."""

from flockcast.config.settings import Settings
from flockcast.job.lifecycle import Job, Request, start_job
from flockcast.job.stored_runs import with_stored_tuning
from flockcast.pipeline.fitting import fit
from flockcast.pipeline.forecasting import forecast_all
from flockcast.pipeline.panels import prepared_panel
from flockcast.pipeline.writing import write_forecasts


def forecast(request: Request, settings: Settings) -> Job:
    settings = with_stored_tuning(settings, request.output)
    with start_job("forecast", request, settings) as job:
        with job.progress.stage("pack"):
            panel = prepared_panel(job)
        with job.progress.stage("train and validate"):
            fitted = fit(job, panel)
        with job.progress.stage("forecast"):
            results, method = forecast_all(job, panel, fitted, job.input.packer.last_period + 1)
        write_forecasts(job, results, method)
    return job
