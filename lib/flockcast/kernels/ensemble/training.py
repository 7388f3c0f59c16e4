"""Cluster a panel and train every global model, each on a bounded sample of its series."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from flockcast.errors import RunError
from flockcast.kernels.arrays import Array
from flockcast.kernels.batch import Batch
from flockcast.kernels.ensemble.member import Ensemble
from flockcast.kernels.ensemble.panel import Panel, Size, in_sample
from flockcast.kernels.ensemble.trained import (
    EVERY_CLUSTER,
    Slot,
    Trained,
    TrainedModel,
    cluster_slots,
    eligible,
    grouping_owner,
    with_cluster_input,
)
from flockcast.kernels.models.base import GlobalModel, TooShort, reason_of
from flockcast.kernels.series.preparation import is_modelled, prepare
from flockcast.kernels.task import Task

# Clusters are sampled from a pool of this many times `training_series`.
_POOL_FACTOR = 8
_VALUES_PER_SERIES = 500
_MIN_GROUP_SERIES = 5


class Clustering(NamedTuple):
    member: str
    group: str


Job = Slot | Clustering


def training_pool(panel: Panel, ensemble: Ensemble, task: Task) -> Panel:
    """Return the prepared sample that the final models are trained on."""
    series = _POOL_FACTOR * ensemble.training_series
    share = panel.size.share(series, series * _VALUES_PER_SERIES)
    return panel.derive("training", partial(for_training, ensemble=ensemble, task=task), share)


def for_training(batch: Batch, ensemble: Ensemble, task: Task) -> Batch:
    batch = prepare(batch, task)
    history = max(member.model.history(task) for member in ensemble.members.values())
    return batch.take(is_modelled(batch)).tail(history)


def train(pool: Panel, ensemble: Ensemble, task: Task) -> Trained:
    """Fit the clusterings and the overall models, then the models of the clusters."""
    trainer = _Trainer(ensemble, task, Trained())
    if trainer.names:
        trainer.run(pool, trainer.overall_jobs)
    if any(trainer.trained.partitions.values()):
        trainer.run(pool, trainer.cluster_jobs)
    return trainer.trained


@dataclass(frozen=True)
class _Trainer:
    ensemble: Ensemble
    task: Task
    trained: Trained

    @property
    def names(self) -> list[str]:
        members = self.ensemble.members
        return [name for name in members if isinstance(members[name].model, GlobalModel)]

    def overall_jobs(self, batch: Batch) -> Iterator[tuple[Job, Array]]:
        for name in self.names:
            member = self.ensemble.members[name]
            used = eligible(member, batch, self.task)
            yield Slot(name), np.flatnonzero(used)
            for group in np.unique(batch.groups):
                if group:
                    yield Slot(name, group), np.flatnonzero(used & (batch.groups == group))
                if member.grouping and grouping_owner(self.ensemble, name) == name:
                    yield Clustering(name, group), np.flatnonzero(batch.groups == group)

    def cluster_jobs(self, batch: Batch) -> Iterator[tuple[Job, Array]]:
        clusters = self.trained.clusters(self.ensemble, batch)
        for name in self.names:
            used = eligible(self.ensemble.members[name], batch, self.task)
            for slot, rows in cluster_slots(self.ensemble, name, clusters):
                yield slot, rows[used[rows]]

    def run(self, pool: Panel, jobs: Callable[[Batch], Iterator[tuple[Job, Array]]]) -> None:
        def count(batch: Batch) -> list[tuple[Job, int, int]]:
            return [(job, len(rows), int(batch.lengths[rows].sum())) for job, rows in jobs(batch)]

        series: Counter[Job] = Counter()
        values: Counter[Job] = Counter()
        for counted in pool.collect(count):
            for job, job_series, job_values in counted:
                series[job] += job_series
                values[job] += job_values
        limit, reach = self.ensemble.training_series, pool.share
        shares = {
            job: reach * Size(series[job], values[job]).share(limit, limit * _VALUES_PER_SERIES)
            for job in sorted(series, key=lambda job: (len(job), job))
            if series[job] >= self._fewest(job)
        }

        def route(batch: Batch) -> dict[Job, Batch]:
            return {
                job: batch.take(rows[in_sample(batch.hashes[rows], shares[job])])
                for job, rows in jobs(batch)
                if job in shares
            }

        results = pool.gather(list(shares), route, self._work)
        for job in filter(results.__contains__, shares):
            self._keep(job, results[job])

    def _fewest(self, job: Job) -> int:
        grouping = self.ensemble.members[job.member].grouping
        if isinstance(job, Slot) and job.partition and grouping:
            return grouping.min_series
        return _MIN_GROUP_SERIES if job.group else 1

    def _work(self, job: Job, batch: Batch) -> Any:
        member = self.ensemble.members[job.member]
        # Named members keep their seeds when others are added or removed.
        seed = int.from_bytes(
            blake2b(repr((self.task.seed, *job)).encode(), digest_size=3).digest()
        )
        try:
            if isinstance(job, Clustering):
                assert member.grouping
                return member.grouping.fit(batch, seed)
            parent = None if job.cluster == EVERY_CLUSTER else self.trained.nearest(job.parent)
            batch = batch.tail(member.model.history(self.task))
            view = with_cluster_input(self.ensemble, self.trained, job, batch, self.task)
            parameters = member.trainee.train(*view, seed, parent.parameters if parent else None)
            return TrainedModel(len(batch), parameters)
        except TooShort:
            return None
        except ImportError as error:
            return f"it needs the package {error.name}. Install that, or use --preset fast"
        except Exception as error:
            return reason_of(error)

    def _keep(self, job: Job, result: Any) -> None:
        if isinstance(result, str):
            raise RunError(f"Member {job.member!r} could not be trained: {result}.")
        if isinstance(job, Clustering):
            self.trained.partitions[job] = result or {}
        elif result is not None:
            self.trained.models[job] = result
