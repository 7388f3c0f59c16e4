"""Run every member on a batch. Failures come back as data."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.ensemble.bands.track_record import track_record
from flockcast.ensemble.calibration import Calibration
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import (
    COMPARED_PARTITIONS,
    Clusters,
    GlobalModels,
    ModelKey,
    compared_partitions,
    eligible,
    predict_member,
)
from flockcast.errors import RunError
from flockcast.history.cleaning import is_intermittent, on_local_clock
from flockcast.history.diagnosis import Diagnosis, diagnose
from flockcast.models.base import TOO_SHORT, Forecasts, LocalModel, OutOfTime, reason_of
from flockcast.models.global_.effects import Effects
from flockcast.models.inputs.lags import values_at
from flockcast.models.local.baselines import repeat_season
from flockcast.models.own import OwnModel
from flockcast.task import Task

# Fewer failures than this say nothing about the member, even if they are most of the series.
_FEWEST_FAILURES = 3
_RECENT_PERIODS = 24  # The shortest window for the recent size and noise; fewer values are erratic.
_LONGER_PERIODS = 120  # The shortest window for the density, which must see several rare sales.
# The long run keeps the size and the noise above 0 for a series that has lately been flat.
_LONG_RUN_SIZE_WEIGHT, _LONG_RUN_NOISE_WEIGHT = 0.05, 0.1
# A first promotion may exceed all earlier values, so known covariates widen the plausible range.
_COVARIATE_MARGIN_FACTOR = 10


@dataclass
class FailureCounts:
    """How often each member ran and failed, with one reason."""

    tried: Counter[str] = field(default_factory=Counter)
    failed: Counter[str] = field(default_factory=Counter)
    reasons: dict[str, str] = field(default_factory=dict)

    def __add__(self, other: "FailureCounts") -> "FailureCounts":
        return FailureCounts(
            self.tried + other.tried, self.failed + other.failed, self.reasons | other.reasons
        )

    def refuse_broken_members(self) -> None:
        for name, failed in self.failed.items():
            if 2 * failed > self.tried[name] and failed >= _FEWEST_FAILURES:
                raise RunError(
                    f"Member {name!r} failed for {failed:,} of {self.tried[name]:,} series, such as "
                    f"with {self.reasons[name]}. Correct its options, or leave it out with "
                    f"--set members.{name}=null."
                )


@dataclass(frozen=True)
class MemberResults:
    members: MemberForecasts
    by_member: dict[str, Forecasts]
    tried: dict[str, Array]
    """By member, [n] true for the series that it is meant for."""
    held_back: dict[str, Array]
    """By member, [n] true where its forecast ran away and was cut to the plausible range."""
    clusters: Clusters
    resampled: dict[str, Array]
    """By bagged member, [samples, n, horizon] its forecasts of each resampled series."""

    def combine(self, ensemble: Ensemble, calibration: Calibration, rows: Array) -> Array:
        """Return [rows, horizon] combined forecasts. A bagged ensemble averages those of its samples."""
        members = self.members.take(rows)
        if not ensemble.bagging:
            return calibration.combine(ensemble.combiner, members)
        combined = []
        for sample in np.stack(list(self.resampled.values()), axis=2):
            usable = np.isfinite(sample[rows] + members.forecasts).all(axis=2, keepdims=True)
            forecasts = np.where(
                usable, np.maximum(sample[rows], members.lowest[:, None, None]), members.forecasts
            )
            combined.append(
                calibration.combine(ensemble.combiner, replace(members, forecasts=forecasts))
            )
        return ensemble.bagging.merge(np.array(combined))

    def own_bands(self, weights: Array, shares: Array) -> tuple[Array, Array] | None:
        """Return the quantiles of the members that give some, times their [n, members] weights.

        That is [n, shares, 1] the weight that they take, and [n, shares, horizon] their distance from the forecast.
        """
        parts = []
        for weight, result in zip(weights.T, self.by_member.values(), strict=True):
            if result.quantiles:
                own, distances = result.quantiles
                between = np.array(
                    [np.interp(shares, own, one, 0, 0) for one in np.eye(len(own))]
                ).T
                parts.append(
                    (
                        weight[:, None, None] * between.sum(axis=1)[:, None],
                        weight[:, None, None] * (between @ np.nan_to_num(distances)),
                    )
                )
        if not parts:
            return None
        taken, moved = zip(*parts, strict=True)
        return np.sum(taken, axis=0), np.sum(moved, axis=0)

    def failure_counts(self) -> FailureCounts:
        failures = {
            name: result.failures for name, result in self.by_member.items() if result.failures
        }
        return FailureCounts(
            Counter({name: int(rows.sum()) for name, rows in self.tried.items()}),
            Counter({name: len(reasons) for name, reasons in failures.items()}),
            {name: next(iter(reasons.values())) for name, reasons in failures.items()},
        )


def run_members(
    batch: Batch,
    ensemble: Ensemble,
    global_models: GlobalModels,
    task: Task,
    diagnosis: Diagnosis | None = None,
) -> MemberResults:
    """Forecast prepared series that are neither constant nor shorter than three values."""
    clusters = global_models.clusters(ensemble, batch)
    diagnosis = diagnosis or diagnose(global_models.effects, batch, task, ensemble.adjust)
    runner = _MemberRunner(ensemble, global_models, clusters, diagnosis, task)
    low, high = _plausible_range(diagnosis, task)
    tried, held_back, by_member, resampled = {}, {}, {}, {}
    for name, member in ensemble.members.items():
        tried[name] = eligible(member, diagnosis.plain, task)
        result = runner.forecast(name)
        if bagging := member.bagging or ensemble.bagging:
            samples = [
                runner.forecast(name, sample).values
                for sample in bagging.resample(runner.history(name), task)
            ]
            resampled[name] = np.clip([result.values, *samples], low, high)
            result.values = np.where(
                np.isfinite(result.values), bagging.merge(resampled[name]), np.nan
            )
        _mark_unusable(result, tried[name])
        implausible = (result.values > high) | (result.values < low)
        held_back[name] = np.any(implausible & ~diagnosis.ahead.shut, axis=1)
        result.values = np.clip(result.values, low, high)

        by_member[name] = result
    forecasts = np.stack([result.values for result in by_member.values()], axis=1)
    members = member_forecasts_of(
        batch, forecasts, ensemble.combiner.features_of(batch, task), task, diagnosis
    )
    if spreads := [result.spread for result in by_member.values() if result.spread is not None]:
        members.spread[:] = mean_of_finite(np.array(spreads), axis=0)
    if batch.actual.shape[1]:
        for (name, partition), place in compared_partitions(ensemble, global_models).items():
            if ModelKey(name) in global_models.models:
                own = {key: labels for key, labels in clusters.items() if key[2] == partition}
                is_all = len(global_models.partitions_of(ensemble, name)) == 1
                path = (
                    by_member[name].values
                    if is_all
                    else replace(runner, clusters=own).forecast(name).values
                )
                members.localisation[:, *place] = percent_errors(np.clip(path, low, high), members)
                if place[1] == 1:
                    path = replace(runner, clusters={}).forecast(name).values
                    members.localisation[:, place[0], 0] = percent_errors(
                        np.clip(path, low, high), members
                    )
    return MemberResults(members, by_member, tried, held_back, clusters, resampled)


@dataclass(frozen=True)
class _MemberRunner:
    """Forecasts an adjusted batch with one member at a time."""

    ensemble: Ensemble
    global_models: GlobalModels
    clusters: Clusters
    diagnosis: Diagnosis
    task: Task

    def history(self, name: str) -> Batch:
        return (
            self.diagnosis.repaired
            if self.ensemble.members[name].model.reads_events
            else self.diagnosis.plain
        )

    def forecast(self, name: str, history: Batch | None = None) -> Forecasts:
        """Return a member's forecasts, events included. A local model runs only on the series that it is for."""
        member, history = self.ensemble.members[name], history or self.history(name)
        history, steps = (
            (history, None) if member.models_effects else on_local_clock(history, self.task)
        )
        if isinstance(member.model, LocalModel):
            rows = np.flatnonzero(eligible(member, self.diagnosis.plain, self.task))
            result = _forecast_locally(member.model, history, rows, self.task)
        else:
            result = self._forecast_globally(name, history)
        if steps is not None:
            result.values = np.take_along_axis(result.values, steps, axis=1)
        if not member.model.reads_events:
            result.values = self.diagnosis.ahead.restore(result.values)
            result.spread = (
                None if result.spread is None else result.spread * self.diagnosis.ahead.factors
            )
        return result

    def _forecast_globally(self, name: str, history: Batch) -> Forecasts:
        ensemble, models, task = self.ensemble, self.global_models, self.task
        if ModelKey(name) not in models.models:
            unknown = np.full((len(history), task.horizon), np.nan)
            return Forecasts(unknown, left_out=dict.fromkeys(range(len(history)), TOO_SHORT))
        is_effects = isinstance(ensemble.members[name].global_model, Effects)
        overall = (
            self.diagnosis.forecasts if is_effects and history is self.diagnosis.repaired else None
        )
        try:
            with np.errstate(all="ignore"):
                return Forecasts(
                    predict_member(ensemble, name, models, self.clusters, history, task, overall)
                )
        except (Exception, OutOfTime) as error:
            if not isinstance(ensemble.members[name].model, OwnModel):
                raise RunError(
                    f"Member {name!r} could not be applied: {reason_of(error)}."
                ) from error
            reasons = dict.fromkeys(range(len(history)), reason_of(error))
            if len(history) == 1 or isinstance(error, OutOfTime):
                return Forecasts(np.full((len(history), task.horizon), np.nan), reasons)
        # The user's model failed on some series. Halving finds them, and spares the others.
        result = Forecasts(np.empty((len(history), task.horizon)))
        for rows in np.array_split(np.arange(len(history)), 2):
            clusters = {
                key: (own[held] - rows[0], labels[held])
                for key, (own, labels) in self.clusters.items()
                if (held := np.isin(own, rows)).any()
            }
            part = replace(self, clusters=clusters)._forecast_globally(name, history.take(rows))
            result.values[rows] = part.values
            result.failures |= {int(rows[row]): reason for row, reason in part.failures.items()}
        return result


