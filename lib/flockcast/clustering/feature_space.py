"""Groupings by features, which are first put on comparable scales."""

from typing import Literal

import numpy as np

from flockcast.clustering.base import Grouping
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.features.extraction import FEATURES

_RANKS = np.linspace(0, 1, 101)
_SEASONAL_FEATURES = 3


class FeatureGrouping(Grouping):
    features: Literal["all", "nonseasonal"] = "all"
    """`nonseasonal` are the 15 of Godahewa et al. 2021."""
    scaling: Literal["rank", "range", "standard"] = "rank"

    def cluster(self, points: Array, most: int, seed: int) -> dict[str, Parameters]:
        """Return partitions of [n, features] points into at most `most` clusters."""
        raise NotImplementedError

    def label(self, partition: Parameters, points: Array) -> Array:
        return nearest(points, partition["centres"])

    def fit(self, batch: Batch, seed: int) -> dict[str, Parameters]:
        space = self._space(batch.features)
        points = _project(space, batch.features)
        most = min(len(batch) // self.min_series, len(np.unique(points, axis=0)))
        found = self.cluster(points, most, seed) if most > 1 else {}
        return {name: space | partition for name, partition in found.items()}

    def assign(self, partition: Parameters, batch: Batch) -> Array:
        return self.label(partition, _project(partition, batch.features))

    def _space(self, features: Array) -> Parameters:
        columns = np.arange(len(FEATURES) - _SEASONAL_FEATURES * (self.features != "all"))
        chosen = np.clip(features[:, columns], -1e100, 1e100)
        if self.scaling == "rank":
            return {"columns": columns, "quantiles": np.quantile(chosen, _RANKS, axis=0)}
        spread = chosen.std(axis=0) if self.scaling == "standard" else np.ptp(chosen, axis=0)
        return {
            "columns": columns,
            "centre": chosen.mean(0),
            "spread": np.where(spread > 0, spread, 1),
        }


def _project(space: Parameters, features: Array) -> Array:
    """Return [n, chosen features]. Ranks keep a few extreme series from taking whole clusters."""
    chosen = np.clip(features[:, space["columns"]], -1e100, 1e100)
    if "quantiles" not in space:
        return (chosen - space["centre"]) / space["spread"]
    ranks = [
        np.searchsorted(edges, column, "left") + np.searchsorted(edges, column, "right")
        for edges, column in zip(space["quantiles"].T, chosen.T, strict=True)
    ]
    return np.column_stack(ranks) / (2 * len(_RANKS))


def nearest(points: Array, centres: Array) -> Array:
    return np.column_stack([((points - centre) ** 2).sum(axis=1) for centre in centres]).argmin(1)


def around_centres(centres: Array) -> Parameters:
    return {"centres": centres, "count": np.array(len(centres))}
