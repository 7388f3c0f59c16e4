"""Rolling origins: at each calendar cutoff, everything is fitted on the past alone."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from flockcast.calendars.calendar import period_ending
from flockcast.commands.backtest_scores import backtest_details, coverage_scores, stacked
from flockcast.commands.forecast import (
    described,
    fit,
    forecast_all,
    packed_panel,
    successions_of,
    with_nodes,
)
from flockcast.config.settings import Settings
from flockcast.core.frame import Frame, pack_piece, unpack_piece
from flockcast.core.panel import Panel
from flockcast.core.parameters import dump_parameters
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import GlobalModels
from flockcast.ensemble.validation import (
    HeldOutWindows,
    is_evidence,
    joined_windows,
    load_forecasts,
    validation_sample,
)
from flockcast.errors import InputError
from flockcast.runs.input import Input
from flockcast.runs.job import Job, Request, start_job
from flockcast.runs.record import find_record
from flockcast.runs.stored import with_stored_tuning
from flockcast.stages.packing import until
from flockcast.stages.panel import StoredPanel
from flockcast.stages.relations import with_successors
from flockcast.stages.results import Results
from flockcast.storage.workspace import Workspace
from flockcast.tables.definitions import tables_of
from flockcast.tables.metrics import member_errors, metric_names
from flockcast.task import Task


def backtest(request: Request, settings: Settings) -> Job:
    settings = with_stored_tuning(settings, request.output)
    with start_job("backtest", request, settings) as job:
        cutoffs = _cutoffs(job)
        _refuse_later_tuning(job, cutoffs[0])
        with job.progress.stage("pack"):
            backtested = job.input.packer.last_period - cutoffs[0]
            panel = packed_panel(job, backtested)
        windows = _run_windows(job, panel, cutoffs)
        with job.progress.stage("score"):
            errors = job.workspace.table(
                "errors",
                lambda: stacked(job, windows, lambda results: member_errors(results.series)),
            )
            details = backtest_details(job, windows, errors, panel.size.series)
            details |= described(job, windows[cutoffs[-1]]) | coverage_scores(job, windows)
        _publish(job, windows, errors, details)
    return job


def _run_windows(job: Job, panel: StoredPanel, cutoffs: list[int]) -> dict[int, Results]:
    """Return the results by cutoff."""
    rolling, background = RollingValidation(job.workspace), ThreadPoolExecutor(1)
    successions = successions_of(job, panel)
    try:
        for number, cutoff in enumerate(cutoffs, 1):
            with job.progress.stage(f"window {number}"):
                past = until(
                    panel,
                    f"cutoff_{number}",
                    cutoff + 1,
                    job.settings.horizon,
                    job.settings.input_options,
                )
                past = with_nodes(job, with_successors(past, successions), cutoff + 1)
                if (number - 1) % (job.settings.refit or len(cutoffs)) == 0:
                    fitted, trained_at = fit(job, past, partial(rolling.before, cutoff)), cutoff
                models = fitted.global_models.aged(cutoff - trained_at)
                forecasts = background.submit(forecast_all, job, past, fitted, cutoff + 1)
                rolling.windows.append(Window(cutoff, past, models, forecasts))
                if cutoff == cutoffs[-1]:
                    forecasts.result()
        return {window.cutoff: window.forecasts.result() for window in rolling.windows}
    finally:
        background.shutdown(cancel_futures=True)


def _cutoffs(job: Job) -> list[int]:
    """Oldest first. The last window ends with the last complete period."""
    settings, periods = job.settings, job.input.complete_periods
    if settings.cutoff:
        return sorted({_chosen_cutoff(text, job.input) for text in settings.cutoff})
    step, last = settings.window_step or settings.horizon, periods.stop - 1 - settings.horizon
    cutoffs = [last - step * back for back in reversed(range(settings.windows))]
    if cutoffs[0] < periods.start:
        raise InputError(
            f"The input spans {len(periods):,} periods, but {settings.windows} windows of "
            f"{settings.horizon} need more than "
            f"{periods.stop - 1 - cutoffs[0]:,}. Lower --windows, --window-step or --horizon."
        )
    return cutoffs


def _chosen_cutoff(text: str, input: Input) -> int:
    calendar, periods = input.packer.calendar, input.complete_periods
    cutoff = period_ending(text, calendar, "--cutoff")
    if cutoff not in periods[:-1]:
        raise InputError(
            f"--cutoff {text} leaves no history, or nothing to score: the input's whole periods are "
            f"{calendar.show(periods[0])} to {calendar.show(periods[-1])}. Choose one of them before the last."
        )
    return cutoff


def _refuse_later_tuning(job: Job, first_cutoff: int) -> None:
    """A backtest must not take options that were chosen on the periods that it scores."""
    if job.settings.tuned_from is None:
        return
    record, calendar = find_record(job.store, job.settings.tuned_from), job.input.packer.calendar
    last = record.read.get("last", "")
    if last and period_ending(last, calendar, "--tuned-from") > first_cutoff:
        raise InputError(
            f"Run {record.run_id!r} read values up to {last}, so its tuning has seen this backtest's windows, "
            f"which begin after {calendar.show(first_cutoff)}. Tune on an input that ends by then, or leave "
            "out --tuned-from."
        )


def _publish(job: Job, windows: dict[int, Results], errors: Frame, details: dict[str, Any]) -> None:
    latest = windows[max(windows)]
    columns = ["member", "window", "cutoff", "steps", *metric_names(job.settings.level)]
    tables = {"metrics": job.input.restore(errors.select("key", *columns))}
    for table in tables_of(job.command, job.settings):
        if table.make or table.spans:
            rows = stacked(job, windows, table.rows) if table.by_window else table.rows(latest)
            tables[table.name] = job.input.restore(rows, table.of_nodes)
    job.publish(tables, latest.counts(), **details)


class Window(NamedTuple):
    cutoff: int
    past: Panel
    models: GlobalModels
    forecasts: Future[Results]
    """The next window trains while they are made."""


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

    def held_out(self) -> MemberForecasts:
        """Return the latest forecasts whose whole horizon had passed by the cutoff."""
        passed = [
            window
            for window in self.earlier[::-1]
            if window.cutoff + self.task.horizon <= self.cutoff
            and is_evidence(window.cutoff + 1, self.task)
        ]
        parts = [window.forecasts.result().held_out() for window in passed[: self.window_count]]
        if len(parts) < self.window_count:
            stored = unpack_piece(self.workspace.blob("held_out", self._initial_forecasts))
            parts += [
                load_forecasts(data, self.ensemble, self.task)
                for data in stored["window"].to_pylist()[: self.window_count - len(parts)]
            ]
        return joined_windows(parts, self.ensemble, self.task)

    def models(self) -> GlobalModels:
        if self.earlier:
            return self.earlier[-1].models.aged(self.cutoff - self.earlier[-1].cutoff)
        return self.initial.models()

    def _initial_forecasts(self) -> bytes:
        return pack_piece(
            pa.table(
                {"window": [dump_parameters(window.named()) for window in self.initial.by_window()]}
            )
        )
