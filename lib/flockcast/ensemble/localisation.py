"""Forecasts that let the report compare each cluster's model with the model for all series."""

from collections.abc import Iterator

import numpy as np

from flockcast.core.arrays import Array
from flockcast.ensemble.adjustment import Adjustment
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import Clusters, GlobalModels, predict_member
from flockcast.task import Task

_SHOWN_CLUSTERS = 4  # About as many as a reader can compare at a glance.


def shown_partition(ensemble: Ensemble, global_models: GlobalModels) -> tuple[str, str] | None:
    """Return the member and the name of the first partition with about four clusters."""
    order = list(ensemble.members)
    # Effects members rank last: few of their clusters get a model, so there is little to compare.
    candidates = [
        (
            ensemble.members[owner].models_effects,
            order.index(owner),
            abs(int(partition["count"]) - _SHOWN_CLUSTERS),
            owner,
            name,
        )
        for (owner, _), partitions in global_models.partitions.items()
        for name, partition in partitions.items()
        if partition["count"] > 1
    ]
    return min(candidates)[-2:] if candidates else None


def cluster_and_overall_forecasts(
    ensemble: Ensemble,
    global_models: GlobalModels,
    clusters: Clusters,
    adjustment: Adjustment,
    task: Task,
) -> Iterator[Array]:
    """Yield [n, horizon] forecasts of the shown partition's models, and then of the overall model."""
    if not (shown := shown_partition(ensemble, global_models)):
        return
    name, with_events = shown[0], ensemble.members[shown[0]].models_effects
    shown_clusters = {key: labels for key, labels in clusters.items() if key[::2] == shown}
    for used_clusters in (shown_clusters, {}):
        with np.errstate(all="ignore"):
            path = predict_member(
                ensemble,
                name,
                global_models,
                used_clusters,
                adjustment.repaired if with_events else adjustment.plain,
                task,
            )
        yield path if with_events else adjustment.restore(path)
