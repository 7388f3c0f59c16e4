"""Rolling origins: at each calendar cutoff, everything is fitted again on the past alone."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from flockcast.commands.backtest_scores import (
    backtest_details,
    coverage_scores,
    stack_windows,
    window_errors,
)
from flockcast.commands.forecast import (
    Shaped,
    fit,
    forecast_all,
    level_details,
    packed_panel,
    planning_tables,
    successions_of,
    with_nodes,
)
from flockcast.config.settings import Settings
from flockcast.core.batch import Batch
from flockcast.core.frame import Frame, pack_piece, unpack_piece
from flockcast.core.panel import Panel
from flockcast.ensemble import serialisation
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import GlobalModels, shown_partition
from flockcast.ensemble.validation import HeldOut, HeldOutWindows, validation_sample
from flockcast.errors import InputError
from flockcast.runs.job import Job, Request, start_job
from flockcast.runs.stored import refuse_later_tuning, with_stored_tuning
from flockcast.stages.panel import StoredPanel
from flockcast.stages.relations import with_successors
from flockcast.stages.results import Results
from flockcast.storage.workspace import Workspace
from flockcast.tables.forecasts import anomalies_table, forecasts_table, series_table
from flockcast.tables.metrics import metric_names
from flockcast.task import Task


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


class Window(NamedTuple):
    cutoff: int
    past: Panel
    models: GlobalModels
    forecasts: Future[tuple[Results, str | None]]
    """The results, and how they were reconciled. The next window trains while they are made."""


@dataclass
class RollingValidation:
    workspace: Workspace
    windows: list[Window] = field(default_factory=list)
    """Oldest first."""

    def before(self, cutoff: int, panel: Panel, ensemble: Ensemble, task: Task) -> "_PastAtCutoff":
        """Return what the windows so far can teach the fit at `cutoff`."""
        first = self.windows[0].past if self.windows else panel
        window_count = validation_sample(panel.size, ensemble, task)[0]
        initial = HeldOutWindows(first, ensemble, task)
        return _PastAtCutoff(
            self.workspace, cutoff, window_count, list(self.windows), initial, ensemble, task
        )


@dataclass(frozen=True)
class _PastAtCutoff:
    """What was known at one cutoff. While too few backtest windows have passed, `initial` fills in."""

    workspace: Workspace
    cutoff: int
    window_count: int
    """How many windows the validation takes."""
    earlier: list[Window]
    initial: HeldOutWindows
    """Windows that are held out of the history before the first cutoff."""
    ensemble: Ensemble
    task: Task

    def held_out(self) -> HeldOut:
        """Return the latest forecasts whose whole horizon had passed by the cutoff."""
        passed = [
            window
            for window in self.earlier[::-1]
            if window.cutoff + self.task.horizon <= self.cutoff
        ]
        parts = [window.forecasts.result()[0].held_out() for window in passed[: self.window_count]]
        if len(parts) < self.window_count:
            stored = unpack_piece(self.workspace.blob("held_out", self._initial_forecasts))
            parts += map(
                HeldOut.load, stored["window"].to_pylist()[: self.window_count - len(parts)]
            )
        return HeldOut.of_windows(parts, self.ensemble, self.task)

    def models(self) -> GlobalModels:
        if self.earlier:
            return self.earlier[-1].models.aged(self.cutoff - self.earlier[-1].cutoff)
        return self.initial.models()

    def _initial_forecasts(self) -> bytes:
        return pack_piece(
            pa.table({"window": [window.dump() for window in self.initial.by_window()]})
        )
