"""Whether a cluster's own model beats the one for all series, in the partition that the report shows."""

from collections.abc import Iterator

import numpy as np

from flockcast.core.arrays import Array
from flockcast.ensemble.adjustment import Adjustment
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import Clusters, GlobalModels, predict_member
from flockcast.task import Task

_SHOWN_CLUSTERS = 4


def shown_partition(ensemble: Ensemble, global_models: GlobalModels) -> tuple[str, str] | None:
    """Return the member and the name of the first partition with about four clusters."""
    order = list(ensemble.members)
    found = [
        (order.index(owner), abs(int(partition["count"]) - _SHOWN_CLUSTERS), owner, name)
        for (owner, _), partitions in global_models.partitions.items()
        for name, partition in partitions.items()
        if partition["count"] > 1
    ]
    # A cluster has effects of its own only if they are better, so there is little to compare.
    return (
        min(found, key=lambda one: (ensemble.members[one[2]].models_effects, one))[2:]
        if found
        else None
    )


def own_and_overall(
    ensemble: Ensemble,
    global_models: GlobalModels,
    clusters: Clusters,
    adjustment: Adjustment,
    task: Task,
) -> Iterator[Array]:
    """Yield [n, horizon] forecasts of that partition's models, and then of the overall model."""
    if not (shown := shown_partition(ensemble, global_models)):
        return
    name, raw = shown[0], ensemble.members[shown[0]].models_effects
    own = {key: labels for key, labels in clusters.items() if key[::2] == shown}
    for chosen in (own, {}):
        with np.errstate(all="ignore"):
            path = predict_member(
                ensemble,
                name,
                global_models,
                chosen,
                adjustment.repaired if raw else adjustment.plain,
                task,
            )
        yield path if raw else adjustment.restore(path)
