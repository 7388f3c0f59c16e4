"""Cluster a panel and train every global model, each on a bounded sample of its series."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.panel import MemoryPanel, Panel, PanelSize, in_sample
from flockcast.core.parameters import Parameters
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import (
    EVERY_CLUSTER,
    FittedModel,
    GlobalModels,
    ModelKey,
    cluster_keys,
    eligible,
    grouping_owner,
    with_cluster_input,
)
from flockcast.errors import RunError
from flockcast.history.cleaning import is_modelled, on_local_clock, prepare
from flockcast.history.counters import as_increments
from flockcast.history.diagnosis import diagnose
from flockcast.history.effects.prior import MOST_SERIES, MOST_VALUES
from flockcast.history.learning import learn_adjusted
from flockcast.models.base import GlobalModel, LocalModel, TooShort, reason_of
from flockcast.models.global_.effects import Effects
from flockcast.task import Task

# Clusters are drawn from a sample of this many times `training_series`.
_SAMPLE_FACTOR = 8
_ADJUSTED_SAMPLE_FACTOR = 2  # Adjusting more series would cost more than their clusters gain.
# Models are trained from nothing again when more than this share of the history is new to them.
_MOST_NOVELTY = 1 / 3
_FEWEST_VALUES_TO_UPDATE = 10_000  # Training on fewer takes seconds, and each new value counts.
VALUES_PER_SERIES = 500  # A sample of long series holds fewer of them, which bounds its memory.
_FEWEST_GROUP_SERIES = 5  # A smaller domain group uses the model for all series.


class Clustering(NamedTuple):
    member: str
    group: str


TrainingKey = ModelKey | Clustering
_Jobs = Callable[[Batch], Iterator[tuple[TrainingKey, Array]]]
"""Yields each model or clustering to fit, with the rows of the batch that it learns from."""


def training_sample(panel: Panel, ensemble: Ensemble, task: Task) -> Panel:
    """Return the prepared sample that the final models are trained on."""
    factor = _ADJUSTED_SAMPLE_FACTOR if ensemble.adjust.any else _SAMPLE_FACTOR
    series, values = (
        factor * ensemble.training_series,
        factor * ensemble.training_series * VALUES_PER_SERIES,
    )
    if _is_one_task_each(ensemble, panel.size):
        # Long series have yet to be cut, so up to twice the values may fit.
        read = panel.size.series * max(one.model.history(task) for one in ensemble.members.values())
        series, uncut = ensemble.training_series, min(max(panel.size.values / max(read, 1), 1), 2)
        values = int(uncut * series * VALUES_PER_SERIES)
    return panel.derive(
        "training",
        partial(for_training, ensemble=ensemble, task=task),
        panel.size.share(series, values),
    )


def _is_one_task_each(ensemble: Ensemble, size: PanelSize) -> bool:
    """Whether every member learns from the same series, and its clusters' models are quickly made."""
    return not size.has_groups and all(
        member.series == "all" and (not member.grouping or member.global_model.refines_quickly)
        for member in ensemble.members.values()
        if isinstance(member.model, GlobalModel)
    )


def for_training(batch: Batch, ensemble: Ensemble, task: Task) -> Batch:
    """Return the prepared series that members run on, cut to the longest history that any reads."""
    batch = prepare(batch, task)
    if ensemble.adjust.counters:
        batch = as_increments(batch, task)[0]
    history = max(member.model.history(task) for member in ensemble.members.values())
    return batch.take(is_modelled(batch)).tail(history)


def _for_global_models(batch: Batch, ensemble: Ensemble, task: Task) -> Batch:
    """Cut off what only a model that reads the events itself would read."""
    models = [member.model for member in ensemble.members.values()]
    return batch.tail(
        max(
            (
                model.history(task)
                for model in models
                if not (model.reads_events and isinstance(model, LocalModel))
            ),
            default=1000,
        )
    )


def fit_effects(
    sample: Panel, ensemble: Ensemble, task: Task, earlier: Parameters | None = None
) -> Parameters:
    share = sample.share * sample.size.share(MOST_SERIES, 2 * MOST_VALUES)
    # Effects that only explain always model closures, so that these are not listed as anomalies.
    adjust = ensemble.adjust
    if not ensemble.uses_effects:
        adjust = adjust.model_copy(update={"closures": True})
    results = sample.gather(
        ["effects"],
        lambda batch: {"effects": batch.take(in_sample(batch.hashes, share))},
        lambda _, batch: learn_adjusted(
            _for_global_models(batch, ensemble, task), task, adjust, earlier
        ),
        is_small=True,
    )
    return results.get("effects", {})


