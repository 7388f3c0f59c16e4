"""Apply a fitted ensemble to a batch of packed series."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from flockcast.kernels import intervals
from flockcast.kernels.arrays import Array, has_values
from flockcast.kernels.batch import Batch
from flockcast.kernels.ensemble.member import Ensemble
from flockcast.kernels.ensemble.panel import Panel
from flockcast.kernels.ensemble.pooling import Pooled, pool_of, run_members
from flockcast.kernels.ensemble.trained import Trained
from flockcast.kernels.ensemble.training import train, training_pool
from flockcast.kernels.ensemble.tuning import tuned
from flockcast.kernels.ensemble.validation import Learned, validate
from flockcast.kernels.models.baselines import repeat_season
from flockcast.kernels.series.preparation import is_modelled, prepare, trailing_gaps
from flockcast.kernels.task import Task


@dataclass
class Outcome:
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
class Fitted:
    ensemble: Ensemble
    task: Task
    trained: Trained
    learned: Learned

    @classmethod
    def on(cls, panel: Panel, ensemble: Ensemble, task: Task) -> "Fitted":
        ensemble = tuned(panel, ensemble, task)
        calls: list[Callable[[], Any]] = [
            lambda: validate(panel, ensemble, task),
            lambda: train(training_pool(panel, ensemble, task), ensemble, task),
        ]
        learned, trained = panel.concurrently(calls)
        return cls(ensemble, task, trained, learned)

    def forecast(self, batch: Batch, levels: tuple[float, ...]) -> Outcome:
        batch, horizon = prepare(batch, self.task), self.task.horizon
        outcome = Outcome(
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

    def _combine(self, outcome: Outcome, rows: Array) -> None:
        batch = outcome.batch.take(rows)
        pooled = run_members(batch, self.ensemble, self.trained, self.task)
        pool = pooled.pool
        answered = has_values(pool.forecasts)
        forecasts = repeat_season(batch, self.task.season_length, self.task.horizon)
        if answered.any():
            forecasts[answered] = pooled.combine(self.ensemble, self.learned.combiner, answered)
        outcome.forecasts[rows] = np.maximum(forecasts, pool.lowest[:, None])
        outcome.members[rows] = pool.forecasts
        for (owner, _, partition), (chosen, labels) in pooled.clusters.items():
            unlabelled = np.full(len(outcome.batch), -1)
            outcome.clusters.setdefault(f"{owner}/{partition}", unlabelled)[rows[chosen]] = labels
        _note_members(outcome, rows, pooled)
        outcome.mark(rows[~answered], "fallback", "no member gave a forecast: seasonal naive used")

    def _flat(self, outcome: Outcome, rows: Array) -> None:
        batch = outcome.batch.take(rows)
        constant = batch.reduce(np.maximum) == batch.reduce(np.minimum)
        level = np.where(constant, batch.reduce(np.maximum), batch.mean(batch.values))
        outcome.forecasts[rows] = level[:, None]
        few = batch.reduce(np.add, batch.observed) < 3
        outcome.mark(rows[few], "fallback", "fewer than three values: the forecast is flat")
        outcome.mark(rows[~few], None, "constant: the forecast is that value")

    def _bound(self, outcome: Outcome, rows: Array, levels: Array) -> None:
        batch, task = outcome.batch.take(rows), self.task
        pool = pool_of(batch, outcome.members[rows], np.empty((len(rows), 0)), task)
        # A few values say little about the noise, so assume some until there are more.
        counts = batch.reduce(np.add, batch.observed)
        pool.noise[:] = np.maximum(pool.noise, 0.25 * pool.size / counts**1.5 * (counts < 8))
        outcome.bounds[rows] = intervals.bounds(
            self.learned.intervals, pool, outcome.forecasts[rows], levels, trailing_gaps(batch)
        )


def _note_members(outcome: Outcome, rows: Array, pooled: Pooled) -> None:
    for name, result in pooled.members.items():
        for what, reasons in {"failed": result.failures, "left out": result.left_out}.items():
            notes = [f"{name} {what}: {reason}" for reason in reasons.values()]
            outcome.mark(rows[list(reasons)], "fallback", notes)
        outcome.mark(
            rows[pooled.held_back[name]], None, f"{name} held back: it left the plausible range"
        )