def percent_errors(forecasts: Array, members: MemberForecasts) -> Array:
    """Return [n] the mean absolute error of [n, horizon] forecasts, in percent of each series' size."""
    forecasts = np.maximum(forecasts, members.lowest[:, None]) * ~members.closed
    return 100 * mean_of_finite(np.abs(forecasts - members.actual) / members.scale(), axis=1)


def member_forecasts_of(
    batch: Batch,
    forecasts: Array,
    features: Array,
    task: Task,
    diagnosis: Diagnosis | None = None,
) -> MemberForecasts:
    """Describe the series behind [n, members, horizon] forecasts, for combiners and intervals.

    Size and noise are measured on the adjusted series, so that events do not count as noise.
    """
    lowest = np.where(batch.reduce(np.minimum) >= 0, 0.0, -np.inf)
    whole, naive = batch.is_whole, repeat_season(batch, task.season_length, task.horizon)
    diagnosis = diagnosis or Diagnosis.none(batch, task)
    batch = diagnosis.plain.bare
    shortest = max(3 * task.season_length, 2 * task.horizon)
    recent = batch.tail(max(shortest, _RECENT_PERIODS))
    longer = batch.tail(max(shortest, _LONGER_PERIODS))
    size = recent.mean(np.abs(recent.values))
    size = size + _LONG_RUN_SIZE_WEIGHT * batch.mean(np.abs(batch.values))
    noise = (1 - _LONG_RUN_NOISE_WEIGHT) * _noise(recent, task)
    noise = noise + _LONG_RUN_NOISE_WEIGHT * _noise(batch.tail(1000), task)
    unknown = np.full((len(batch), task.horizon), np.nan)
    held_out = batch.actual
    if held_out.shape[1]:
        held_out = (
            np.where(diagnosis.ahead.shut, np.nan, held_out - diagnosis.ahead.offsets)
            / diagnosis.ahead.factors
        )

    return MemberForecasts(
        forecasts=np.maximum(forecasts, lowest[:, None, None]) * ~diagnosis.ahead.shut[:, None],
        actual=batch.actual if batch.actual.shape[1] else unknown,
        hashes=batch.hashes,
        intermittent=is_intermittent(batch),
        whole=whole,
        size=np.where(size > 0, size, np.finfo(float).tiny),
        noise=noise,
        lowest=lowest,
        features=features,
        deviation=(_deviation(recent) + _deviation(longer)) / 2,
        density=longer.mean(longer.values != 0),
        levels=task.levels_of(batch),
        origins=batch.ends,
        closed=diagnosis.ahead.shut,
        spread=unknown.copy(),
        localisation=np.full((*forecasts.shape[:2], 1 + COMPARED_PARTITIONS), np.nan, np.float32),
        lengths=batch.lengths,
        events=diagnosis.ahead.events,
        track=track_record(on_local_clock(batch, task)[0], task, held_out),
        doubt=diagnosis.ahead.doubt,
        naive=naive,
        windows=np.zeros(len(batch), int),
    )