def fit_global_models(
    sample: Panel, ensemble: Ensemble, task: Task, earlier: GlobalModels | None = None
) -> GlobalModels:
    """Fit the clusterings and the overall models, then the models of the clusters.

    Models that support it are updated from the `earlier` ones, unless those are too old.
    """
    mean_length = sample.size.values / max(sample.size.series, 1)
    is_small = sample.size.values < _FEWEST_VALUES_TO_UPDATE
    if earlier is None or is_small or earlier.age > _MOST_NOVELTY * mean_length:
        earlier = GlobalModels()
    effects = fit_effects(sample, ensemble, task, earlier.effects) if ensemble.uses_effects else {}
    trainer = _Trainer(ensemble, task, GlobalModels(effects=effects, age=earlier.age), earlier)
    adjusts = bool(effects and ensemble.adjust.any and trainer.learns_from_series)
    if _is_one_task_each(ensemble, sample.size):
        trainer.run_by_member(sample, adjusts)
        return trainer.global_models
    if adjusts:
        sample = sample.derive("adjusted", trainer.without_events)
    trainer.run_all(sample)
    return trainer.global_models


def fit_members(
    names: list[str], sample: Panel, ensemble: Ensemble, task: Task, known: GlobalModels
) -> GlobalModels:
    """Add the models of some members to the `known` ones, on their effects and clusters."""
    trainer = _Trainer(ensemble, task, replace(known, models=dict(known.models)), GlobalModels())
    if known.effects and ensemble.adjust.any:
        sample = sample.derive("adjusted", trainer.without_events)
    for name in names:
        replace(trainer, only=name).run_all(sample)
    return trainer.global_models


