"""The clusterings and global models of an ensemble, and which of them each series uses."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from flockcast.kernels.arrays import Array, Parameters
from flockcast.kernels.batch import Batch
from flockcast.kernels.ensemble.member import Ensemble, Member
from flockcast.kernels.series.preparation import is_intermittent
from flockcast.kernels.task import Task

EVERY_CLUSTER = -1


class Slot(NamedTuple):
    """Names a global model. Empty text stands for all groups, or for no partition."""

    member: str
    group: str = ""
    partition: str = ""
    cluster: int = 0

    @property
    def parent(self) -> "Slot":
        """The next wider model, used where this one was not trained."""
        return Slot(self.member, self.group if self.partition else "")


@dataclass(frozen=True)
class TrainedModel:
    series: int
    parameters: Parameters


@dataclass
class Trained:
    partitions: dict[tuple[str, str], dict[str, Parameters]] = field(default_factory=dict)
    """By the first member with that grouping, and by domain group."""
    models: dict[Slot, TrainedModel] = field(default_factory=dict)

    def clusters(
        self, ensemble: Ensemble, batch: Batch
    ) -> dict[tuple[str, str, str], tuple[Array, Array]]:
        """Return rows and their labels, by owning member, group and partition."""
        found = {}
        for (owner, group), partitions in self.partitions.items():
            grouping, rows = ensemble.members[owner].grouping, np.flatnonzero(batch.groups == group)
            if grouping and len(rows):
                part = batch if len(rows) == len(batch) else batch.take(rows)
                for name, partition in partitions.items():
                    found[owner, group, name] = rows, grouping.assign(partition, part)
        return found

    def nearest(self, slot: Slot) -> TrainedModel | None:
        for candidate in (slot, slot.parent, slot.parent.parent):
            if candidate in self.models:
                return self.models[candidate]
        return None


Clusters = dict[tuple[str, str, str], tuple[Array, Array]]


def grouping_owner(ensemble: Ensemble, name: str) -> str:
    """Members with equal groupings share the clusters of the first of them."""
    grouping = ensemble.members[name].grouping
    return next(other for other, member in ensemble.members.items() if member.grouping == grouping)


def eligible(member: Member, batch: Batch, task: Task) -> Array:
    if member.series == "all":
        return np.ones(len(batch), bool)
    if "season" in member.series:
        several = batch.lengths >= (2 * round(task.seasons[1]) if task.seasons[1:] else np.inf)
        return several == (member.series == "several-seasons")
    return is_intermittent(batch) == (member.series == "intermittent")


def cluster_slots(
    ensemble: Ensemble, name: str, clusters: Clusters
) -> Iterator[tuple[Slot, Array]]:
    """Yield each cluster of a member's partitions with its rows."""
    own = grouping_owner(ensemble, name)
    for (owner, group, partition), (rows, labels) in clusters.items():
        if owner == own and ensemble.members[name].clusters_as_input:
            yield Slot(name, group, partition, EVERY_CLUSTER), rows
        elif owner == own:
            for label in np.unique(labels):
                yield Slot(name, group, partition, int(label)), rows[labels == label]


def with_cluster_input(
    ensemble: Ensemble, trained: Trained, slot: Slot, batch: Batch, task: Task
) -> tuple[Batch, Task]:
    """Add the cluster as a static category, if the slot's model takes it as an input."""
    grouping = ensemble.members[slot.member].grouping
    if slot.cluster != EVERY_CLUSTER or not grouping:
        return batch, task
    partition = trained.partitions[grouping_owner(ensemble, slot.member), slot.group][
        slot.partition
    ]
    static = np.column_stack([batch.static, grouping.assign(partition, batch)])
    levels = (*task.static_levels, int(partition["count"]))
    return replace(batch, static=static), replace(task, static_levels=levels)


def predict_member(
    ensemble: Ensemble, name: str, trained: Trained, clusters: Clusters, batch: Batch, task: Task
) -> Array:
    """Return [n, horizon]: the mean over partitions of each series' cluster model, or NaN."""
    model = ensemble.members[name].trainee
    batch = batch.tail(model.history(task))
    slots = list(cluster_slots(ensemble, name, clusters))
    for group in set(batch.groups) - {slot.group for slot, _ in slots}:
        slots.append((Slot(name, group), np.flatnonzero(batch.groups == group)))
    totals, counts = np.zeros((len(batch), task.horizon)), np.zeros((len(batch), 1))
    for slot, rows in slots:
        if found := trained.nearest(slot):
            view = batch.take(rows), task
            if slot in trained.models:
                view = with_cluster_input(ensemble, trained, slot, *view)
            totals[rows] += model.predict(found.parameters, *view)
            counts[rows] += 1
    return totals / np.where(counts > 0, counts, np.nan)
