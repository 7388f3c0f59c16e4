"""The clusterings and global models of an ensemble, and which of them each series uses."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.ensemble.definition import Ensemble, Member
from flockcast.history.cleaning import is_intermittent
from flockcast.task import Task

EVERY_CLUSTER = -1  # In a key: one model for all clusters, which takes the cluster as an input.


class ModelKey(NamedTuple):
    """Names a global model. Empty text stands for all groups, or for no partition."""

    member: str
    group: str = ""
    partition: str = ""
    cluster: int = 0

    @property
    def parent(self) -> "ModelKey":
        """The next wider model, used where this one was not trained."""
        return ModelKey(self.member, self.group if self.partition else "")


@dataclass(frozen=True)
class FittedModel:
    series: int
    parameters: Parameters


@dataclass
class GlobalModels:
    partitions: dict[tuple[str, str], dict[str, Parameters]] = field(default_factory=dict)
    """By the first member with that grouping, and by domain group."""
    models: dict[ModelKey, FittedModel] = field(default_factory=dict)
    effects: Parameters = field(default_factory=dict)
    """The panel's effects, by which series are adjusted and explained."""
    age: int = 0
    """The periods that the history has grown by since these models were trained from nothing."""

    def aged(self, periods: int) -> "GlobalModels":
        return replace(self, age=self.age + periods)

    def clusters(
        self, ensemble: Ensemble, batch: Batch
    ) -> dict[tuple[str, str, str], tuple[Array, Array]]:
        """Return rows and their labels, by owning member, group and partition."""
        clusters = {}
        for (owner, group), partitions in self.partitions.items():
            grouping, rows = ensemble.members[owner].grouping, np.flatnonzero(batch.groups == group)
            if grouping and len(rows):
                part = batch if len(rows) == len(batch) else batch.take(rows)
                for name, partition in partitions.items():
                    clusters[owner, group, name] = rows, grouping.assign(partition, part)
        return clusters

    def partitions_of(self, ensemble: Ensemble, name: str) -> list[str]:
        owner = grouping_owner(ensemble, name)
        return sorted(
            {
                partition
                for key, named in self.partitions.items()
                if key[0] == owner
                for partition in named
            }
        )

    def nearest(self, key: ModelKey) -> FittedModel | None:
        """Return the model of the key, or the next wider one that was trained."""
        for candidate in (key, key.parent, key.parent.parent):
            if candidate in self.models:
                return self.models[candidate]
        return None


Clusters = dict[tuple[str, str, str], tuple[Array, Array]]


def grouping_owner(ensemble: Ensemble, name: str) -> str:
    """Members with equal groupings share the clusters of the first of them."""
    grouping = ensemble.members[name].grouping
    return next(other for other, member in ensemble.members.items() if member.grouping == grouping)


def eligible(member: Member, batch: Batch, task: Task) -> Array:
    """Return [n] true for the series that the member is meant for."""
    suited = member.model.suits(batch, task)
    if member.series in ("one-season", "several-seasons"):
        several = batch.lengths >= (2 * round(task.seasons[1]) if task.seasons[1:] else np.inf)
        return suited & (several == (member.series == "several-seasons"))
    return (
        suited
        if member.series == "all"
        else suited & (is_intermittent(batch) == (member.series == "intermittent"))
    )


def cluster_keys(
    ensemble: Ensemble, name: str, clusters: Clusters
) -> Iterator[tuple[ModelKey, Array]]:
    """Yield each cluster of a member's partitions with its rows."""
    clustered_by = grouping_owner(ensemble, name)
    for (owner, group, partition), (rows, labels) in clusters.items():
        if owner == clustered_by and ensemble.members[name].clusters_as_input:
            yield ModelKey(name, group, partition, EVERY_CLUSTER), rows
        elif owner == clustered_by:
            for label in np.unique(labels):
                yield ModelKey(name, group, partition, int(label)), rows[labels == label]


def with_cluster_input(
    ensemble: Ensemble, global_models: GlobalModels, key: ModelKey, batch: Batch, task: Task
) -> tuple[Batch, Task]:
    """Add the cluster as a static category, if the key's model takes it as an input."""
    grouping = ensemble.members[key.member].grouping
    if key.cluster != EVERY_CLUSTER or not grouping:
        return batch, task
    owner = grouping_owner(ensemble, key.member)
    partition = global_models.partitions[owner, key.group][key.partition]
    static = np.column_stack([batch.static, grouping.assign(partition, batch)])
    levels = (*task.static_levels, int(partition["count"]))
    return replace(batch, static=static), replace(task, static_levels=levels)


def predict_member(
    ensemble: Ensemble,
    name: str,
    global_models: GlobalModels,
    clusters: Clusters,
    batch: Batch,
    task: Task,
    overall: Array | None = None,
) -> Array:
    """Return [n, horizon]: the mean over partitions of each series' cluster model, or NaN.

    `overall` is what the model for all series forecasts, if that is known already.
    """
    model = ensemble.members[name].global_model
    batch = batch.tail(model.history(task))
    keys = list(cluster_keys(ensemble, name, clusters))
    for group in set(batch.groups) - {key.group for key, _ in keys}:
        keys.append((ModelKey(name, group), np.flatnonzero(batch.groups == group)))
    totals, counts = np.zeros((len(batch), task.horizon)), np.zeros((len(batch), 1))
    for key, rows in keys:
        if fitted := global_models.nearest(key):
            counts[rows] += 1
            if overall is not None and fitted is global_models.models.get(ModelKey(name)):
                totals[rows] += overall[rows]
                continue
            batch_and_task = batch.take(rows), task
            if key in global_models.models:
                batch_and_task = with_cluster_input(ensemble, global_models, key, *batch_and_task)
            totals[rows] += model.predict(fitted.parameters, *batch_and_task)
    return totals / np.where(counts > 0, counts, np.nan)


SHOWN_CLUSTERS = 4  # About as many as a reader can compare at a glance.


def shown_partition(ensemble: Ensemble, global_models: GlobalModels) -> tuple[str, str] | None:
    """Return the member and the name of the first partition with about four clusters."""
    order = list(ensemble.members)
    # Effects members rank last: few of their clusters get a model, so there is little to compare.
    candidates = [
        (
            ensemble.members[owner].models_effects,
            order.index(owner),
            abs(int(partition["count"]) - SHOWN_CLUSTERS),
            owner,
            name,
        )
        for (owner, _), partitions in global_models.partitions.items()
        for name, partition in partitions.items()
        if partition["count"] > 1
    ]
    return min(candidates)[-2:] if candidates else None


COMPARED_PARTITIONS = 8  # Of each member. Each costs another forecast of the held-out series.


def compared_partitions(
    ensemble: Ensemble, global_models: GlobalModels
) -> dict[tuple[str, str], tuple[int, int]]:
    """Return by member and partition where its errors lie in `MemberForecasts.localisation`."""
    places = {}
    for column, name in enumerate(ensemble.members):
        for slot, partition in enumerate(
            global_models.partitions_of(ensemble, name)[:COMPARED_PARTITIONS], 1
        ):
            places[name, partition] = column, slot
    return places
