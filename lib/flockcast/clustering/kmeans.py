"""K-means and K-means++ on features (Godahewa et al. 2021, section 3.3.2)."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from flockcast.clustering.feature_space import FeatureGrouping, around_centres
from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.core.spec import as_list

ClusterCounts = Annotated[
    tuple[Annotated[int, Field(ge=2, le=100)], ...], Field(min_length=1), BeforeValidator(as_list)
]
TWO_TO_SEVEN = (2, 3, 4, 5, 6, 7)
_ELBOW_REACH = 10


class KMeans(FeatureGrouping):
    """Cluster.Number by default; `.OC` with `clusters: elbow`; Cluster.Seed with `seeds` too."""

    clusters: Literal["elbow"] | ClusterCounts = TWO_TO_SEVEN
    seeds: int = Field(1, ge=1, le=50)

    def cluster(self, points: Array, most: int, seed: int) -> dict[str, Parameters]:
        start = "k-means++" if self.method == "kmeans++" else "random"
        return {
            name: around_centres(fit_kmeans(points, count, start, own_seed).cluster_centers_)
            for name, count, own_seed in self.plan(points, most, seed)
        }

    def plan(self, points: Array, most: int, seed: int) -> Iterator[tuple[str, int, int]]:
        """Yield each partition's name, number of clusters and seed."""
        wanted = [elbow(points, most, seed)] if self.clusters == "elbow" else self.clusters
        for count in sorted({min(count, most) for count in wanted}):
            for repeat in range(self.seeds):
                name = f"k={count}" + (f",seed={repeat}" if self.seeds > 1 else "")
                yield name, count, seed + 100 * repeat + count

    @property
    def most_clusters(self) -> int:
        return super().most_clusters if self.clusters == "elbow" else max(self.clusters)


def fit_kmeans(points: Array, count: int, start: str | Array, seed: int, tries: int = 1) -> Any:
    from sklearn import cluster

    return cluster.KMeans(count, init=start, n_init=tries, random_state=seed).fit(points)


def elbow(points: Array, most: int, seed: int) -> int:
    """Return the count at which the within-cluster sum of squares lies farthest below its chord."""
    counts = np.arange(1, min(most, _ELBOW_REACH) + 1)
    sums = np.array([fit_kmeans(points, int(k), "k-means++", seed, 3).inertia_ for k in counts])
    chord = np.linspace(sums[0], sums[-1], len(counts))
    return max(int(counts[np.argmax(chord - sums)]), 2)