def _deviation(batch: Batch) -> Array:
    """Return [n] standard deviations. Values are scaled first, so that huge ones do not overflow."""
    size = batch.mean(np.abs(batch.values)) + np.finfo(float).tiny
    scaled = batch.values / size[batch.owners]
    return np.sqrt(batch.mean((scaled - batch.mean(scaled)[batch.owners]) ** 2)) * size


def _noise(batch: Batch, task: Task) -> Array:
    """Return [n] the mean absolute error of the naive or seasonal naive forecast, whichever is lower."""
    positions = batch.positions
    noise = np.full(len(batch), np.inf)
    for lag in {1, task.season_length}:
        earlier = values_at(batch, batch.values, batch.owners, positions[:, None] - lag)[:, 0]
        total = batch.reduce(np.add, np.nan_to_num(np.abs(batch.values - earlier)))
        enough = batch.lengths >= 2 * lag
        noise[enough] = np.minimum(noise, total / np.maximum(batch.lengths - lag, 1))[enough]
    return np.where(np.isfinite(noise), noise, 0.0)


def _plausible_range(diagnosis: Diagnosis, task: Task) -> tuple[Array, Array]:
    """Return [n, 1] the lowest and the highest plausible forecast.

    Each side of the history's range is widened by the range, and by twice what a straight line
    through that range would rise over the horizon.
    """
    batch = diagnosis.repaired
    lowest, highest = batch.reduce(np.minimum), batch.reduce(np.maximum)
    if young := diagnosis.young:  # They have yet to see the season's peak and trough.
        factors, plain = diagnosis.ahead.factors[young], diagnosis.plain
        lowest[young] = np.minimum(
            lowest[young], plain.reduce(np.minimum)[young] * factors.min(axis=1)
        )
        highest[young] = np.maximum(
            highest[young], plain.reduce(np.maximum)[young] * factors.max(axis=1)
        )
    margin = (highest - lowest) * (1 + 2 * task.horizon / batch.lengths)
    if batch.known.shape[1]:
        margin *= _COVARIATE_MARGIN_FACTOR
    return (lowest - margin)[:, None], (highest + margin)[:, None]


