"""Apply a fitted ensemble to a batch of packed series."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from flockcast.core.arrays import Array, has_values
from flockcast.core.batch import Batch
from flockcast.core.panel import Panel
from flockcast.ensemble import intervals
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import GlobalModels
from flockcast.ensemble.members import MemberResults, member_forecasts_of, run_members
from flockcast.ensemble.training import fit_global_models, training_sample
from flockcast.ensemble.tuning import tuned
from flockcast.ensemble.validation import (
    HeldOut,
    ValidationResult,
    fit_combination,
    held_out_forecasts,
)
from flockcast.models.local.baselines import repeat_season
from flockcast.preparation.gaps import trailing_gaps
from flockcast.preparation.series import is_modelled, prepare
from flockcast.task import Task


@dataclass
class BatchForecast:
    """Results for `n` series. Arrays are NaN for a skipped one."""

    batch: Batch
    """The series as the models saw them, with their features and notes."""
    status: Array
    forecasts: Array
    """[n, horizon]"""
    bounds: Array
    """[n, levels, 2, horizon]"""
    members: Array
    """[n, members, horizon]"""
    clusters: dict[str, Array]
    """By partition, [n] labels, or -1."""

    def mark(self, rows: Array, status: str | None, notes: str | list[str]) -> None:
        texts = [notes] * len(rows) if isinstance(notes, str) else notes
        self.batch = self.batch.noted(rows, texts)
        if status:
            self.status[rows] = status


@dataclass(frozen=True)
class FittedEnsemble:
    ensemble: Ensemble
    task: Task
    global_models: GlobalModels
    validation: ValidationResult

    @classmethod
    def on(
        cls,
        panel: Panel,
        ensemble: Ensemble,
        task: Task,
        held_out: Callable[[Panel, Ensemble, Task], HeldOut] = held_out_forecasts,
    ) -> "FittedEnsemble":
        ensemble = tuned(panel, ensemble, task)
        calls: list[Callable[[], Any]] = [
            lambda: fit_combination(*held_out(panel, ensemble, task), ensemble.combiner, task),
            lambda: fit_global_models(training_sample(panel, ensemble, task), ensemble, task),
        ]
        validation, global_models = panel.concurrently(calls)
        return cls(ensemble, task, global_models, validation)

    def forecast(self, batch: Batch, levels: tuple[float, ...]) -> BatchForecast:
        batch, horizon = prepare(batch, self.task), self.task.horizon
        outcome = BatchForecast(
            batch=batch,
            status=np.full(len(batch), "ok", dtype=object),
            forecasts=np.full((len(batch), horizon), np.nan),
            bounds=np.full((len(batch), len(levels), 2, horizon), np.nan),
            members=np.full((len(batch), len(self.ensemble.members), horizon), np.nan),
            clusters={},
        )
        modelled = is_modelled(batch)
        if modelled.any():
            self._combine(outcome, np.flatnonzero(modelled))
        self._flat(outcome, np.flatnonzero(~modelled & (batch.lengths > 0)))
        outcome.mark(np.flatnonzero(batch.lengths == 0), "skipped", "no values: none is finite")
        self._bound(outcome, np.flatnonzero(batch.lengths > 0), np.array(levels, float))
        return outcome

    def _combine(self, outcome: BatchForecast, rows: Array) -> None:
        batch = outcome.batch.take(rows)
        results = run_members(batch, self.ensemble, self.global_models, self.task)
        members = results.members
        answered = has_values(members.forecasts)
        forecasts = repeat_season(batch, self.task.season_length, self.task.horizon)
        if answered.any():
            forecasts[answered] = results.combine(self.ensemble, self.validation.combiner, answered)
        outcome.forecasts[rows] = np.maximum(forecasts, members.lowest[:, None])
        outcome.members[rows] = members.forecasts
        for (owner, _, partition), (chosen, labels) in results.clusters.items():
            unlabelled = np.full(len(outcome.batch), -1)
            outcome.clusters.setdefault(f"{owner}/{partition}", unlabelled)[rows[chosen]] = labels
        _note_members(outcome, rows, results)
        outcome.mark(rows[~answered], "fallback", "no member gave a forecast: seasonal naive used")

    def _flat(self, outcome: BatchForecast, rows: Array) -> None:
        batch = outcome.batch.take(rows)
        constant = batch.reduce(np.maximum) == batch.reduce(np.minimum)
        level = np.where(constant, batch.reduce(np.maximum), batch.mean(batch.values))
        outcome.forecasts[rows] = level[:, None]
        few = batch.reduce(np.add, batch.observed) < 3
        outcome.mark(rows[few], "fallback", "fewer than three values: the forecast is flat")
        outcome.mark(rows[~few], None, "constant: the forecast is that value")

    def _bound(self, outcome: BatchForecast, rows: Array, levels: Array) -> None:
        batch, task = outcome.batch.take(rows), self.task
        members = member_forecasts_of(batch, outcome.members[rows], np.empty((len(rows), 0)), task)
        # A few values say little about the noise, so assume some until there are more.
        counts = batch.reduce(np.add, batch.observed)
        members.noise[:] = np.maximum(
            members.noise, 0.25 * members.size / counts**1.5 * (counts < 8)
        )
        outcome.bounds[rows] = intervals.bounds(
            self.validation.intervals,
            members,
            outcome.forecasts[rows],
            levels,
            trailing_gaps(batch),
        )


def _note_members(outcome: BatchForecast, rows: Array, results: MemberResults) -> None:
    for name, result in results.by_member.items():
        for what, reasons in {"failed": result.failures, "left out": result.left_out}.items():
            notes = [f"{name} {what}: {reason}" for reason in reasons.values()]
            outcome.mark(rows[list(reasons)], "fallback", notes)
        outcome.mark(
            rows[results.held_back[name]], None, f"{name} held back: it left the plausible range"
        )
