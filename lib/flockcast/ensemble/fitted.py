"""Apply a fitted ensemble to a batch of packed series."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from flockcast.core.arrays import Array, has_values, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.panel import Panel
from flockcast.ensemble.bands.distribution import steps_with_doubt, sums_with_doubt
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.forecast import Outputs
from flockcast.ensemble.global_models import Clusters, GlobalModels
from flockcast.ensemble.members import member_forecasts_of, run_members
from flockcast.ensemble.new_series import Peers, events_of_new
from flockcast.ensemble.outcome import BatchForecast, note_members, suggest_cap, to_date
from flockcast.ensemble.totals.launches import Launches, launch_sums
from flockcast.ensemble.totals.nodes import summed_series
from flockcast.ensemble.training import (
    VALUES_PER_SERIES,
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
from flockcast.history.cleaning import has_ended, is_modelled, prepare, trailing_gaps
from flockcast.history.diagnosis import Adjustment, adjusted
from flockcast.history.effects.prior import MOST_SERIES, MOST_VALUES
from flockcast.history.explanation import Findings, component_names
from flockcast.history.survival import Doubt
from flockcast.models.local.baselines import repeat_season
from flockcast.task import Task

_MOST_PEERS = 5000  # Peers travel to every task, so their number is bounded.
# A backtest counts a period as an event if its effects move the forecast by this share.
_SMALLEST_EVENT = 0.1
# A few values say little about the noise. A series with fewer than this many is given a noise of at
# least this share of its size, divided by its number of values to this power.
_VALUES_TO_SHOW_NOISE, _ASSUMED_NOISE, _ASSUMED_NOISE_DECAY = 8, 0.25, 1.5
_FEWEST_VALUES = 3  # As in `is_modelled`: members do not run on fewer.


@dataclass(frozen=True)
class FittedEnsemble:
    ensemble: Ensemble
    task: Task
    global_models: GlobalModels
    validation: ValidationResult
    peers: Peers | None = None
    """The sample that new series are forecast from, if the run has any new series."""
    launches: Launches = field(default_factory=Launches)

    @classmethod
    def on(
        cls,
        panel: Panel,
        ensemble: Ensemble,
        task: Task,
        past_of: Callable[[Panel, Ensemble, Task], Past] = HeldOutWindows,
    ) -> "FittedEnsemble":
        """Tune, validate and train the ensemble on a panel. `past_of` supplies the held-out forecasts."""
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
        """Add the effects model if the ensemble lacks it: anomalies and explanations need it."""
        if self.global_models.effects or self.ensemble.uses_effects:
            return self
        prepared = partial(for_training, ensemble=self.ensemble, task=self.task)
        sample = panel.derive("effects", prepared, panel.size.share(MOST_SERIES, MOST_VALUES))
        effects = fit_effects(sample, self.ensemble, self.task)
        return replace(self, global_models=replace(self.global_models, effects=effects))

    def with_peers(self, panel: Panel, outputs: Outputs) -> "FittedEnsemble":
        """Add a sample of forecast series, from which series without a history are forecast."""
        share = panel.size.share(_MOST_PEERS, VALUES_PER_SERIES * _MOST_PEERS)
        sample = panel.derive("peers", lambda batch: batch, share)
        parts = sample.collect(partial(self._as_peers, outputs=replace(outputs, explain=False)))
        return replace(self, peers=Peers.join(parts))

    def _as_peers(self, batch: Batch, outputs: Outputs) -> Peers:
        """Forecast the series of a batch that still sell, and take their events out."""
        outcome = self.forecast(batch.take(self.task.levels_of(batch) == 0), outputs)
        rows = np.flatnonzero(
            (outcome.batch.lengths > 0) & ~outcome.closed.all(axis=1) & (outcome.limits[:, 1] != 0)
        )
        paths, closed = (outcome.paths / outcome.events[:, None])[rows], outcome.closed[rows, None]
        if self.global_models.effects.get("closing", np.empty(0)).size:
            # A new series gets its own closures, so a peer's closed steps take its open steps' mean.
            open_mean = mean_of_finite(np.where(closed, np.nan, paths), axis=2)
            paths = np.where(closed, open_mean[:, :, None], paths)
        peers = outcome.batch.take(rows)
        return Peers(
            peers.hashes, peers.static, peers.groups, peers.ends, paths, outcome.whole[rows]
        )

    def with_launches(self, panel: Panel, first: int, end: int) -> "FittedEnsemble":
        """Measure how much launches have added to the totals. The history runs from `first` to before `end`."""
        if self.is_before_format_4:
            return self
        parts = panel.collect(partial(launch_sums, task=self.task, first=first, end=end))
        return replace(self, launches=Launches.of(parts))

    @property
    def is_before_format_4(self) -> bool:
        """Whether the run is of an older format, whose totals ignore launches and restarts."""
        return self.validation.calibrations[0].is_before_format_4

    @property
    def component_names(self) -> list[str]:
        return component_names(self.global_models.effects, self.task)

    def forecast(self, batch: Batch, outputs: Outputs | tuple[float, ...]) -> BatchForecast:
        """Forecast every series of a batch. A tuple for `outputs` gives interval levels alone."""
        outputs = outputs if isinstance(outputs, Outputs) else Outputs(outputs)
        new = (batch.lengths == 0) & (self.peers is not None)
        sold = batch.bare
        batch, names = prepare(batch, self.task), self.component_names
        outcome = BatchForecast.empty(
            batch, outputs, self.task.horizon, len(self.ensemble.members), len(names)
        )
        ended = has_ended(batch, self.task)
        modelled = is_modelled(batch) & ~ended
        closures = self.ensemble.adjust.closures or not self.ensemble.uses_effects
        findings = Findings(self.task, names, closures, outputs.explain)
        rows, flat = np.flatnonzero(modelled), np.flatnonzero(~modelled & (batch.lengths > 0))
        parts = [(rows, self._forecast_modelled(outcome, rows, findings))] if len(rows) else []
        self._forecast_flat(outcome, flat[~ended[flat]])
        if len(flat):
            no_features = np.empty((len(flat), 0))
            flat_members = member_forecasts_of(
                batch.bare.take(flat), outcome.members[flat], no_features, self.task
            )
            parts.append((flat, flat_members))
        outcome.mark(
            np.flatnonzero((batch.lengths == 0) & ~new), "skipped", "no values: none is finite"
        )
        first_outcome = outcome.forecasts.copy()
        for part_rows, members in parts:
            for level in np.unique(members.levels):
                at_level = members.levels == level
                level_rows = part_rows[at_level]
                self._add_bounds(
                    outcome, level_rows, members.take(at_level), level, ended[level_rows]
                )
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
            self._forecast_new(outcome, np.flatnonzero(new), names)
        if outputs.explain:
            outcome.components[:, -1] = outcome.forecasts - outcome.components.sum(axis=1)
        suggest_cap(outcome)
        return outcome

    def _forecast_modelled(
        self, outcome: BatchForecast, rows: Array, findings: Findings
    ) -> MemberForecasts:
        """Run and combine the members for `rows`, and return their bias-corrected forecasts.

        Where a series is in doubt, these are of the first outcome. `_add_bounds` mixes in the second.
        """
        batch = outcome.batch.take(rows)
        adjustment = adjusted(
            self.global_models.effects, batch, self.task, self.ensemble.adjust, findings
        )
        _record_adjustment(outcome, rows, adjustment)
        results = run_members(batch, self.ensemble, self.global_models, self.task, adjustment)
        members = results.members
        outcome.localisation[rows] = members.localisation
        answered = has_values(members.forecasts)
        forecasts = repeat_season(batch, self.task.season_length, self.task.horizon)
        if batch.actual.shape[1]:
            counted = replace(members, actual=counted_actual(batch, self.task))
            outcome.held_out = HeldOut(counted, forecasts.copy())
        for level in np.unique(members.levels[answered]):
            at_level, calibration = (
                answered & (members.levels == level),
                self.validation.calibrations[level],
            )
            forecasts[at_level] = results.combine(self.ensemble, calibration, at_level)
            outcome.members[rows[at_level]] = calibration.corrected(
                members.take(at_level)
            ).forecasts
        outcome.forecasts[rows] = np.maximum(forecasts, members.lowest[:, None])
        _record_clusters(outcome, rows, results.clusters)
        note_members(outcome, rows, results)
        outcome.mark(rows[~answered], "fallback", "no member gave a forecast: seasonal naive used")
        members = replace(members, forecasts=outcome.members[rows])
        outcome.members[rows] = members.doubt.resolved(members.forecasts, self.task.aim)
        return members

    def _forecast_new(self, outcome: BatchForecast, rows: Array, names: list[str]) -> None:
        """Forecast series without a history from their peers, and apply their own events."""
        assert self.peers
        batch, outputs = outcome.batch.take(rows), outcome.outputs
        paths, whole, notes = self.peers.forecast(batch, self.task, outputs)
        if outputs.explain:
            outcome.components[rows, 0] = paths[:, 0]
        events = events_of_new(self.global_models.effects, batch, self.task, self.ensemble.adjust)
        for name, factors in events.items():
            if outputs.explain:
                outcome.components[rows, names.index(name)] = paths[:, 0] * (factors - 1)
            paths = paths * factors[:, None]
            outcome.closed[rows] |= factors == 0
        lowest = np.full(len(rows), 0.0 if self.peers.paths.min() >= 0 else -np.inf)
        # A new series' error is in its level, which is the same in all periods, so its bounds add up.
        sums = outputs.summed(paths, batch.ends)
        outcome.finish(rows, paths, sums, outputs.limits(lowest, np.ones(len(rows))), whole)
        outcome.mark(rows, "new", notes)

    def _forecast_flat(self, outcome: BatchForecast, rows: Array) -> None:
        """Forecast constant and very short series as their mean."""
        batch = outcome.batch.bare.take(rows)
        constant = batch.reduce(np.maximum) == batch.reduce(np.minimum)
        level = np.where(constant, batch.reduce(np.maximum), batch.mean(batch.values))
        outcome.forecasts[rows] = level[:, None]
        few = batch.reduce(np.add, batch.observed) < _FEWEST_VALUES
        outcome.mark(rows[few], "fallback", "fewer than three values: the forecast is flat")
        outcome.mark(rows[~few], None, "constant: the forecast is that value")

    def _add_bounds(
        self,
        outcome: BatchForecast,
        rows: Array,
        members: MemberForecasts,
        level: int,
        ended: Array,
    ) -> None:
        """Store the final forecasts, bounds, sums and variance of `rows`, which are all of one level."""
        batch, task = outcome.batch.bare.take(rows), self.task
        members.noise[:] = np.maximum(members.noise, _assumed_noise(batch, members.size))
        outputs = outcome.outputs
        least, most = outputs.limits(members.lowest, summed_series(batch))
        least, most = np.where(ended, 0, least), np.where(ended, 0, most)
        forecasts = np.clip(np.nan_to_num(outcome.forecasts[rows]), least[:, None], most[:, None])
        forecasts = forecasts * ~members.closed
        distribution = self.validation.calibrations[level].distribution(
            members, forecasts, trailing_gaps(batch), task
        )
        paths = steps_with_doubt(distribution, members.doubt, outputs.shares)
        sums = np.empty((*paths.shape[:2], outputs.sum_count))
        for alike, windows in outputs.windows(batch.ends, task.horizon):
            doubt = members.doubt.take(alike)
            sums[alike] = sums_with_doubt(
                distribution.take(alike), doubt, paths[alike], outputs.shares, windows
            )
        if level:
            launched = self.launches.added(forecasts, outputs.shares)
            paths[:, 1:] += launched
            sums[:, 1:] += outputs.summed(launched, batch.ends)
        doubt_variance = _variance_between_outcomes(members.doubt, forecasts)
        outcome.variance[rows] = (distribution.variance + doubt_variance) * ~ended
        outcome.finish(rows, paths, sums, (least, most), members.whole)


def _record_adjustment(outcome: BatchForecast, rows: Array, adjustment: Adjustment) -> None:
    """Copy the notes, closures, events and doubts of the adjusted `rows` into the outcome."""
    notes = outcome.batch.notes.copy()
    notes[rows] = adjustment.repaired.notes
    outcome.batch = replace(outcome.batch, notes=notes)
    young = rows[list(adjustment.borrowed)]
    outcome.mark(young, None, "young: it takes its season from the series that are like it")
    outcome.closed[rows], outcome.events[rows] = adjustment.closed, adjustment.factors
    outcome.in_doubt[rows] = adjustment.doubt.chances.any(axis=1)
    outcome.has_event[rows] = np.abs(adjustment.events) >= _SMALLEST_EVENT


def _record_clusters(outcome: BatchForecast, rows: Array, clusters: Clusters) -> None:
    for (owner, _, partition), (group_rows, labels) in clusters.items():
        unlabelled = np.full(len(outcome.batch), -1)
        outcome.clusters.setdefault(f"{owner}/{partition}", unlabelled)[rows[group_rows]] = labels


def _assumed_noise(batch: Batch, size: Array) -> Array:
    """Return [n] the least noise of a series with few values, and 0 for the others."""
    counts = batch.reduce(np.add, batch.observed)
    return _ASSUMED_NOISE * size / counts**_ASSUMED_NOISE_DECAY * (counts < _VALUES_TO_SHOW_NOISE)


def _variance_between_outcomes(doubt: Doubt, forecasts: Array) -> Array:
    """Return [n] the variance that a doubt adds to [n, horizon] forecasts, as a mean over the steps."""
    gaps = doubt.other(forecasts[:, None])[:, 0] - forecasts
    return (doubt.chances * (1 - doubt.chances) * gaps**2).mean(axis=1)