def _forecast_locally(model: LocalModel, batch: Batch, rows: Array, task: Task) -> Forecasts:
    result = Forecasts(np.full((len(batch), task.horizon), np.nan))
    if len(rows):
        part = model.forecast(batch.take(rows).tail(model.history(task)), task)
        result.values[rows] = part.values
        if part.spread is not None:
            result.spread = np.full(result.values.shape, np.nan)
            result.spread[rows] = part.spread
        if part.quantiles:
            result.quantiles = (
                part.quantiles[0],
                np.zeros((len(batch), *part.quantiles[1].shape[1:])),
            )
            result.quantiles[1][rows] = part.quantiles[1]
        result.failures = {int(rows[row]): reason for row, reason in part.failures.items()}
        result.left_out = {int(rows[row]): reason for row, reason in part.left_out.items()}
    return result


def _mark_unusable(result: Forecasts, tried: Array) -> None:
    """Record forecasts that are not finite as failures, and blank them and those not `tried`."""
    result.left_out = {row: reason for row, reason in result.left_out.items() if tried[row]}
    unusable = ~np.isfinite(result.values).all(axis=1)
    for row in np.flatnonzero(unusable & tried).tolist():
        if row not in result.left_out:
            result.failures.setdefault(row, "a forecast that is not finite")
    result.values[unusable | ~tried] = np.nan
