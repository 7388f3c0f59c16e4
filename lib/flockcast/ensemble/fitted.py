"""Apply a fitted ensemble to a batch of packed series."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from flockcast.core.arrays import Array, has_values, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.panel import Panel
from flockcast.effects.components import component_names
from flockcast.effects.findings import Findings
from flockcast.effects.prior import MOST_SERIES, MOST_VALUES
from flockcast.ensemble.adjustment import adjusted
from flockcast.ensemble.batch_forecast import BatchForecast
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import GlobalModels
from flockcast.ensemble.members import member_forecasts_of, run_members
from flockcast.ensemble.new_series import Peers, events_of_new
from flockcast.ensemble.notes import note_members, suggest_cap
from flockcast.ensemble.outputs import Outputs
from flockcast.ensemble.to_date import to_date
from flockcast.ensemble.training import (
    fit_effects,
    fit_global_models,
    for_training,
    training_sample,
)
from flockcast.ensemble.tuning import tuned
from flockcast.ensemble.validation import (
    HeldOut,
    HeldOutWindows,
    Past,
    ValidationResult,
    counted_actual,
    fit_combination,
)
from flockcast.hierarchy.launches import launch_sums
from flockcast.hierarchy.levels import summed_series
from flockcast.models.local.baselines import repeat_season
from flockcast.preparation.gaps import trailing_gaps
from flockcast.preparation.series import has_ended, is_modelled, prepare
from flockcast.task import Task
from flockcast.uncertainty.launches import Launches
from flockcast.uncertainty.mixture import steps_with_doubt, sums_with_doubt

_PEERS = 5000
# A backtest counts a period as an event if its effects move the forecast by this share.
_EVENT = 0.1


@dataclass(frozen=True)
class FittedEnsemble:
    ensemble: Ensemble
    task: Task
    global_models: GlobalModels
    validation: ValidationResult
    peers: Peers | None = None
    """What series without a history are forecast from, if there are any."""
    launches: Launches = field(default_factory=Launches)

    @classmethod
    def on(
        cls,
        panel: Panel,
        ensemble: Ensemble,
        task: Task,
        past_of: Callable[[Panel, Ensemble, Task], Past] = HeldOutWindows,
    ) -> "FittedEnsemble":
        ensemble = tuned(panel, ensemble, task)
        past = past_of(panel, ensemble, task)

        def final_models() -> GlobalModels:
            sample = training_sample(panel, ensemble, task)
            return fit_global_models(
                sample, ensemble, task, past.models() if ensemble.updates else None
            )

        calls: list[Callable[[], Any]] = [
            lambda: fit_combination(*past.held_out(), ensemble, task),
            final_models,
        ]
        validation, global_models = panel.concurrently(calls)
        return cls(ensemble, task, global_models, validation)

    def with_effects(self, panel: Panel) -> "FittedEnsemble":
        """An ensemble that does not use the effects model still needs it for anomalies and explanations."""
        if self.global_models.effects or self.ensemble.uses_effects:
            return self
        prepared = partial(for_training, ensemble=self.ensemble, task=self.task)
        sample = panel.derive("effects", prepared, panel.size.share(MOST_SERIES, MOST_VALUES))
        effects = fit_effects(sample, self.ensemble, self.task)
        return replace(self, global_models=replace(self.global_models, effects=effects))

    def with_peers(self, panel: Panel, outputs: Outputs) -> "FittedEnsemble":
        def describe(batch: Batch) -> Peers:
            found = self.forecast(
                batch.take(self.task.levels_of(batch) == 0), replace(outputs, explain=False)
            )
            rows = np.flatnonzero(
                (found.batch.lengths > 0) & ~found.closed.all(axis=1) & (found.limits[:, 1] != 0)
            )
            paths, closed = (found.paths / found.events[:, None])[rows], found.closed[rows, None]
            if self.global_models.effects.get(
                "closing", np.empty(0)
            ).size:  # A new series has closures of its own.
                paths = np.where(
                    closed,
                    mean_of_finite(np.where(closed, np.nan, paths), axis=2)[:, :, None],
                    paths,
                )
            own = found.batch.take(rows)
            return Peers(own.hashes, own.static, own.groups, own.ends, paths, found.whole[rows])

        sample = panel.derive("peers", lambda batch: batch, panel.size.share(_PEERS, 500 * _PEERS))
        return replace(self, peers=Peers.join(sample.collect(describe)))

    def with_launches(self, panel: Panel, first: int, end: int) -> "FittedEnsemble":
        """Measure how much launches have added to the totals. The history runs from `first` to before `end`."""
        if self.is_before_format_4:
            return self
        return replace(
            self,
            launches=Launches.of(
                panel.collect(partial(launch_sums, task=self.task, first=first, end=end))
            ),
        )

    @property
    def is_before_format_4(self) -> bool:
        """The totals of such a run allow neither for launches nor for stopped series that come back."""
        return self.validation.calibrations[0].is_before_format_4

    @property
    def component_names(self) -> list[str]:
        return component_names(self.global_models.effects, self.task)

    def forecast(self, batch: Batch, outputs: Outputs | tuple[float, ...]) -> BatchForecast:
        """A tuple stands for interval levels alone."""
        outputs = outputs if isinstance(outputs, Outputs) else Outputs(outputs)
        new = (batch.lengths == 0) & (self.peers is not None)
        sold = batch.bare
        batch, names = prepare(batch, self.task), self.component_names
        outcome = BatchForecast.empty(
            batch, outputs, self.task.horizon, len(self.ensemble.members), len(names)
        )
        ended = has_ended(batch, self.task)
        modelled, findings = (
            is_modelled(batch) & ~ended,
            Findings(
                self.task,
                names,
                self.ensemble.adjust.closures or not self.ensemble.uses_effects,
                outputs.explain,
            ),
        )
        rows, flat = np.flatnonzero(modelled), np.flatnonzero(~modelled & (batch.lengths > 0))
        described = [(rows, self._combine(outcome, rows, findings))] if len(rows) else []
        self._flat(outcome, flat[~ended[flat]])
        if len(flat):
            nothing = np.empty((len(flat), 0))
            described.append(
                (
                    flat,
                    member_forecasts_of(
                        batch.bare.take(flat), outcome.members[flat], nothing, self.task
                    ),
                )
            )
        outcome.mark(
            np.flatnonzero((batch.lengths == 0) & ~new), "skipped", "no values: none is finite"
        )
        first_outcome = outcome.forecasts.copy()
        for own, members in described:
            for level in np.unique(members.levels):
                chosen = members.levels == level
                self._bound(outcome, own[chosen], members.take(chosen), level, ended[own[chosen]])
        outcome.mark(
            np.flatnonzero(ended),
            None,
            "discontinued: its rows have ended, so it adds 0 to the totals",
        )
        outcome.explain(rows, findings, first_outcome)
        if self.task.has_stock:
            outcome.list_stock_outs(sold, findings)
        if outputs.calendar_sums:
            outcome.to_date = to_date(outputs.calendar_sums, sold, batch, ended)
        if new.any():
            self._new(outcome, np.flatnonzero(new), names)
        if outputs.explain:
            outcome.components[:, -1] = outcome.forecasts - outcome.components.sum(axis=1)
        suggest_cap(outcome)
        return outcome

    def _combine(self, outcome: BatchForecast, rows: Array, findings: Findings) -> MemberForecasts:
        """Forecast the first outcome of any doubt. Return the members' forecasts of it, as corrected."""
        batch = outcome.batch.take(rows)
        adjustment = adjusted(
            self.global_models.effects, batch, self.task, self.ensemble.adjust, findings
        )
        notes = outcome.batch.notes.copy()
        notes[rows] = adjustment.repaired.notes
        outcome.batch = replace(outcome.batch, notes=notes)
        young = rows[list(adjustment.borrowed)]
        outcome.mark(young, None, "young: it takes its season from the series that are like it")
        outcome.closed[rows], outcome.events[rows] = adjustment.closed, adjustment.factors
        results = run_members(batch, self.ensemble, self.global_models, self.task, adjustment)
        members = results.members
        outcome.localisation[rows] = members.localisation
        outcome.in_doubt[rows] = adjustment.doubt.chances.any(axis=1)
        outcome.has_event[rows] = np.abs(adjustment.events) >= _EVENT
        answered = has_values(members.forecasts)
        forecasts = repeat_season(batch, self.task.season_length, self.task.horizon)
        if batch.actual.shape[1]:
            counted = replace(members, actual=counted_actual(batch, self.task))
            outcome.held_out = HeldOut(counted, forecasts.copy())
        for level in np.unique(members.levels[answered]):
            own, learned = answered & (members.levels == level), self.validation.calibrations[level]
            forecasts[own] = results.combine(self.ensemble, learned, own)
            outcome.members[rows[own]] = learned.corrected(members.take(own)).forecasts
        outcome.forecasts[rows] = np.maximum(forecasts, members.lowest[:, None])
        for (owner, _, partition), (chosen, labels) in results.clusters.items():
            unlabelled = np.full(len(outcome.batch), -1)
            outcome.clusters.setdefault(f"{owner}/{partition}", unlabelled)[rows[chosen]] = labels
        note_members(outcome, rows, results)
        outcome.mark(rows[~answered], "fallback", "no member gave a forecast: seasonal naive used")
        members = replace(members, forecasts=outcome.members[rows])
        outcome.members[rows] = members.doubt.resolved(members.forecasts, self.task.aim)
        return members

    def _new(self, outcome: BatchForecast, rows: Array, names: list[str]) -> None:
        assert self.peers
        batch, outputs = outcome.batch.take(rows), outcome.outputs
        paths, whole, notes = self.peers.forecast(batch, self.task, outputs)
        if outputs.explain:
            outcome.components[rows, 0] = paths[:, 0]
        for name, factors in events_of_new(
            self.global_models.effects, batch, self.task, self.ensemble.adjust
        ).items():
            if outputs.explain:
                outcome.components[rows, names.index(name)] = paths[:, 0] * (factors - 1)
            paths = paths * factors[:, None]
            outcome.closed[rows] |= factors == 0
        lowest = np.full(len(rows), 0.0 if self.peers.paths.min() >= 0 else -np.inf)
        # Its level is what is uncertain, and that errs alike in all periods. So its bounds do add up.
        sums = outputs.summed(paths, batch.ends)
        outcome.finish(rows, paths, sums, outputs.limits(lowest, np.ones(len(rows))), whole)
        outcome.mark(rows, "new", notes)

    def _flat(self, outcome: BatchForecast, rows: Array) -> None:
        batch = outcome.batch.bare.take(rows)
        constant = batch.reduce(np.maximum) == batch.reduce(np.minimum)
        level = np.where(constant, batch.reduce(np.maximum), batch.mean(batch.values))
        outcome.forecasts[rows] = level[:, None]
        few = batch.reduce(np.add, batch.observed) < 3
        outcome.mark(rows[few], "fallback", "fewer than three values: the forecast is flat")
        outcome.mark(rows[~few], None, "constant: the forecast is that value")

    def _bound(
        self,
        outcome: BatchForecast,
        rows: Array,
        members: MemberForecasts,
        level: int,
        ended: Array,
    ) -> None:
        batch, task = outcome.batch.bare.take(rows), self.task
        # A few values say little about the noise, so assume some until there are more.
        counts = batch.reduce(np.add, batch.observed)
        members.noise[:] = np.maximum(
            members.noise, 0.25 * members.size / counts**1.5 * (counts < 8)
        )
        outputs = outcome.outputs
        least, most = outputs.limits(members.lowest, summed_series(batch))
        least, most = np.where(ended, 0, least), np.where(ended, 0, most)
        forecasts = np.clip(np.nan_to_num(outcome.forecasts[rows]), least[:, None], most[:, None])
        forecasts = forecasts * ~members.closed
        errors = self.validation.calibrations[level].distribution(
            members, forecasts, trailing_gaps(batch), task
        )
        paths = steps_with_doubt(errors, members.doubt, outputs.shares)
        sums = np.empty((*paths.shape[:2], outputs.sum_count))
        for own, windows in outputs.windows(batch.ends, task.horizon):
            doubt = members.doubt.take(own)
            sums[own] = sums_with_doubt(
                errors.take(own), doubt, paths[own], outputs.shares, windows
            )
        if level:
            launched = self.launches.added(forecasts, outputs.shares)
            paths[:, 1:] += launched
            sums[:, 1:] += outputs.summed(launched, batch.ends)
        gaps = members.doubt.other(forecasts[:, None])[:, 0] - forecasts
        doubted = (members.chances * (1 - members.chances) * gaps**2).mean(axis=1)
        outcome.variance[rows] = (errors.variance + doubted) * ~ended
        outcome.finish(rows, paths, sums, (least, most), members.whole)
