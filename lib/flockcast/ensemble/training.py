"""Cluster a panel and train every global model, each on a bounded sample of its series."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.panel import Panel, PanelSize, in_sample
from flockcast.core.parameters import Parameters
from flockcast.effects.adjustment import adjusted, learn_adjusted
from flockcast.effects.prior import MOST_SERIES, MOST_VALUES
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
from flockcast.models.base import GlobalModel, TooShort, reason_of
from flockcast.models.global_.effects import Effects
from flockcast.preparation.series import is_modelled, prepare
from flockcast.task import Task

# Clusters are drawn from a sample of this many times `training_series`.
_SAMPLE_FACTOR = 8
_VALUES_PER_SERIES = 500
_MIN_GROUP_SERIES = 5


class Clustering(NamedTuple):
    member: str
    group: str


TrainingKey = ModelKey | Clustering


def training_sample(panel: Panel, ensemble: Ensemble, task: Task) -> Panel:
    """Return the prepared sample that the final models are trained on."""
    series = _SAMPLE_FACTOR * ensemble.training_series
    share = panel.size.share(series, series * _VALUES_PER_SERIES)
    return panel.derive("training", partial(for_training, ensemble=ensemble, task=task), share)


def for_training(batch: Batch, ensemble: Ensemble, task: Task) -> Batch:
    batch = prepare(batch, task)
    history = max(member.model.history(task) for member in ensemble.members.values())
    return batch.take(is_modelled(batch)).tail(history)


def fit_effects(sample: Panel, ensemble: Ensemble, task: Task) -> Parameters:
    share = sample.share * sample.size.share(MOST_SERIES, MOST_VALUES)
    # Where no forecast depends on the effects, they only explain, and a closure is no anomaly.
    closures = ensemble.adjust.closures or not ensemble.uses_effects
    found = sample.gather(
        ["effects"],
        lambda batch: {"effects": batch.take(in_sample(batch.hashes, share))},
        lambda _, batch: learn_adjusted(batch, task, ensemble.adjust, closures),
    )
    return found.get("effects", {})


def fit_global_models(sample: Panel, ensemble: Ensemble, task: Task) -> GlobalModels:
    """Fit the clusterings and the overall models, then the models of the clusters."""
    effects = fit_effects(sample, ensemble, task) if ensemble.uses_effects else {}
    trainer = _Trainer(ensemble, task, GlobalModels(effects=effects))
    if trainer.names:
        trainer.run(sample, trainer.overall_jobs)
    if any(trainer.global_models.partitions.values()):
        trainer.run(sample, trainer.cluster_jobs)
    return trainer.global_models


@dataclass(frozen=True)
class _Trainer:
    ensemble: Ensemble
    task: Task
    global_models: GlobalModels

    @property
    def names(self) -> list[str]:
        members = self.ensemble.members
        return [name for name in members if isinstance(members[name].model, GlobalModel)]

    def overall_jobs(self, batch: Batch) -> Iterator[tuple[TrainingKey, Array]]:
        for name in self.names:
            member = self.ensemble.members[name]
            used = eligible(member, batch, self.task)
            yield ModelKey(name), np.flatnonzero(used)
            for group in np.unique(batch.groups):
                if group:
                    yield ModelKey(name, group), np.flatnonzero(used & (batch.groups == group))
                if member.grouping and grouping_owner(self.ensemble, name) == name:
                    yield Clustering(name, group), np.flatnonzero(batch.groups == group)

    def cluster_jobs(self, batch: Batch) -> Iterator[tuple[TrainingKey, Array]]:
        clusters = self.global_models.clusters(self.ensemble, batch)
        for name in self.names:
            used = eligible(self.ensemble.members[name], batch, self.task)
            for slot, rows in cluster_keys(self.ensemble, name, clusters):
                yield slot, rows[used[rows]]

    def run(
        self, sample: Panel, jobs: Callable[[Batch], Iterator[tuple[TrainingKey, Array]]]
    ) -> None:
        def count(batch: Batch) -> list[tuple[TrainingKey, int, int]]:
            return [(job, len(rows), int(batch.lengths[rows].sum())) for job, rows in jobs(batch)]

        series: Counter[TrainingKey] = Counter()
        values: Counter[TrainingKey] = Counter()
        for counted in sample.collect(count):
            for job, job_series, job_values in counted:
                series[job] += job_series
                values[job] += job_values
        limit, reach = self.ensemble.training_series, sample.share
        shares = {
            job: reach
            * PanelSize(series[job], values[job]).share(limit, limit * _VALUES_PER_SERIES)
            for job in sorted(series, key=lambda job: (len(job), job))
            if series[job] >= self._fewest(job)
        }

        def route(batch: Batch) -> dict[TrainingKey, Batch]:
            sent = {
                job: rows[in_sample(batch.hashes[rows], shares[job])]
                for job, rows in jobs(batch)
                if job in shares
            }
            used = np.unique(np.concatenate([np.empty(0, int), *sent.values()]))
            given = batch.take(used)
            views = adjusted(self.global_models.effects, given, self.task, self.ensemble.adjust)

            def view(job: TrainingKey) -> Batch:
                if isinstance(job, Clustering):
                    return given
                return views.repaired if members[job.member].models_effects else views.plain

            return {job: view(job).take(np.searchsorted(used, rows)) for job, rows in sent.items()}

        members = self.ensemble.members
        order = sorted(shares, key=lambda job: -members[job.member].global_model.effort)
        results = sample.gather(order, route, self._work)
        for job in filter(results.__contains__, shares):
            self._keep(job, results[job])

    def _fewest(self, job: TrainingKey) -> int:
        grouping = self.ensemble.members[job.member].grouping
        if isinstance(job, ModelKey) and job.partition and grouping:
            return grouping.min_series
        return _MIN_GROUP_SERIES if job.group else 1

    def _work(self, job: TrainingKey, batch: Batch) -> Any:
        member = self.ensemble.members[job.member]
        # Named members keep their seeds when others are added or removed.
        seed = int.from_bytes(
            blake2b(repr((self.task.seed, *job)).encode(), digest_size=3).digest()
        )
        try:
            if isinstance(job, Clustering):
                assert member.grouping
                return member.grouping.fit(batch, seed)
            if isinstance(member.global_model, Effects) and job == ModelKey(job.member):
                return FittedModel(min(len(batch), MOST_SERIES), self.global_models.effects)
            parent = (
                None if job.cluster == EVERY_CLUSTER else self.global_models.nearest(job.parent)
            )
            batch = batch.tail(member.model.history(self.task))
            view = with_cluster_input(self.ensemble, self.global_models, job, batch, self.task)
            parameters = member.global_model.fit(*view, seed, parent.parameters if parent else None)
            # A model that found nothing to improve on leaves its series to the wider one.
            return (
                None
                if parent and parameters is parent.parameters
                else FittedModel(len(batch), parameters)
            )
        except TooShort:
            return None
        except ImportError as error:
            return f"it needs the package {error.name}. Install that, or use --preset fast"
        except Exception as error:
            return reason_of(error)

    def _keep(self, job: TrainingKey, result: Any) -> None:
        if isinstance(result, str):
            raise RunError(f"Member {job.member!r} could not be trained: {result}.")
        if isinstance(job, Clustering):
            self.global_models.partitions[job] = result or {}
        elif result is not None:
            self.global_models.models[job] = result
