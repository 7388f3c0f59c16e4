"""Make forecasts add up, by summing the series or by weighted least squares.

Least squares is solved through its dual, which has a row per aggregate node and none per series. Each series
moves by its variance times the sum of its nodes' multipliers, within its limits. The nodes are then the sums of
their series, so they add up however far the search has come.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.ensemble.totals.nodes import sum_by

_ROUNDS = 8
_CLOSE = 1e-4  # In standard deviations. A smaller gap does not matter to any forecast.


@dataclass(frozen=True)
class Leaves:
    """The series at the bottom of the hierarchy."""

    summing: sparse.csr_array
    """[nodes, n] 1 where a series belongs to a node."""
    forecasts: Array
    """[n, horizon]"""
    variance: Array
    """[n]"""
    limits: Array
    """[n, 2] the lowest and the highest value that a forecast may take."""
    closed: Array | bool = False
    """[n, horizon] true where a forecast stays exactly 0."""

    def pulled(self, multipliers: Array) -> Array:
        """Return [n, horizon] the forecasts for [nodes, horizon] multipliers, regardless of their limits."""
        return np.asarray(self.forecasts + self.variance[:, None] * (self.summing.T @ multipliers))

    def moved(self, multipliers: Array) -> Array:
        return np.where(
            self.closed,
            0,
            np.clip(self.pulled(multipliers), self.limits[:, :1], self.limits[:, 1:]),
        )

    def sums(self, multipliers: Array) -> Array:
        return np.asarray(self.summing @ self.moved(multipliers))

    @property
    def overlaps(self) -> sparse.csr_array:
        """[nodes, nodes] the summed variance of the series that two nodes share."""
        return sparse.csr_array(self.summing @ sparse.diags_array(self.variance) @ self.summing.T)

    def overlaps_beside(self, held: "Leaves", variance: Array) -> sparse.csr_array:
        """Return the overlaps, less what the other nodes of `held`, of that `variance`, take back of any move."""
        shared = (held.summing @ sparse.diags_array(self.variance) @ self.summing.T).toarray()
        return self.overlaps - sparse.csr_array(
            shared.T @ _solve(_system(held.overlaps, variance)[0], shared)
        )


def summing_matrix(nodes: Array, ids: Array) -> sparse.csr_array:
    """Return [ids, n] 1 where a row of [n, levels] `nodes` has that id."""
    places = pd.Index(ids).get_indexer(nodes.ravel()).reshape(nodes.shape)
    series, levels = np.nonzero(places >= 0)
    return sparse.csr_array(
        (np.ones(len(series)), (places[series, levels], series)), (len(ids), len(nodes))
    )


def reconcile(
    forecasts: Array,
    variance: Array,
    overlaps: sparse.sparray,
    sums: Callable[[Array], Array],
    close: Array | float = _CLOSE,
) -> tuple[Array, Array]:
    """Return the multipliers and the reconciled forecasts of the nodes, both [nodes, horizon].

    `sums(multipliers)` is a pass over the series. One round solves the problem as if nothing else held the
    series back. Limits do, and so do other nodes, so each further round starts from the best mix of
    the earlier ones (Anderson acceleration).
    """
    series_variance = overlaps.diagonal()
    system, node_variance = _system(overlaps, variance)
    multipliers, scale = (
        np.zeros(forecasts.shape),
        np.sqrt(node_variance + series_variance)[:, None],
    )
    totals, movable, tried = sums(multipliers), (series_variance > 0)[:, None], []
    for _ in range(_ROUNDS):
        gaps = (forecasts - node_variance[:, None] * multipliers - totals) * movable
        if (np.abs(gaps) <= close * scale).all():
            break
        move = _solve(system, gaps)
        tried.append((multipliers + move, move, gaps))
        targets, moves, misses = map(np.array, zip(*tried[-4:], strict=True))
        # The weights sum to 1 and leave the least gap, for each step apart.
        products = np.einsum("anh,bnh->hab", moves, misses)
        ridge = 1e-10 * np.trace(products, axis1=1, axis2=2)[:, None, None] + 1e-300
        weights = np.linalg.solve(
            products / ridge + np.eye(len(targets)), np.ones((len(products), len(targets), 1))
        )[:, :, 0]
        multipliers = np.einsum("ha,anh->nh", weights / weights.sum(axis=1, keepdims=True), targets)
        totals = sums(multipliers)
    return multipliers, totals


def _system(overlaps: sparse.sparray, variance: Array) -> tuple[sparse.csr_array, Array]:
    """Return the dual's matrix, and the nodes' variances in it. Their floor keeps it invertible."""
    variance = np.maximum(variance, 1e-6 * overlaps.diagonal() + np.finfo(float).tiny)
    return sparse.csr_array(overlaps + sparse.diags_array(variance)), variance


def _solve(system: sparse.csr_array, gaps: Array) -> Array:
    """Conjugate gradients for all steps at once, on the system scaled to a diagonal of 1."""
    scale = sparse.diags_array(system.diagonal() ** -0.5)
    system, residual = scale @ system @ scale, scale @ gaps
    solution, direction = np.zeros(gaps.shape), residual.copy()
    norm = first_norm = (residual**2).sum(axis=0)
    for _ in range(1000):
        if (norm <= 1e-16 * first_norm).all():
            break
        image = system @ direction
        step = norm / np.maximum((direction * image).sum(axis=0), 1e-300)
        solution += step * direction
        residual -= step * image
        norm, previous_norm = (residual**2).sum(axis=0), norm
        direction = residual + norm / np.maximum(previous_norm, 1e-300) * direction
    return np.asarray(scale @ solution)


# Least squares blends both kinds of forecast, so summing is chosen only if its squared error is
# below this share of that of the nodes' own forecasts.
_CLEAR_LEAD = 0.5


def sums_are_better(held_out: Parameters, hashes: Array, levels: Array, ids: Array) -> bool:
    """Return whether the summed forecasts of the series clearly beat the nodes' own in validation.

    `hashes`, `levels` and [n, levels] `ids` describe a sample of the rows. If a node's series are
    only partly in it, their relative error stands for the node's. That errs towards least squares.
    """
    places = pd.Index(hashes).get_indexer(held_out["hashes"])
    known = (places >= 0) & np.isfinite(held_out["actual"]).all(axis=1)
    actual, forecasts, origins = (
        held_out[name][known] for name in ("actual", "forecasts", "origins")
    )
    levels, ids = levels[places[known]], ids[places[known]]
    misses, sizes, ratios = forecasts - actual, np.abs(actual).mean(axis=1), []
    for level in range(1, ids.shape[1] + 1):
        labels = pd.MultiIndex.from_arrays([ids[:, level - 1], origins])
        nodes = np.flatnonzero(levels == level)
        owners = labels[nodes].drop_duplicates().get_indexer(labels)
        series = np.flatnonzero((levels == 0) & (owners >= 0))
        if len(series) and labels[nodes].is_unique:
            sums = sum_by(owners[series], np.column_stack([sizes, misses])[series])
            ratios.append(_error_ratio(sums[:, 0], sums[:, 1:], sizes[nodes], misses[nodes]))
    return bool(ratios and np.mean(np.log(ratios)) < np.log(_CLEAR_LEAD))


def _error_ratio(
    summed_sizes: Array, summed_misses: Array, node_sizes: Array, node_misses: Array
) -> float:
    """Return the squared error of the summed series over that of the nodes' own forecasts.

    Sizes are [nodes] and misses [nodes, horizon]. The sums may lack the last nodes.
    """
    seen = np.flatnonzero(summed_sizes > 0)
    scaled = summed_misses[seen] * np.maximum(node_sizes[seen] / summed_sizes[seen], 1)[:, None]
    return float(((scaled**2).sum() + 1e-300) / ((node_misses[seen] ** 2).sum() + 1e-300))
