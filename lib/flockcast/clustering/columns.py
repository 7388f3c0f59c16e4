"""Clusters that the user's own columns name: a model per store, and one per department."""

import json

import numpy as np
import pandas as pd
from pydantic import Field

from flockcast.clustering.base import Grouping
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters

_MOST_IDS = 8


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
    ids = pd.DataFrame([json.loads(key) for key in batch.keys]).reindex(columns=range(_MOST_IDS))
    found = {f"id={at + 1}": ids[at].to_numpy(str) for at in ids}
    return found | {f"static={at + 1}": one.astype(str) for at, one in enumerate(batch.static.T)}
