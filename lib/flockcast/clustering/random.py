"""Groupings that ignore what the series look like (Godahewa et al. 2021, section 4.5)."""

import numpy as np
from pydantic import Field

from flockcast.clustering.base import Grouping
from flockcast.clustering.kmeans import KMeans
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch, hash_keys
from flockcast.core.parameters import Parameters


class RandomClusters(KMeans):
    """Clusters by a hash of the id. Only `clusters: elbow` looks at the features."""

    def cluster(self, points: Array, most: int, seed: int) -> dict[str, Parameters]:
        return {
            name: {"count": np.array(count), "seed": np.array(own_seed)}
            for name, count, own_seed in self.plan(points, most, seed)
        }

    def assign(self, partition: Parameters, batch: Batch) -> Array:
        return hash_keys(batch.keys, int(partition["seed"])) % partition["count"]


class Seeds(Grouping):
    """Ensemble.Seed: several models of all series, each trained from a seed of its own."""

    seeds: int = Field(5, ge=1, le=50)

    def fit(self, batch: Batch, seed: int) -> dict[str, Parameters]:
        return {f"seed={repeat}": {"count": np.array(1)} for repeat in range(self.seeds)}

    def assign(self, partition: Parameters, batch: Batch) -> Array:
        return np.zeros(len(batch), np.int64)

    @property
    def most_clusters(self) -> int:
        return 1
