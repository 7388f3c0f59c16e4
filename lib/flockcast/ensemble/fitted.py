"""Apply a fitted ensemble to a batch of packed series."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from flockcast.core.arrays import Array, has_values
from flockcast.core.batch import Batch
from flockcast.core.panel import Panel
from flockcast.ensemble.calibration import Calibration
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import GlobalModels
from flockcast.ensemble.intervals import Distribution
from flockcast.ensemble.members import MemberResults, member_forecasts_of, run_members
from flockcast.ensemble.outputs import Outputs
from flockcast.ensemble.training import fit_global_models, training_sample
from flockcast.ensemble.tuning import tuned
from flockcast.ensemble.validation import (
    HeldOut,
    ValidationResult,
    fit_combination,
    held_out_forecasts,
)
from flockcast.hierarchy.levels import summed_series
from flockcast.models.local.baselines import repeat_season
from flockcast.preparation.gaps import trailing_gaps
from flockcast.preparation.series import has_ended, is_modelled, prepare
from flockcast.task import Task


@dataclass
class BatchForecast:
    """Results for `n` series. Arrays are NaN for a skipped one."""

    batch: Batch
    """The series as the models saw them, with their features and notes."""
    status: Array
    outputs: Outputs
    paths: Array
    """[n, 1 + names, horizon] the forecast, and then the bounds and quantiles of `outputs`."""
    sums: Array
    """[n, 1 + names, lead times] the same of sums."""
    variance: Array
    limits: Array
    """[n, 2] the least and the most that a forecast may be."""
    whole: Array
    members: Array
    """[n, members, horizon]"""
    clusters: dict[str, Array]
    """By partition, [n] labels, or -1."""

    @property
    def forecasts(self) -> Array:
        return self.paths[:, 0]

    @property
    def bounds(self) -> Array:
        """[n, levels, 2, horizon]"""
        count = len(self.outputs.levels)
        return self.paths[:, 1 : 1 + 2 * count].reshape(
            len(self.paths), count, 2, self.paths.shape[2]
        )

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
            lambda: fit_combination(*held_out(panel, ensemble, task), ensemble, task),
            lambda: fit_global_models(training_sample(panel, ensemble, task), ensemble, task),
        ]
        validation, global_models = panel.concurrently(calls)
        return cls(ensemble, task, global_models, validation)

    def forecast(self, batch: Batch, outputs: Outputs | tuple[float, ...]) -> BatchForecast:
        """A tuple stands for interval levels alone."""
        outputs = outputs if isinstance(outputs, Outputs) else Outputs(outputs)
        batch, horizon = prepare(batch, self.task), self.task.horizon
        outcome = BatchForecast(
            batch=batch,
            status=np.full(len(batch), "ok", dtype=object),
            outputs=outputs,
            paths=np.full((len(batch), 1 + len(outputs.names), horizon), np.nan),
            sums=np.full((len(batch), 1 + len(outputs.names), len(outputs.lead_times)), np.nan),
            variance=np.zeros(len(batch)),
            limits=np.zeros((len(batch), 2)),
            whole=np.zeros(len(batch), bool),
            members=np.full((len(batch), len(self.ensemble.members), horizon), np.nan),
            clusters={},
        )
        ended = has_ended(batch, self.task)
        modelled = is_modelled(batch) & ~ended
        if modelled.any():
            self._combine(outcome, np.flatnonzero(modelled))
        self._flat(outcome, np.flatnonzero(~modelled & ~ended & (batch.lengths > 0)))
        outcome.mark(np.flatnonzero(batch.lengths == 0), "skipped", "no values: none is finite")
        levels = self.task.levels_of(batch)
        for level in np.unique(levels[batch.lengths > 0]):
            rows = np.flatnonzero((levels == level) & (batch.lengths > 0))
            self._bound(outcome, rows, self.validation.calibrations[level], ended[rows])
        outcome.mark(
            np.flatnonzero(ended),
            None,
            "discontinued: its rows have ended, so it adds 0 to the totals",
        )
        _suggest_cap(outcome)
        return outcome

    def _combine(self, outcome: BatchForecast, rows: Array) -> None:
        batch = outcome.batch.take(rows)
        results = run_members(batch, self.ensemble, self.global_models, self.task)
        members = results.members
        answered = has_values(members.forecasts)
        forecasts = repeat_season(batch, self.task.season_length, self.task.horizon)
        for level in np.unique(members.levels[answered]):
            own, learned = answered & (members.levels == level), self.validation.calibrations[level]
            forecasts[own] = results.combine(self.ensemble, learned, own)
            outcome.members[rows[own]] = learned.corrected(members.take(own)).forecasts
        outcome.forecasts[rows] = np.maximum(forecasts, members.lowest[:, None])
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

    def _bound(
        self, outcome: BatchForecast, rows: Array, learned: Calibration, ended: Array
    ) -> None:
        batch, task = outcome.batch.take(rows), self.task
        members = member_forecasts_of(batch, outcome.members[rows], np.empty((len(rows), 0)), task)
        # A few values say little about the noise, so assume some until there are more.
        counts = batch.reduce(np.add, batch.observed)
        members.noise[:] = np.maximum(
            members.noise, 0.25 * members.size / counts**1.5 * (counts < 8)
        )
        outputs, mean = outcome.outputs, task.aim == "mean"
        least, most = outputs.limits(members.lowest, summed_series(batch))
        least, most = np.where(ended, 0, least), np.where(ended, 0, most)
        forecasts = np.clip(np.nan_to_num(outcome.forecasts[rows]), least[:, None], most[:, None])
        errors = Distribution(learned.intervals, members, forecasts, trailing_gaps(batch))
        paths = np.concatenate([forecasts[:, None], errors.bounds(outputs.shares, mean)], axis=1)
        outcome.limits[rows], outcome.whole[rows] = np.column_stack([least, most]), members.whole
        outcome.variance[rows] = errors.variance * ~ended
        least, most = least[:, None, None], most[:, None, None]
        outcome.paths[rows] = outputs.finish(paths, least, most, members.whole)
        if leads := outputs.lead_times:
            sums = np.stack([errors.sums(lead, outputs.shares, mean) for lead in leads], axis=2)
            outcome.sums[rows] = outputs.finish(sums, least * leads, most * leads, members.whole)


def _suggest_cap(outcome: BatchForecast) -> None:
    """Note series that look like percentages or shares near their top, if they are forecast above it."""
    batch = outcome.batch
    for top in (1, 100) if outcome.outputs.cap is None else ():
        rows = np.flatnonzero(
            (batch.reduce(np.maximum) <= top) & (outcome.paths > top).any(axis=(1, 2))
        )
        recent = batch.take(rows).tail(12)
        near = (recent.mean(recent.values) > 0.85 * top) & ((top > 1) | ~outcome.whole[rows])
        outcome.mark(
            rows[near], None, f"above {top}: if that is the most there can be, pass --cap {top}"
        )


def _note_members(outcome: BatchForecast, rows: Array, results: MemberResults) -> None:
    for name, result in results.by_member.items():
        for what, reasons in {"failed": result.failures, "left out": result.left_out}.items():
            notes = [f"{name} {what}: {reason}" for reason in reasons.values()]
            outcome.mark(rows[list(reasons)], "fallback", notes)
        outcome.mark(
            rows[results.held_back[name]], None, f"{name} held back: it left the plausible range"
        )