@dataclass(frozen=True)
class _Trainer:
    ensemble: Ensemble
    task: Task
    global_models: GlobalModels
    earlier: GlobalModels
    only: str | None = None

    @property
    def names(self) -> list[str]:
        members = self.ensemble.members
        return (
            [self.only]
            if self.only
            else [name for name in members if isinstance(members[name].model, GlobalModel)]
        )

    @property
    def learns_from_series(self) -> bool:
        """Whether any member is left to train. The overall effects model has been learned already."""
        members = [self.ensemble.members[name] for name in self.names]
        return any(member.grouping or not member.models_effects for member in members)

    def without_events(self, batch: Batch) -> Batch:
        batch = _for_global_models(batch, self.ensemble, self.task)
        diagnosis = diagnose(self.global_models.effects, batch, self.task, self.ensemble.adjust)
        repaired = np.column_stack([diagnosis.repaired.values, diagnosis.repaired.observed])
        return replace(diagnosis.plain, with_events=repaired)

    def overall_jobs(self, batch: Batch) -> Iterator[tuple[TrainingKey, Array]]:
        for name in self.names:
            member = self.ensemble.members[name]
            used = eligible(member, batch, self.task)
            yield ModelKey(name), np.flatnonzero(used)
            for group in np.unique(batch.groups):
                if group:
                    yield ModelKey(name, group), np.flatnonzero(used & (batch.groups == group))
                # A member alone in its task repeats the clustering that it shares, with the same result.
                owner = grouping_owner(self.ensemble, name)
                is_open = (owner, group) not in self.global_models.partitions
                if member.grouping and is_open and (owner == name or self.only):
                    yield Clustering(owner, group), np.flatnonzero(batch.groups == group)

    def cluster_jobs(self, batch: Batch) -> Iterator[tuple[TrainingKey, Array]]:
        clusters = self.global_models.clusters(self.ensemble, batch)
        for name in filter(self._clusters_may_pay, self.names):
            used = eligible(self.ensemble.members[name], batch, self.task)
            for key, rows in cluster_keys(self.ensemble, name, clusters):
                yield key, rows[used[rows]]

    def run_by_member(self, sample: Panel, adjusts: bool) -> None:
        """Train each member in one task, clusters and all. That spares the cluster a chain of short stages."""
        names = sorted(
            self.names, key=lambda name: -self.ensemble.members[name].global_model.effort
        )

        share = sample.share

        def alone(name: str, batch: Batch) -> GlobalModels:
            trainer = replace(
                self, global_models=GlobalModels(effects=self.global_models.effects), only=name
            )
            trainer.run_all(MemoryPanel(batch, share))
            return replace(trainer.global_models, effects={})

        def route(batch: Batch) -> dict[str, Batch]:
            batch = self.without_events(batch) if adjusts else batch
            plain = replace(batch, with_events=batch.bare.with_events)
            members = self.ensemble.members
            return {name: batch if members[name].models_effects else plain for name in names}

        trained = sample.gather(names, route, alone)
        for name in filter(trained.__contains__, self.names):
            self.global_models.models |= trained[name].models
            self.global_models.partitions |= trained[name].partitions

    def run_all(self, sample: Panel) -> None:
        if self.names:
            self.run(sample, self.overall_jobs)
        if any(self.global_models.partitions.values()):
            self.run(sample, self.cluster_jobs)

    def run(self, sample: Panel, jobs: _Jobs) -> None:
        """Train each job on a bounded sample of its series, the costliest first, and keep the results."""
        shares = self._sample_shares(sample, jobs)

        def route(batch: Batch) -> dict[TrainingKey, Batch]:
            return {
                job: batch.take(rows[in_sample(batch.hashes[rows], shares[job])])
                for job, rows in jobs(batch)
                if job in shares
            }

        members = self.ensemble.members
        order = sorted(shares, key=lambda job: -members[job.member].global_model.effort)
        results = sample.gather(order, route, self._train)
        for job in filter(results.__contains__, shares):
            self._keep(job, results[job])

    def _sample_shares(self, sample: Panel, jobs: _Jobs) -> dict[TrainingKey, float]:
        """Return the share of the panel that each job trains on. Jobs with too few series get none."""

        def count(batch: Batch) -> list[tuple[TrainingKey, int, int]]:
            return [(job, len(rows), int(batch.lengths[rows].sum())) for job, rows in jobs(batch)]

        series: Counter[TrainingKey] = Counter()
        values: Counter[TrainingKey] = Counter()
        for counted in sample.collect(count):
            for job, job_series, job_values in counted:
                series[job] += job_series
                values[job] += job_values
        limit = self.ensemble.training_series
        return {
            job: sample.share
            * PanelSize(series[job], values[job]).share(limit, limit * VALUES_PER_SERIES)
            for job in sorted(series, key=lambda job: (len(job), job))
            if series[job] >= self._fewest_series(job)
        }

    def _clusters_may_pay(self, name: str) -> bool:
        """Whether to train a member's cluster models.

        A cluster keeps effects of its own only if they beat the overall ones. If no cluster did so
        in the earlier training, none is tried again.
        """
        if not self.ensemble.members[name].models_effects or not self.earlier.partitions:
            return True
        return any(key.member == name and key.partition for key in self.earlier.models)

    def _fewest_series(self, job: TrainingKey) -> int:
        grouping = self.ensemble.members[job.member].grouping
        if isinstance(job, ModelKey) and job.partition and grouping:
            return grouping.min_series
        return _FEWEST_GROUP_SERIES if job.group else 1

    def _train(self, job: TrainingKey, batch: Batch) -> Any:
        """Return the partitions or the model, None if there is no model, or the reason for a failure."""
        member = self.ensemble.members[job.member]
        # Named members keep their seeds when others are added or removed.
        seed = int.from_bytes(
            blake2b(repr((self.task.seed, *job)).encode(), digest_size=3).digest()
        )
        try:
            if isinstance(job, Clustering):
                assert member.grouping
                return member.grouping.fit(batch, seed)
            return self._fit_model(job, batch, seed)
        except TooShort:
            return None
        except ImportError as error:
            return f"it needs the package {error.name}. Install that, or use --preset fast"
        except Exception as error:
            return reason_of(error)

    def _fit_model(self, key: ModelKey, batch: Batch, seed: int) -> FittedModel | None:
        member = self.ensemble.members[key.member]
        if isinstance(member.global_model, Effects) and key == ModelKey(key.member):
            return FittedModel(min(len(batch), MOST_SERIES), self.global_models.effects)
        parent = None if key.cluster == EVERY_CLUSTER else self.global_models.nearest(key.parent)
        batch = batch.tail(member.model.history(self.task))
        if member.models_effects and batch.with_events.size:
            values, observed = batch.with_events.T.copy()
            batch = replace(batch, values=values, observed=observed > 0)
        if not member.models_effects:
            batch = on_local_clock(batch, self.task)[0]
        batch, task = with_cluster_input(self.ensemble, self.global_models, key, batch, self.task)
        if parent is None and not key.partition and key in self.earlier.models:
            earlier = self.earlier.models[key].parameters
            return FittedModel(len(batch), member.global_model.update(earlier, batch, task, seed))
        parameters = member.global_model.fit(
            batch, task, seed, parent.parameters if parent else None
        )
        if parent and parameters is parent.parameters:
            return None  # The fit did not improve on the parent, so its series use the parent.
        return FittedModel(len(batch), parameters)

    def _keep(self, job: TrainingKey, result: Any) -> None:
        if isinstance(result, str):
            raise RunError(f"Member {job.member!r} could not be trained: {result}.")
        if isinstance(job, Clustering):
            self.global_models.partitions[job] = result or {}
        elif result is not None:
            self.global_models.models[job] = result
