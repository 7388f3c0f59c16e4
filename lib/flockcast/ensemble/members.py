"""Run every member on a batch. Failures come back as data."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.effects.decomposition import forecast_effects
from flockcast.ensemble.adjustment import Adjustment, adjusted
from flockcast.ensemble.calibration import Calibration
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import (
    Clusters,
    GlobalModels,
    ModelKey,
    eligible,
    predict_member,
)
from flockcast.ensemble.localisation import own_and_overall
from flockcast.errors import RunError
from flockcast.models.base import TOO_SHORT, Forecasts, LocalModel, reason_of
from flockcast.models.global_.effects import Effects
from flockcast.models.inputs.lags import values_at
from flockcast.preparation.families import with_borrowed_history
from flockcast.preparation.series import is_intermittent
from flockcast.task import Task
from flockcast.uncertainty.track_record import track_record

# Fewer failures than this say nothing about the member, even if they are most of the series.
_FEWEST_FAILURES = 3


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
    held_back: dict[str, Array]
    """By member, [n] true where its forecast ran away and was cut to the plausible range."""
    clusters: Clusters
    resampled: dict[str, Array]
    """By bagged member, [samples, n, horizon] its forecasts of each resampled series."""

    def combine(self, ensemble: Ensemble, learned: Calibration, rows: Array) -> Array:
        """Combine the members. A bagged ensemble does so for each sample, and then averages."""
        members = self.members.take(rows)
        if not ensemble.bagging:
            return learned.combine(ensemble.combiner, members)
        combined = []
        for sample in np.stack(list(self.resampled.values()), axis=2):
            usable = np.isfinite(sample[rows] + members.forecasts).all(axis=2, keepdims=True)
            forecasts = np.where(
                usable, np.maximum(sample[rows], members.lowest[:, None, None]), members.forecasts
            )
            combined.append(
                learned.combine(ensemble.combiner, replace(members, forecasts=forecasts))
            )
        return ensemble.bagging.merge(np.array(combined))

    def failure_counts(self) -> FailureCounts:
        failures = {name: one.failures for name, one in self.by_member.items() if one.failures}
        return FailureCounts(
            Counter({name: int(rows.sum()) for name, rows in self.tried.items()}),
            Counter({name: len(found) for name, found in failures.items()}),
            {name: next(iter(found.values())) for name, found in failures.items()},
        )


def run_members(
    batch: Batch,
    ensemble: Ensemble,
    global_models: GlobalModels,
    task: Task,
    adjustment: Adjustment | None = None,
) -> MemberResults:
    """Forecast prepared series that are neither constant nor shorter than three values."""
    clusters = global_models.clusters(ensemble, batch)
    adjustment = adjustment or adjusted(global_models.effects, batch, task, ensemble.adjust)
    repaired, plain = adjustment.repaired, adjustment.plain
    if adjustment.borrowed:
        repaired, plain = (
            with_borrowed_history(one, adjustment.borrowed) for one in (repaired, plain)
        )
    low, high = _plausible_range(repaired, task)
    tried: dict[str, Array] = {}
    held_back: dict[str, Array] = {}
    by_member, resampled = {}, {}

    overall = adjustment.forecasts
    if overall is not None and (young := list(adjustment.borrowed)):
        overall = overall.copy()
        overall[young] = forecast_effects(
            global_models.effects, repaired.take(np.array(young)), task
        )

    def run(name: str, view: Batch) -> Forecasts:
        model = ensemble.members[name].model
        if isinstance(model, LocalModel):
            result = _local(model, view, np.flatnonzero(tried[name]), task)
        else:
            is_effects = isinstance(ensemble.members[name].global_model, Effects)
            known = overall if view is repaired and is_effects else None
            result = _global(name, ensemble, global_models, clusters, view, task, known)
        if not ensemble.members[name].models_effects:
            result.values = adjustment.restore(result.values)
        return result

    for name, member in ensemble.members.items():
        tried[name] = eligible(member, adjustment.plain, task)
        series = repaired if member.models_effects else plain
        result = run(name, series)
        if bagging := member.bagging or ensemble.bagging:
            others = [run(name, view).values for view in bagging.resample(series, task)]
            resampled[name] = np.clip([result.values, *others], low, high)
            result.values = np.where(
                np.isfinite(result.values), bagging.merge(resampled[name]), np.nan
            )
        _mark_unusable(result, tried[name])
        held_back[name] = (
            np.count_nonzero(
                ((result.values > high) | (result.values < low)) & ~adjustment.closed, axis=1
            )
            > 0
        )
        result.values = np.clip(result.values, low, high)
        by_member[name] = result
    forecasts = np.stack([result.values for result in by_member.values()], axis=1)
    members = member_forecasts_of(
        batch, forecasts, ensemble.combiner.features_of(batch, task), task, adjustment
    )
    if spreads := [one.spread for one in by_member.values() if one.spread is not None]:
        members.spread[:] = mean_of_finite(np.array(spreads), axis=0) * adjustment.factors
    if batch.actual.shape[1]:
        for at, path in enumerate(
            own_and_overall(ensemble, global_models, clusters, adjustment, task)
        ):
            misses = np.abs(
                np.maximum(np.clip(path, low, high), members.lowest[:, None]) * ~members.closed
                - members.actual
            )
            members.localisation[:, at] = 100 * mean_of_finite(misses / members.scale(), axis=1)
    return MemberResults(members, by_member, tried, held_back, clusters, resampled)


def member_forecasts_of(
    batch: Batch,
    forecasts: Array,
    features: Array,
    task: Task,
    adjustment: Adjustment | None = None,
) -> MemberForecasts:
    """Sizes and noise are those of the adjusted series: events are no noise."""
    lowest = np.where(batch.reduce(np.minimum) >= 0, 0.0, -np.inf)
    whole = batch.reduce(np.add, batch.observed & (batch.values % 1 != 0)) == 0
    adjustment = adjustment or Adjustment.none(batch, task)
    batch = adjustment.plain.bare
    recent = batch.tail(max(3 * task.season_length, 2 * task.horizon, 24))
    size = recent.mean(np.abs(recent.values)) + 0.05 * batch.mean(np.abs(batch.values))
    longer = batch.tail(max(3 * task.season_length, 2 * task.horizon, 120))
    unknown = np.full((len(batch), task.horizon), np.nan)
    held_out = batch.actual
    if held_out.shape[1]:
        held_out = (
            np.where(adjustment.closed, np.nan, held_out - adjustment.offsets) / adjustment.factors
        )
    record = track_record(batch, task, held_out)
    return MemberForecasts(
        forecasts=np.maximum(forecasts, lowest[:, None, None]) * ~adjustment.closed[:, None],
        actual=batch.actual if batch.actual.shape[1] else unknown,
        hashes=batch.hashes,
        intermittent=is_intermittent(batch),
        whole=whole,
        size=np.where(size > 0, size, np.finfo(float).tiny),
        noise=0.9 * _noise(recent, task) + 0.1 * _noise(batch.tail(1000), task),
        lowest=lowest,
        features=features,
        deviation=(_deviation(recent) + _deviation(longer)) / 2,
        density=longer.mean(longer.values != 0),
        levels=task.levels_of(batch),
        origins=batch.ends,
        closed=adjustment.closed,
        spread=unknown.copy(),
        localisation=np.full((len(batch), 2), np.nan),
        lengths=batch.lengths,
        events=adjustment.events,
        track_errors=record.errors,
        recent_errors=record.recent,
        by_place=record.by_place,
        replays=record.replays,
        chances=adjustment.doubt.chances,
        other_factors=adjustment.doubt.factors,
        other_offsets=adjustment.doubt.offsets,
        windows=np.zeros(len(batch), int),
    )


def _deviation(batch: Batch) -> Array:
    # In units of the series' size, so that huge values do not overflow.
    size = batch.mean(np.abs(batch.values)) + np.finfo(float).tiny
    scaled = batch.values / size[batch.owners]
    return np.sqrt(batch.mean((scaled - batch.mean(scaled)[batch.owners]) ** 2)) * size


def _noise(batch: Batch, task: Task) -> Array:
    """The mean absolute error of the naive or the seasonal naive forecast, whichever is lower."""
    positions = np.arange(len(batch.values)) - batch.offsets[batch.owners]
    noise = np.full(len(batch), np.inf)
    for lag in {1, task.season_length}:
        earlier = values_at(batch, batch.values, batch.owners, positions[:, None] - lag)[:, 0]
        total = batch.reduce(np.add, np.nan_to_num(np.abs(batch.values - earlier)))
        enough = batch.lengths >= 2 * lag
        noise[enough] = np.minimum(noise, total / np.maximum(batch.lengths - lag, 1))[enough]
    return np.where(np.isfinite(noise), noise, 0.0)


def _plausible_range(batch: Batch, task: Task) -> tuple[Array, Array]:
    """The history's range, widened by itself and by twice a straight line's further rise."""
    lowest, highest = batch.reduce(np.minimum), batch.reduce(np.maximum)
    margin = (highest - lowest) * (1 + 2 * task.horizon / batch.lengths)
    if batch.known.shape[1]:  # A first promotion may well exceed everything before it.
        margin *= 10
    return (lowest - margin)[:, None], (highest + margin)[:, None]


def _local(model: LocalModel, batch: Batch, rows: Array, task: Task) -> Forecasts:
    result = Forecasts(np.full((len(batch), task.horizon), np.nan))
    if len(rows):
        part = model.forecast(batch.take(rows).tail(model.history(task)), task)
        result.values[rows] = part.values
        if part.spread is not None:
            result.spread = np.full(result.values.shape, np.nan)
            result.spread[rows] = part.spread
        result.failures = {int(rows[row]): reason for row, reason in part.failures.items()}
        result.left_out = {int(rows[row]): reason for row, reason in part.left_out.items()}
    return result


def _global(
    name: str,
    ensemble: Ensemble,
    global_models: GlobalModels,
    clusters: Clusters,
    batch: Batch,
    task: Task,
    overall: Array | None,
) -> Forecasts:
    nothing = np.full((len(batch), task.horizon), np.nan)
    if ModelKey(name) not in global_models.models:
        return Forecasts(nothing, left_out=dict.fromkeys(range(len(batch)), TOO_SHORT))
    try:
        with np.errstate(all="ignore"):
            return Forecasts(
                predict_member(ensemble, name, global_models, clusters, batch, task, overall)
            )
    except Exception as error:
        raise RunError(f"Member {name!r} could not be applied: {reason_of(error)}.") from error


def _mark_unusable(result: Forecasts, tried: Array) -> None:
    result.left_out = {row: reason for row, reason in result.left_out.items() if tried[row]}
    unusable = ~np.isfinite(result.values).all(axis=1)
    for row in np.flatnonzero(unusable & tried).tolist():
        if row not in result.left_out:
            result.failures.setdefault(row, "a forecast that is not finite")
    result.values[unusable | ~tried] = np.nan
