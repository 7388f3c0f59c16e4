"""Rolling origins: at each calendar cutoff, everything is fitted again on the past alone."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from flockcast.config.settings import Settings
from flockcast.core.batch import Batch
from flockcast.core.frame import Frame
from flockcast.ensemble import serialisation
from flockcast.ensemble.localisation import shown_partition
from flockcast.errors import InputError
from flockcast.job.lifecycle import Job, Request, start_job
from flockcast.job.stored_runs import refuse_later_tuning, with_stored_tuning
from flockcast.pipeline.fitting import fit
from flockcast.pipeline.forecasting import forecast_all
from flockcast.pipeline.panels import packed_panel, successions_of, with_nodes
from flockcast.pipeline.planning import Shaped, level_details, planning_tables
from flockcast.pipeline.rolling_validation import RollingValidation, Window
from flockcast.scores.backtest import backtest_details, stack_windows, window_errors
from flockcast.scores.coverage import coverage_scores
from flockcast.stages.panel import StoredPanel
from flockcast.stages.reasons import anomalies_table
from flockcast.stages.results import Results
from flockcast.stages.scoring import metric_names
from flockcast.stages.successors import with_successors
from flockcast.stages.tables import forecasts_table, series_table


def backtest(request: Request, settings: Settings) -> Job:
    settings = with_stored_tuning(settings, request.output)
    with start_job("backtest", request, settings) as job:
        cutoffs = _cutoffs(job)
        refuse_later_tuning(job, cutoffs[0])
        with job.progress.stage("pack"):
            backtested = job.input.packer.last_period - cutoffs[0]
            panel = packed_panel(job, backtested)
        windows, method = _run_windows(job, panel, cutoffs)
        series = {cutoff: results.series for cutoff, results in windows.items()}

        def shaped(shape: Callable[[Results, bool], Frame]) -> Frame:
            return stack_windows(job, {at: shape(one, True) for at, one in windows.items()})

        with job.progress.stage("score"):
            errors = job.workspace.table("errors", lambda: window_errors(job, series))
            details = backtest_details(job, series, errors, panel.size.series)
            details |= level_details(job, windows[cutoffs[-1]], method) | coverage_scores(
                job, shaped
            )
        _publish(job, series[cutoffs[-1]], shaped, errors, details)
    return job


def _run_windows(
    job: Job, panel: StoredPanel, cutoffs: list[int]
) -> tuple[dict[int, Results], str | None]:
    """Return the results by cutoff, and how the last were reconciled."""
    rolling, background = RollingValidation(job.workspace), ThreadPoolExecutor(1)
    successions = successions_of(job, panel)
    try:
        for number, cutoff in enumerate(cutoffs, 1):
            with job.progress.stage(f"window {number}"):
                cut = partial(Batch.until, end=cutoff + 1, horizon=job.settings.horizon)
                past = with_successors(panel.derive(f"cutoff_{number}", cut), successions)
                past = with_nodes(job, past)
                fitted = fit(job, past, partial(rolling.before, cutoff))
                forecasts = background.submit(forecast_all, job, past, fitted, cutoff + 1)
                rolling.windows.append(Window(cutoff, past, fitted.global_models, forecasts))
                if cutoff == cutoffs[-1]:
                    forecasts.result()
        results = {one.cutoff: one.forecasts.result()[0] for one in rolling.windows}
    finally:
        background.shutdown(cancel_futures=True)
    return results, forecasts.result()[1]


def _cutoffs(job: Job) -> list[int]:
    """Oldest first. The last window ends with the last complete period."""
    settings, periods = job.settings, job.input.complete_periods
    step, last = settings.window_step or settings.horizon, periods.stop - 1 - settings.horizon
    cutoffs = [last - step * back for back in reversed(range(settings.windows))]
    if cutoffs[0] < periods.start:
        raise InputError(
            f"The input spans {len(periods):,} periods, but {settings.windows} windows of "
            f"{settings.horizon} need more than "
            f"{periods.stop - 1 - cutoffs[0]:,}. Lower --windows, --window-step or --horizon."
        )
    return cutoffs


def _publish(
    job: Job, latest: Results, shaped: Shaped, errors: Frame, details: dict[str, Any]
) -> None:
    columns = ["member", "window", "cutoff", "steps", *metric_names(job.settings.level)]
    restore = job.input.key_columns.restore
    tables = {
        "metrics": restore(errors.select("key", *columns)),
        "backtest_forecasts": restore(
            shaped(lambda one, actual: forecasts_table(one.series, actual))
        ),
        **planning_tables(job, shaped),
        "series": restore(series_table(latest, job.settings)),
        "anomalies": anomalies_table(latest, job.input.key_columns),
        "weights": serialisation.weight_rows(latest.fitted),
    }
    details["partition"] = shown_partition(latest.fitted.ensemble, latest.fitted.global_models)
    job.publish(tables, latest.counts(), validation=latest.fitted.validation.summary(), **details)
