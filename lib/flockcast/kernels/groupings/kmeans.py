"""K-means on features (Godahewa et al. 2021, section 3.3.2)."""

import numpy as np
from pydantic import PositiveInt

from flockcast.kernels.arrays import Array, Parameters
from flockcast.kernels.batch import Batch
from flockcast.kernels.features.table import FEATURES
from flockcast.kernels.groupings.base import Grouping
from flockcast.kernels.groupings.feature_space import Scaling, fit_space, nearest, project


class KMeans(Grouping):
    clusters: tuple[PositiveInt, ...] = (2, 3, 4, 5, 6, 7)
    scaling: Scaling = "rank"

    def fit(self, batch: Batch, seed: int) -> dict[str, Parameters]:
        from sklearn import cluster

        space = fit_space(batch.features, self.scaling, FEATURES)
        points = project(space, batch.features)
        most = min(len(batch) // self.min_series, len(np.unique(points, axis=0)))
        partitions = {}
        for count in sorted({min(count, most) for count in self.clusters} - {0, 1}):
            fitted = cluster.KMeans(count, n_init=3, random_state=seed).fit(points)
            partitions[f"k={count}"] = space | {"centres": fitted.cluster_centers_}
        return partitions

    def assign(self, partition: Parameters, batch: Batch) -> Array:
        return nearest(project(partition, batch.features), partition["centres"])
