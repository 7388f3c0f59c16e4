"""Groupings by features: K-means and K-means++ (Godahewa et al. 2021, section 3.3.2), and X-means."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from flockcast.clustering.base import Grouping
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.core.spec import as_list
from flockcast.features.extraction import FEATURES

_RANKS = np.linspace(0, 1, 101)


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
        columns = np.arange(len(FEATURES) - 3 * (self.features != "all"))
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


ClusterCounts = Annotated[
    tuple[Annotated[int, Field(ge=2, le=100)], ...], Field(min_length=1), BeforeValidator(as_list)
]
TWO_TO_SEVEN = (2, 3, 4, 5, 6, 7)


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
    counts = np.arange(1, min(most, 10) + 1)
    sums = np.array([fit_kmeans(points, int(k), "k-means++", seed, 3).inertia_ for k in counts])
    chord = np.linspace(sums[0], sums[-1], len(counts))
    return max(int(counts[np.argmax(chord - sums)]), 2)


class XMeans(FeatureGrouping):
    most: int = Field(7, ge=2, le=100)

    def cluster(self, points: Array, most: int, seed: int) -> dict[str, Parameters]:
        centres = fit_kmeans(points, 2, "k-means++", seed, 3).cluster_centers_
        visited = [centres]
        while len(split := _split(points, centres, min(most, self.most), seed)) > len(centres):
            centres = fit_kmeans(points, len(split), split, seed).cluster_centers_
            visited.append(centres)
        return {"xmeans": around_centres(max(visited, key=lambda one: _bic(points, one)))}

    @property
    def most_clusters(self) -> int:
        return self.most


def _split(points: Array, centres: Array, most: int, seed: int) -> Array:
    """Replace centres by two children where that gains most, up to `most` centres in all."""
    labels, gains, children = nearest(points, centres), np.zeros(len(centres)), {}
    for label, centre in enumerate(centres):
        own = points[labels == label]
        if len(np.unique(own, axis=0)) > 3:
            children[label] = fit_kmeans(own, 2, "k-means++", seed, 3).cluster_centers_
            gains[label] = _bic(own, children[label]) - _bic(own, centre[None])
    chosen = [label for label in np.argsort(-gains)[: most - len(centres)] if gains[label] > 0]
    return np.vstack([np.delete(centres, chosen, axis=0), *(children[one] for one in chosen)])


def _bic(points: Array, centres: Array) -> float:
    """For spherical Gaussians of one variance; higher is better."""
    (count, dimensions), labels = points.shape, nearest(points, centres)
    sizes = np.unique(labels, return_counts=True)[1]
    free = dimensions * max(count - len(centres), 1)
    variance = ((points - centres[labels]) ** 2).sum() / free + 1e-12
    likelihood = sizes @ np.log(sizes / count) - count * dimensions / 2 * np.log(
        2 * np.pi * variance
    )
    return float(likelihood - free / 2 - len(centres) * (dimensions + 1) / 2 * np.log(count))
