"""X-means (Pelleg and Moore 2000): split clusters for as long as the BIC improves."""

import numpy as np
from pydantic import Field

from flockcast.clustering.feature_space import FeatureGrouping, around_centres, nearest
from flockcast.clustering.kmeans import fit_kmeans
from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters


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
