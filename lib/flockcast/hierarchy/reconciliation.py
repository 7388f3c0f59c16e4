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

_ROUNDS = 6
_CLOSE = 1e-4
_MOST_STEPS = 1000


@dataclass(frozen=True)
class Leaves:
    """Series, with [n, levels] the numbers of their nodes."""

    nodes: Array
    forecasts: Array
    variance: Array
    limits: Array
    closed: Array | bool = False

    def moved(self, multipliers: Array) -> Array:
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
        """Return the variance of the series that each two nodes share, above the diagonal."""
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
    shared = overlaps.diagonal()
    own = np.maximum(variance, 1e-6 * shared + np.finfo(float).tiny)
    system = sparse.csr_array(overlaps + overlaps.T + sparse.diags_array(own - shared))
    multipliers = np.zeros(forecasts.shape)
    totals, movable = sums(multipliers), (shared > 0)[:, None]
    for _ in range(rounds):
        gaps = (forecasts - own[:, None] * multipliers - totals) * movable
        if (np.abs(gaps) <= _CLOSE * np.sqrt(own + shared)[:, None]).all():
            break
        multipliers += _solve(system, gaps)
        totals = sums(multipliers)
    return multipliers, totals


def _solve(system: sparse.csr_array, right: Array) -> Array:
    """Conjugate gradients for all steps at once, on the system scaled to a diagonal of 1."""
    scale = sparse.diags_array(system.diagonal() ** -0.5)
    system, residual = scale @ system @ scale, scale @ right
    solution, direction = np.zeros(right.shape), residual.copy()
    size = first = (residual**2).sum(axis=0)
    for _ in range(_MOST_STEPS):
        if (size <= 1e-16 * first).all():
            break
        image = system @ direction
        step = size / np.maximum((direction * image).sum(axis=0), 1e-300)
        solution += step * direction
        residual -= step * image
        size, before = (residual**2).sum(axis=0), size
        direction = residual + size / np.maximum(before, 1e-300) * direction
    return np.asarray(scale @ solution)
