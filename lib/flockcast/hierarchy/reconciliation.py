"""Weighted least squares through its dual, which has a row per aggregate node and none per series.

Each series moves by its variance times the sum of its nodes' multipliers, within its limits. The
nodes are then the sums of their series, so they add up however far the search has come.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flockcast.core.arrays import Array
from flockcast.hierarchy.totals import sum_by

_ROUNDS = 6  # Each round is a pass over all series, so their number is bounded.
_CLOSE = 1e-4  # In standard deviations. A smaller gap does not matter to any forecast.
_MOST_STEPS = 1000  # A bound on the cost of conjugate gradients, should they converge slowly.
_SOLVED = 1e-16  # The squared residual, as a share of the first, at which they stop.
_LEAST_VARIANCE = 1e-6  # A node's, as a share of its series'. It keeps the system invertible.


@dataclass(frozen=True)
class Leaves:
    """The series at the bottom of the hierarchy."""

    nodes: Array
    """[n, levels] the number of each series' node at each level."""
    forecasts: Array
    """[n, horizon]"""
    variance: Array
    """[n]"""
    limits: Array
    """[n, 2] the lowest and the highest value that a forecast may take."""
    closed: Array | bool = False
    """[n, horizon] true where a forecast stays exactly 0."""

    def moved(self, multipliers: Array) -> Array:
        """Return [n, horizon] the reconciled forecasts for [nodes, horizon] multipliers."""
        pull = sum(multipliers[level] for level in self.nodes.T)
        moved = np.clip(
            self.forecasts + self.variance[:, None] * pull, self.limits[:, :1], self.limits[:, 1:]
        )
        return np.where(self.closed, 0, moved)

    def sums(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the nodes that these series add to, and [nodes, horizon] what they add."""
        moved, parts = self.moved(multipliers), []
        for level in self.nodes.T:
            nodes, owners = np.unique(level, return_inverse=True)
            parts.append((nodes, sum_by(owners, moved)))
        return np.concatenate([nodes for nodes, _ in parts]), np.vstack([sums for _, sums in parts])

    def overlaps(self, count: int) -> sparse.coo_array:
        """Return [count, count], upper triangular: the summed variance of the series that two nodes share."""
        series, levels = self.nodes.shape
        places = (self.nodes.ravel(), np.repeat(np.arange(series), levels))
        scaled = sparse.csr_array(
            (np.repeat(np.sqrt(self.variance), levels), places), (count, series)
        )
        return sparse.triu(scaled @ scaled.T)


def reconcile(
    forecasts: Array,
    variance: Array,
    overlaps: sparse.sparray,
    sums: Callable[[Array], Array],
    rounds: int = _ROUNDS,
) -> tuple[Array, Array]:
    """Return the multipliers and the reconciled forecasts of the nodes, both [nodes, horizon].

    `sums(multipliers)` is a pass over the series. One round solves the problem without limits.
    Each further one hands what the limits cut off to the other series.
    """
    series_variance = overlaps.diagonal()
    node_variance = np.maximum(variance, _LEAST_VARIANCE * series_variance + np.finfo(float).tiny)
    system = sparse.csr_array(
        overlaps + overlaps.T + sparse.diags_array(node_variance - series_variance)
    )
    multipliers = np.zeros(forecasts.shape)
    totals, movable = sums(multipliers), (series_variance > 0)[:, None]
    for _ in range(rounds):
        gaps = (forecasts - node_variance[:, None] * multipliers - totals) * movable
        if (np.abs(gaps) <= _CLOSE * np.sqrt(node_variance + series_variance)[:, None]).all():
            break
        multipliers += _solve(system, gaps)
        totals = sums(multipliers)
    return multipliers, totals


def _solve(system: sparse.csr_array, gaps: Array) -> Array:
    """Conjugate gradients for all steps at once, on the system scaled to a diagonal of 1."""
    scale = sparse.diags_array(system.diagonal() ** -0.5)
    system, residual = scale @ system @ scale, scale @ gaps
    solution, direction = np.zeros(gaps.shape), residual.copy()
    norm = first_norm = (residual**2).sum(axis=0)
    for _ in range(_MOST_STEPS):
        if (norm <= _SOLVED * first_norm).all():
            break
        image = system @ direction
        step = norm / np.maximum((direction * image).sum(axis=0), 1e-300)
        solution += step * direction
        residual -= step * image
        norm, previous_norm = (residual**2).sum(axis=0), norm
        direction = residual + norm / np.maximum(previous_norm, 1e-300) * direction
    return np.asarray(scale @ solution)
