"""Groupings that ignore what the series look like: by chance, or by the user's own columns."""

import json

import numpy as np
import pandas as pd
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


class ByColumns(Grouping):
    """A partition for each id and static column that has from two to `most_values` values.

    Series with another value, and the nodes of a hierarchy, make one further cluster.
    """

    most_values: int = Field(12, ge=2, le=100)

    def fit(self, batch: Batch, seed: int) -> dict[str, Parameters]:
        found, is_series = {}, _is_series(batch)
        for name, labels in _columns(batch).items():
            values = np.unique(labels[is_series])
            if 2 <= len(values) <= self.most_values:
                count = np.array(len(values) + (not is_series.all()))
                found[name] = {"column": np.array(name), "values": values, "count": count}
        return found

    def assign(self, partition: Parameters, batch: Batch) -> Array:
        values = partition["values"]
        places = pd.Index(values).get_indexer(_columns(batch)[str(partition["column"])])
        return np.where((places >= 0) & _is_series(batch), places, len(values))

    @property
    def most_clusters(self) -> int:
        return self.most_values


def _is_series(batch: Batch) -> Array:
    """In a hierarchy, the last static column is the level."""
    return batch.static[:, -1] == 0 if any(batch.attributes[:1]) else np.ones(len(batch), bool)


def _columns(batch: Batch) -> dict[str, Array]:
    """Return each id and static column as [n] text, by its place among the options."""
    ids = pd.DataFrame([json.loads(key) for key in batch.keys]).reindex(columns=range(8))
    found = {f"id={at + 1}": ids[at].to_numpy(str) for at in ids}
    return found | {f"static={at + 1}": one.astype(str) for at, one in enumerate(batch.static.T)}
