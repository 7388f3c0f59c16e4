"""Apply a fitted ensemble to a batch of packed series."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from flockcast.clustering.kinds import Census, find_kinds
from flockcast.core.arrays import Array, has_values, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.panel import Panel, in_sample
from flockcast.core.parameters import UNSTORED, dump_parameters
from flockcast.ensemble.bands.distribution import paths_with_doubt, running_totals
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.forecast import Forecast, Outputs
from flockcast.ensemble.global_models import (
    GlobalModels,
    ModelKey,
    compared_partitions,
    grouping_owner,
    shown_partition,
)
from flockcast.ensemble.kinds import PARTITION, Kinds, Overall, prior_rows
from flockcast.ensemble.members import member_forecasts_of, run_members
from flockcast.ensemble.new_series import Launches, Peers, events_of_new, launch_sums
from flockcast.ensemble.outcome import Outcome
from flockcast.ensemble.totals.nodes import summed_series
from flockcast.ensemble.training import (
    VALUES_PER_SERIES,
    fit_effects,
    fit_global_models,
    fit_members,
    for_training,
    training_sample,
)
from flockcast.ensemble.tuning import tuned
from flockcast.ensemble.validation import (
    HeldOutWindows,
    Past,
    ValidationResult,
    counted_actual,
    fit_combination,
    is_evidence,
    looked_up,
)
from flockcast.history.cleaning import has_ended, is_intermittent, is_modelled, prepare
from flockcast.history.counters import as_increments
from flockcast.history.diagnosis import Diagnosis, diagnose
from flockcast.history.effects.prior import MOST_SERIES, MOST_VALUES
from flockcast.history.explanation import Explain, Explanation, component_names
from flockcast.history.zeros import State, idle_periods
from flockcast.models.base import GlobalModel
from flockcast.task import Task

_MOST_PEERS = 5000  # Peers travel to every task, so their number is bounded.
# A backtest counts a period as an event if its effects move the forecast by this share.
_SMALLEST_EVENT = 0.1
# A few values say little about the noise. A series with fewer than this many is given a noise of at
# least this share of its size, divided by its number of values to this power.
_VALUES_TO_SHOW_NOISE, _ASSUMED_NOISE, _ASSUMED_NOISE_DECAY = 8, 0.25, 1.5


@dataclass(frozen=True)
class FittedEnsemble:
    ensemble: Ensemble
    task: Task
    global_models: GlobalModels
    validation: ValidationResult
    peers: Peers | None = None
    """The sample that new series are forecast from, if the run has any new series."""
    launches: Launches = field(default_factory=Launches)
    kinds: Kinds = field(default_factory=Kinds)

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

        def validated(windows: Past) -> tuple[ValidationResult, MemberForecasts]:
            held_out = windows.held_out()
            return fit_combination(held_out, ensemble, task), held_out

        def census() -> Census | None:
            return panel.summarise(partial(Census.of, task=task)) if ensemble.kinds else None

        calls: list[Callable[[], Any]] = [partial(validated, past), final_models, census]
        (validation, held_out), global_models, counted = panel.concurrently(calls)
        # Only the whole history shows a shock to be over. If validation lay in it, that is done again.
        shocks = tuple(map(tuple, global_models.effects.get("shocks", np.empty(0)).tolist()))
        if not all(
            is_evidence(origin, replace(task, ignored=shocks))
            for origin in np.unique(held_out.origins)
        ):
            past = HeldOutWindows(
                panel, ensemble, replace(task, ignored=task.ignored + shocks), "calm"
            )
            validation, held_out = validated(past)
        kinds = Kinds()
        if found := counted and find_kinds(counted):
            overall = Overall(past.models(), validation.calibrations[0], prior_rows(held_out))
            kinds = Kinds.of(panel, found, ensemble, task, overall)
        return cls(ensemble, task, global_models, validation, kinds=kinds)

    def of_kind(self, label: int) -> "FittedEnsemble":
        """Return the ensemble with the kind's effects, models, weights and bands, if it has any."""
        if (own := self.kinds.models.get(label)) is None:
            return self
        models = replace(own, partitions=self.global_models.partitions)
        validation = replace(self.validation, calibrations=[self.kinds.calibrations[label]])
        return replace(self, global_models=models, validation=validation)

    def with_effects(self, panel: Panel) -> "FittedEnsemble":
        """Add the effects model if the ensemble lacks it: anomalies and explanations need it."""
        if self.global_models.effects or self.ensemble.uses_effects:
            return self
        prepared = partial(for_training, ensemble=self.ensemble, task=self.task)
        sample = panel.derive("effects", prepared, panel.size.share(MOST_SERIES, MOST_VALUES))
        effects = fit_effects(sample, self.ensemble, self.task)
        return replace(self, global_models=replace(self.global_models, effects=effects))

    @property
    def unstored(self) -> set[str]:
        """The members whose trained models cannot be stored safely."""
        return {
            key.member
            for models in (self.global_models, *self.kinds.models.values())
            for key, model in models.models.items()
            if any(name.endswith(UNSTORED) for name in model.parameters)
        }

    @property
    def untrained(self) -> list[str]:
        """Those members, in an ensemble that was read back."""
        return [
            name
            for name, member in self.ensemble.members.items()
            if member.model.model == "sklearn" and ModelKey(name) not in self.global_models.models
        ]

    def with_unstored(self, panel: Panel) -> "FittedEnsemble":
        """Train the `untrained` members again. Clusters and weights stay as they are."""
        if not (names := self.untrained):
            return self
        trained = fit_members(
            names,
            training_sample(panel, self.ensemble, self.task),
            self.ensemble,
            self.task,
            self.global_models,
        )
        for own in self.kinds.models.values():
            own.models |= {
                ModelKey(name): model
                for name in names
                if (model := trained.nearest(ModelKey(name)))
            }
        return replace(self, global_models=trained)

    def with_peers(self, panel: Panel, outputs: Outputs) -> "FittedEnsemble":
        """Add a sample of forecast series, from which series without a history are forecast."""
        share = panel.size.share(_MOST_PEERS, VALUES_PER_SERIES * _MOST_PEERS)
        sample = panel.derive("peers", lambda batch: batch, share)
        parts = sample.collect(partial(self._as_peers, outputs=replace(outputs, explain=False)))
        return replace(self, peers=Peers.latest(parts))

    def _as_peers(self, batch: Batch, outputs: Outputs) -> Peers:
        """Forecast the series of a batch that still sell, and take their events out."""
        batch = batch.take(self.task.levels_of(batch) == 0)
        outcome = self.forecast(batch, outputs)
        shut = outcome.states != State.ORDINARY
        paths = outcome.forecast.paths[:, :, : self.task.horizon] / outcome.factors[:, None]
        if self.global_models.effects.get("closing", np.empty(0)).size:
            # A new series gets its own closures, so a peer's closed steps take its open steps' mean.
            open_mean = mean_of_finite(np.where(shut[:, None], np.nan, paths), axis=2)
            paths = np.where(shut[:, None], open_mean[:, :, None], paths)
        peers = Peers(
            batch.hashes, batch.static, batch.groups, batch.ends, paths, outcome.forecast.whole
        )
        return peers.take((outcome.length > 0) & ~shut.all(axis=1) & (outcome.forecast.most != 0))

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
        every = [self.global_models, *self.kinds.models.values()]
        return list(
            dict.fromkeys(
                name for models in every for name in component_names(models.effects, self.task)
            )
        )

    @property
    def partition_owners(self) -> dict[tuple[str, str], str]:
        """By member and partition, the name under which the table `series` has its labels."""
        ensemble = self.ensemble
        owners = {
            (name, partition): f"{grouping_owner(ensemble, name)}/{partition}"
            for name in ensemble.members
            for partition in self.global_models.partitions_of(ensemble, name)
        }
        trained = [
            name
            for name, member in ensemble.members.items()
            if isinstance(member.model, GlobalModel)
        ]
        kinds = {(name, PARTITION[1]): "/".join(PARTITION) for name in (PARTITION[0], *trained)}
        return kinds | owners if self.kinds.found else owners

    @property
    def partition_names(self) -> list[str]:
        return sorted(set(self.partition_owners.values()))

    def cluster_errors(self, hashes: Array) -> dict[tuple[str, str], Array]:
        """Return by member and partition [n, 2] held-out errors: of a series' cluster's model, and of that of all."""
        by_slot = self.validation.of_series("localisation", hashes)
        errors = {
            key: by_slot[:, column, [slot, 0]]
            for key, (column, slot) in compared_partitions(
                self.ensemble, self.global_models
            ).items()
        }
        if found := self.kinds.found:
            by_member = looked_up(found["errors"], found["hashes"], hashes)
            for column, name in enumerate([*self.ensemble.members, PARTITION[0]]):
                errors[name, PARTITION[1]] = by_member[:, column]
        return errors

    def blank(self, batch: Batch, outputs: Outputs, sold: Batch | None = None) -> Outcome:
        sizes = len(self.ensemble.members), len(self.component_names), len(self.partition_names)
        return Outcome.blank(batch if sold is None else sold, batch, self.task, outputs, *sizes)

    def forecast(
        self, batch: Batch, outputs: Outputs | tuple[float, ...], validated: float = 0.0
    ) -> Outcome:
        """Forecast every series of a batch. A tuple for `outputs` gives interval levels alone.

        With held-out values, the members' forecasts of the share `validated` of the series are kept.
        """
        outputs = outputs if isinstance(outputs, Outputs) else Outputs(outputs)
        task, names, sold = self.task, self.component_names, batch.bare
        batch = prepare(batch, task)
        outcome = self.blank(batch.bare, outputs, sold)
        prepared = batch = batch.tail(self.global_models.effects.get("span", batch.lengths))
        if self.ensemble.adjust.counters:
            batch, outcome.reading[:] = as_increments(batch, task)
            outcome.notes[:] = batch.notes
        outcome.validation_error[:] = self.validation.of_series("by_series", batch.hashes)
        if not batch.actual.shape[1]:
            self._compare(
                outcome, slice(None), self.validation.of_series("localisation", batch.hashes)
            )
        modelled = is_modelled(batch) & ~has_ended(batch, task)
        new = (sold.lengths == 0) & (self.peers is not None)
        labels, explained = self.kinds.labels(sold, task), []
        if self.kinds.found:
            outcome.clusters[modelled, self.partition_names.index("/".join(PARTITION))] = labels[
                modelled
            ]
        labels[~np.isin(labels, list(self.kinds.models))] = 0
        for label in np.unique(labels[modelled]):
            rows = np.flatnonzero(modelled & (labels == label))
            found = self.of_kind(label)._forecast_modelled(
                outcome, batch.take(rows), rows, 0.0 if label else validated
            )
            explained.append((rows, found))
        if len(flat := np.flatnonzero(~modelled & (batch.lengths > 0))):
            self._forecast_flat(outcome, batch.bare.take(flat), flat)
        if new.any():
            self._forecast_new(outcome, batch.take(new), np.flatnonzero(new))
        outcome.mark(
            np.flatnonzero((batch.lengths == 0) & ~new), "skipped", "no values: none is finite"
        )
        outcome.list_anomalies(sold, batch, explained, names, task)
        outcome.add_up_counters()
        if outputs.explain:
            outcome.components[:, -1] = outcome.forecasts - outcome.components.sum(axis=1)
        if task.aggregates and not self.is_before_format_4:
            outcome.outside[:] = (idle_periods(prepared, task) > 0) & (outcome.level == 0)
        outcome.outside[new], outcome.forecast.sparse[:] = True, is_intermittent(prepared)
        outcome.suggest_cap(prepared)
        return outcome

    def _forecast_modelled(
        self, outcome: Outcome, batch: Batch, rows: Array, validated: float
    ) -> Explanation | None:
        """Diagnose the series, run the members, and combine them. `batch` holds the outcome's `rows`."""
        ensemble, task, names = self.ensemble, self.task, self.component_names
        explain = Explain(names, outcome.forecast.outputs.explain)
        diagnosis = diagnose(self.global_models.effects, batch, task, ensemble.adjust, explain)
        outcome.notes[rows], outcome.factors[rows] = (
            diagnosis.repaired.notes,
            diagnosis.ahead.factors,
        )
        outcome.mark(
            rows[diagnosis.young],
            None,
            "young: it takes its season from the series that are like it",
        )
        outcome.has_event[rows] = np.abs(diagnosis.ahead.events) >= _SMALLEST_EVENT
        results = run_members(batch, ensemble, self.global_models, task, diagnosis)
        members = results.members
        if batch.actual.shape[1]:
            self._compare(outcome, rows, members.localisation)
            counted = replace(members, actual=counted_actual(batch, task))
            kept = counted.take(in_sample(batch.hashes, validated) & has_values(counted.actual))
            outcome.held_out[rows[0]] = dump_parameters(kept.named())
        for (owner, _, partition), (places, labels) in results.clusters.items():
            outcome.clusters[rows[places], self.partition_names.index(f"{owner}/{partition}")] = (
                labels
            )
        answered, combined, corrected = (
            has_values(members.forecasts),
            members.naive.copy(),
            members.forecasts.copy(),
        )
        weights = np.zeros(corrected.shape[:2])
        for level in np.unique(members.levels[answered]):
            chosen, calibration = (
                answered & (members.levels == level),
                self.validation.calibrations[level],
            )
            combined[chosen] = results.combine(ensemble, calibration, chosen)
            if any(result.quantiles for result in results.by_member.values()):
                weights[chosen] = ensemble.combiner.weights(
                    calibration.combiner, members.take(chosen)
                )
            corrected[chosen] = calibration.corrected(members.take(chosen)).forecasts
        outcome.note_members(rows, results)
        outcome.mark(rows[~answered], "fallback", "no member gave a forecast: seasonal naive used")
        outcome.members[rows] = members.doubt.resolved(corrected, task.aim)
        combined = np.maximum(combined, members.lowest[:, None])
        weights[
            members.intermittent
            | members.doubt.chances.any(axis=1)
            | np.isfinite(outcome.reading[rows])
        ] = 0
        own_bands = results.own_bands(weights, outcome.forecast.outputs.shares)
        self._distribute(
            outcome,
            batch,
            rows,
            replace(members, forecasts=corrected),
            combined,
            diagnosis,
            own_bands,
        )
        outcome.explain(rows, diagnosis, combined, names, task)
        return diagnosis.explanation

    def _compare(self, outcome: Outcome, rows: Array | slice, localisation: Array) -> None:
        """Store the errors of the partition that the report shows."""
        shown = shown_partition(self.ensemble, self.global_models)
        if shown and (place := compared_partitions(self.ensemble, self.global_models).get(shown)):
            outcome.cluster_model_error[rows] = localisation[:, *place]
            outcome.global_model_error[rows] = localisation[:, place[0], 0]

    def _forecast_flat(self, outcome: Outcome, batch: Batch, rows: Array) -> None:
        """Forecast constant and very short series as their mean, and those that have gone as 0."""
        diagnosis = Diagnosis.none(batch, self.task)
        constant = batch.reduce(np.maximum) == batch.reduce(np.minimum)
        level = np.where(constant, batch.reduce(np.maximum), batch.mean(batch.values))
        ended = diagnosis.ahead.states[:, 0] == State.DISCONTINUED
        few = batch.reduce(np.add, batch.observed) < 3
        outcome.mark(
            rows[few & ~ended], "fallback", "fewer than three values: the forecast is flat"
        )
        outcome.mark(rows[~few & ~ended], None, "constant: the forecast is that value")
        outcome.mark(
            rows[ended], None, "discontinued: its rows have ended, so it adds 0 to the totals"
        )
        members = member_forecasts_of(
            batch, outcome.members[rows], np.empty((len(rows), 0)), self.task, diagnosis
        )
        self._distribute(outcome, batch, rows, members, level[:, None], diagnosis)

    def _distribute(
        self,
        outcome: Outcome,
        batch: Batch,
        rows: Array,
        members: MemberForecasts,
        combined: Array,
        diagnosis: Diagnosis,
        own_bands: tuple[Array, Array] | None = None,
    ) -> None:
        """Store the distribution around the `combined` forecasts. Until they are explained, all is level."""
        outputs, gaps = outcome.forecast.outputs, batch.trailing(~batch.observed)
        members.noise[:] = np.maximum(members.noise, _assumed_noise(batch, members.size))
        least, most = outputs.limits(members.lowest, summed_series(batch))
        readings = outcome.reading[rows]
        counts = np.isfinite(readings)
        limits = np.where(counts, 0, least)[:, None], np.where(counts, np.inf, most)[:, None]
        combined = np.clip(np.nan_to_num(combined), *limits) * ~members.closed
        paths = outcome.forecast.paths[rows]
        for level in np.unique(members.levels):
            chosen = members.levels == level
            own, ends = members.take(chosen), batch.ends[chosen]
            errors = self.validation.calibrations[level].distribution(
                own, combined[chosen], gaps[chosen], self.task
            )
            paths[chosen] = paths_with_doubt(errors, own.doubt, outputs, ends)
            if own_bands:
                steps = paths[chosen, :, : self.task.horizon]
                paths[chosen, 1:, : self.task.horizon] += own_bands[1][chosen] - own_bands[0][
                    chosen
                ] * (steps[:, 1:] - steps[:, :1])
            if (counters := counts[chosen]).any():
                totals = running_totals(errors.take(counters), own.doubt.take(counters), outputs)
                paths[chosen & counts] = outputs.spanned(
                    totals + readings[chosen & counts, None, None], ends[counters]
                )
            if level:
                paths[chosen, 1:] += outputs.spanned(
                    self.launches.added(combined[chosen], outputs.shares), ends
                )
            outcome.variance[rows[chosen]] = errors.variance + own.doubt.variance(combined[chosen])
        forecast = Forecast.of_paths(
            outputs,
            batch.ends,
            paths,
            members.closed & ~counts[:, None],
            (np.minimum(np.fmax(least, readings), most), most),
            members.whole,
        )
        outcome.forecast.put(rows, forecast.finished())
        outcome.states[rows] = diagnosis.ahead.states
        if outputs.explain:
            outcome.components[rows, 0] = outcome.as_modelled(rows)

    def _forecast_new(self, outcome: Outcome, batch: Batch, rows: Array) -> None:
        """Forecast series without a history from their peers, and apply their own events."""
        assert self.peers
        outputs = outcome.forecast.outputs
        paths, whole, notes = self.peers.forecast(batch, self.task, outputs)
        if outputs.explain:
            outcome.components[rows, 0] = paths[:, 0]
        events = events_of_new(self.global_models.effects, batch, self.task, self.ensemble.adjust)
        for name, factors in events.items():
            if outputs.explain:
                outcome.components[rows, self.component_names.index(name)] = paths[:, 0] * (
                    factors - 1
                )
            paths = paths * factors[:, None]
            outcome.states[rows] = np.where(factors == 0, State.CLOSED, outcome.states[rows])
        lowest = np.full(len(rows), 0.0 if self.peers.paths.min() >= 0 else -np.inf)
        limits, shut = (
            outputs.limits(lowest, np.ones(len(rows))),
            outcome.states[rows] != State.ORDINARY,
        )
        # A new series' error is in its level, which is the same in all periods, so its bounds add up.
        paths = outputs.spanned(paths, batch.ends)
        outcome.forecast.put(
            rows, Forecast.of_paths(outputs, batch.ends, paths, shut, limits, whole).finished()
        )
        outcome.mark(rows, "new", notes)


def _assumed_noise(batch: Batch, size: Array) -> Array:
    """Return [n] the least noise of a series with few values, and 0 for the others."""
    counts = batch.reduce(np.add, batch.observed)
    return _ASSUMED_NOISE * size / counts**_ASSUMED_NOISE_DECAY * (counts < _VALUES_TO_SHOW_NOISE)
