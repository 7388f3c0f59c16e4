"""Find the kinds of series in a panel, however small: groups that a gap sets apart from the others.

k-means makes clusters of about equal size, and an even sample misses a rare kind. So every series gets a
cheap signature, a grid over the signatures keeps a few series per cell, and those are clustered by their density.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from flockcast.core.arrays import Array, Arrays, chunks, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.task import Task

_PERIODS = 112  # Sixteen weeks of days: enough to measure a weekly shape, and still recent.
_CELL, _PER_CELL = 0.35, 8
_MOST_POINTS = 12_000  # Their distances take about a second.
_FEWEST_SERIES = 20  # Fewer can neither train a model nor show whether it pays.

# Between a kind and anything denser. It is a factor of 3 in the noise, or of 30 in size. A smaller gap splits
# panels of one kind, which costs time and gains nothing.
_GAP = 0.5
_MOST_KINDS = 12


def signatures(batch: Batch, task: Task) -> Array:
    """Return [n, 11] size, share of zeros, being counts, noise, persistence, and three harmonics of the season.

    The units are chosen so that a difference of about 1 in any of them makes another kind. The
    series may have gaps. A row is NaN for an aggregate node, and for a series with too few values.
    """
    season = task.season_length
    cycles = max(ceil(_PERIODS / season), 3)
    values = batch.last_values(cycles * season)
    values[task.ignores(batch.ends[:, None] - np.arange(values.shape[1], 0, -1))] = np.nan
    known = np.isfinite(values)
    size = mean_of_finite(np.abs(values), axis=1) + 1e-300
    scaled = np.arcsinh(2 * values / size[:, None]).reshape(len(batch), cycles, season)
    profile = np.nan_to_num(mean_of_finite(scaled - mean_of_finite(scaled, 2)[:, :, None], axis=1))
    rest = (scaled - profile[:, None]).reshape(values.shape)
    variance = mean_of_finite((rest - mean_of_finite(rest, 1)[:, None]) ** 2, axis=1) + 1e-12
    noise = mean_of_finite(np.diff(rest) ** 2, axis=1) / 2 + 1e-12
    # A noisy series has a profile by chance, which must not scatter it over the grid.
    seasonal = (profile**2).mean(axis=1) + 1e-12
    kept = np.maximum(1 - noise * season / known.sum(axis=1).clip(1) / seasonal, 0)
    profile *= (kept * np.sqrt(2 / (seasonal + noise)))[:, None]
    angles = 2 * np.pi * ((batch.ends[:, None] + np.arange(season)) % season) / season
    zeros = (values == 0).sum(axis=1) / known.sum(axis=1).clip(1)
    pattern = [
        np.log10(noise).clip(-6) / 2,
        np.log10(variance / noise).clip(0, 2),
        *(
            (profile * wave(order * angles)).mean(axis=1) * (2 * order <= season)
            for order in (1, 2, 3)
            for wave in (np.cos, np.sin)
        ),
    ]
    columns = [
        np.log10(size).clip(-1, 9) / 3,
        np.sqrt(zeros),
        0.5 * ~(np.nan_to_num(values) % 1).any(axis=1),
    ]
    columns += [measure * (1 - zeros**2) for measure in pattern]  # A few sales show no pattern.
    usable = (
        (known.sum(axis=1) >= 12) & (variance + seasonal > 1e-11) & (task.levels_of(batch) == 0)
    )
    return np.where(usable[:, None], np.column_stack(columns), np.nan).astype(np.float32)


@dataclass(frozen=True)
class Census(Arrays):
    """The series with the lowest hashes in each cell of the grid. Censuses of parts add up to that of the whole."""

    hashes: Array
    points: Array
    cells: Array
    counts: Array
    """How many series the cell holds in all, at its first row, and otherwise 0."""

    @classmethod
    def of(cls, batch: Batch, task: Task) -> "Census":
        points = signatures(batch, task)
        rows = np.flatnonzero(np.isfinite(points).all(axis=1))
        places = pd.DataFrame(np.rint(points[rows] / _CELL).astype(int))
        cells = pd.util.hash_pandas_object(places, index=False).to_numpy()
        return cls(batch.hashes[rows], points[rows], cells, np.ones(len(rows), int))._thinned()

    def __add__(self, other: "Census") -> "Census":
        return Census.join([self, other])._thinned().fullest(10 * _MOST_POINTS)

    @property
    def weights(self) -> Array:
        """[points] how many series each stands for."""
        cells = np.cumsum(self.counts > 0) - 1
        return (self.counts[self.counts > 0] / np.bincount(cells))[cells]

    def fullest(self, points: int) -> "Census":
        """Leave out the emptiest cells until about so many points remain."""
        if len(self) <= points:
            return self
        sizes = self.counts[self.counts > 0][np.cumsum(self.counts > 0) - 1]
        return self.take(np.sort(np.argsort(-sizes, kind="stable")[:points]))

    def _thinned(self) -> "Census":
        ordered = self.take(np.lexsort((self.hashes, self.cells)))
        firsts = np.searchsorted(ordered.cells, ordered.cells)
        counts = np.bincount(firsts, ordered.counts, len(firsts)).astype(int)
        return replace(ordered, counts=counts).take(np.arange(len(firsts)) - firsts < _PER_CELL)


def find_kinds(census: Census) -> Parameters:
    """Return labelled `points`, and the number of `series` by label; or nothing for a panel of one kind.

    Label 0 is the largest kind, and the others follow by size. A group joins the next denser one if it is too
    small, or too near. A large group must be further off, as the models of all series have seen much of it.
    """
    census = census.fullest(_MOST_POINTS)
    if census.weights.sum() < 2 * _FEWEST_SERIES:
        return {}
    order, parents, gaps = _density_peaks(census.points, census.weights)
    weights, labels = census.weights[order], np.arange(len(order))
    for place in np.flatnonzero(gaps <= _GAP):
        labels[place] = labels[parents[place]]
    for peak in np.flatnonzero(gaps > _GAP)[:0:-1]:
        size = weights[labels == peak].sum()
        if size < _FEWEST_SERIES or gaps[peak] < _GAP * (1 + 2 * np.sqrt(size / weights.sum())):
            labels[labels == peak] = labels[parents[peak]]
    largest = np.argsort(-np.bincount(labels, weights), kind="stable")[: 1 + _MOST_KINDS]
    labels = pd.Index(largest).get_indexer(labels).clip(0)
    series = np.bincount(labels, weights)
    return (
        {"points": census.points[order], "labels": labels, "series": series} if labels.any() else {}
    )


def _density_peaks(points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the points' order, densest first, and in that order each one's nearest denser point and its distance.

    See Rodriguez and Laio (2014). A thin tail flows back to the body that it belongs to, and a few series
    between two kinds do not join them. scikit-learn's HDBSCAN split such tails off, and missed scattered kinds.
    """
    parts = chunks(np.full(len(points), len(points)), 2_000_000)
    density = [
        np.maximum(1 - cdist(points[part], points) / _GAP, 0) ** 2 @ weights for part in parts
    ]
    order = np.argsort(-np.concatenate(density), kind="stable")
    points, places = points[order], np.arange(len(order))
    parents, gaps = places.copy(), np.zeros(len(order))
    for part in parts:
        distances = np.where(places < places[part, None], cdist(points[part], points), np.inf)
        parents[part], gaps[part] = distances.argmin(axis=1), distances.min(axis=1)
    return order, parents, gaps


def kinds_of(kinds: Parameters, batch: Batch, task: Task) -> Array:
    """Return [n] the label of the nearest point, or 0 for a series without a signature."""
    labels = np.zeros(len(batch), int)
    if kinds:
        points = signatures(batch, task)
        rows = np.isfinite(points).all(axis=1)
        labels[rows] = kinds["labels"][KDTree(kinds["points"]).query(points[rows])[1]]
    return labels
