"""K-medoids on the dynamic time warping distance (Godahewa et al. 2021, section 3.3.2)."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from flockcast.clustering.base import Grouping
from flockcast.clustering.kmeans import TWO_TO_SEVEN, ClusterCounts
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.core.parameters import Parameters
from flockcast.models.inputs.preprocessing import mean_scale

_STARTS = 5


class DtwMedoids(Grouping):
    clusters: ClusterCounts = TWO_TO_SEVEN
    sample: int = Field(400, ge=4, le=5000)
    """The medoids are chosen among this many series."""
    length: int = Field(200, ge=2, le=1000)
    """Only a series' last values are compared."""

    def fit(self, batch: Batch, seed: int) -> dict[str, Parameters]:
        sample = _normalised(batch.take(np.argsort(batch.hashes)[: self.sample])).tail(self.length)
        distances = np.zeros((len(sample), len(sample)))
        for row in range(1, len(sample)):
            distances[row, :row] = dtw_distances(
                sample.series(row), sample.values, sample.offsets[: row + 1]
            )
        distances += distances.T
        most = min(len(batch) // self.min_series, len(np.unique(distances, axis=0)))
        random, partitions = np.random.default_rng(seed), {}
        for count in sorted({min(count, most) for count in self.clusters} - {0, 1}):
            tries = [_medoids(distances, count, random) for _ in range(_STARTS)]
            medoids = sample.take(min(tries, key=lambda rows: distances[rows].min(axis=0).sum()))
            partitions[f"k={count}"] = {
                "count": np.array(count),
                "values": medoids.values,
                "offsets": medoids.offsets,
                "normalised": np.array(True),
            }
        return partitions

    def assign(self, partition: Parameters, batch: Batch) -> Array:
        recent = (_normalised(batch) if "normalised" in partition else batch).tail(self.length)
        medoids = np.split(partition["values"], partition["offsets"][1:-1])
        return np.argmin(
            [dtw_distances(one, recent.values, recent.offsets) for one in medoids], axis=0
        )

    @property
    def most_clusters(self) -> int:
        return max(self.clusters)


def _normalised(batch: Batch) -> Batch:
    """Return log(x / mean), with 1 added first if a series has zeros. One that crosses zero is only scaled."""
    values, lowest = (
        batch.values / mean_scale(batch)[batch.owners],
        batch.reduce(np.minimum)[batch.owners],
    )
    return replace(batch, values=np.log(values + (lowest == 0), out=values, where=lowest >= 0))


def _medoids(distances: Array, count: int, random: np.random.Generator) -> Array:
    """Start far apart, then move each medoid to the middle of its cluster until none moves."""
    medoids = random.integers(len(distances), size=1)
    while len(medoids) < count:
        gaps = distances[medoids].min(axis=0)
        medoids = np.append(medoids, random.choice(len(gaps), p=gaps / gaps.sum()))
    for _ in range(100):
        labels = distances[medoids].argmin(axis=0)
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        moved = np.array(
            [rows[distances[np.ix_(rows, rows)].sum(axis=1).argmin()] for rows in groups]
        )
        if np.array_equal(moved, medoids):
            break
        medoids = moved
    return medoids


@compiled
def dtw_distances(query: Array, values: Array, offsets: Array) -> Array:
    """Return the distance from `query` to each series: absolute costs, diagonal steps twice."""
    result, costs = np.zeros(len(offsets) - 1), np.zeros(len(query))
    for row in range(len(result)):
        series, total = values[offsets[row] : offsets[row + 1]], 0.0
        for j in range(len(query)):
            total += abs(series[0] - query[j])
            costs[j] = total
        for value in series[1:]:
            diagonal = costs[0]
            left = costs[0] = diagonal + abs(value - query[0])
            for j in range(1, len(query)):
                cost, above = abs(value - query[j]), costs[j]
                left = costs[j] = min(min(above, diagonal + cost), left) + cost
                diagonal = above
        result[row] = costs[-1]
    return result
