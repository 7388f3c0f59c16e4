"""Quantiles that allow for both outcomes of a doubt."""

from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array, chunks
from flockcast.repairs.doubt import Doubt
from flockcast.uncertainty.calibration import SHARES
from flockcast.uncertainty.distribution import Distribution

_MASSES = np.diff([0, *(SHARES[1:] + SHARES[:-1]) / 2, 1])
_SCENARIOS = (np.arange(50) + 0.5) / 50
_CELLS = 2_000_000


def with_doubt(
    errors: Distribution, doubt: Doubt, shares: Array, leads: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return [n, 1 + shares, horizon] forecasts and quantiles, and [n, 1 + shares, leads] the same of sums."""
    forecasts = errors.situation.forecasts
    paths = np.concatenate([forecasts[:, None], errors.bounds(shares)], axis=1)
    sums = np.empty((*paths.shape[:2], len(leads)))
    for at, lead in enumerate(leads):
        sums[:, :, at] = errors.sums(lead, shares)
    doubted = np.flatnonzero(doubt.chances.any(axis=1))
    cells = len(SHARES) * max(2 * forecasts.shape[1], len(_SCENARIOS)) * (1 + len(shares))
    for rows in (doubted[part] for part in chunks(np.full(len(doubted), cells), _CELLS)):
        own = replace(errors, situation=errors.situation.take(rows), gaps=errors.gaps[rows])
        steps = _steps(own, doubt.take(rows), shares)
        paths[rows] = np.where(doubt.chances[rows, None] > 0, steps, paths[rows])
        for at, lead in enumerate(leads):
            sums[rows, 0, at] = paths[rows, 0, :lead].sum(axis=1)
            sums[rows, 1:, at] = (
                _sums(own, doubt.take(rows), lead, shares) if lead > 1 else paths[rows, 1:, 0]
            )
    return paths, sums


def _steps(errors: Distribution, doubt: Doubt, shares: Array) -> Array:
    first, chances = errors.bounds(SHARES), doubt.chances[:, None]
    first = np.where(errors.situation.non_negative[:, None, None], np.maximum(first, 0), first)
    values = np.concatenate([first, doubt.other(first)], axis=1)
    masses = np.concatenate([_MASSES[:, None] * (1 - chances), _MASSES[:, None] * chances], axis=1)
    centre = doubt.resolved(
        errors.situation.forecasts[:, None], "mean" if errors.aims_at_mean else "median"
    )
    return np.concatenate([centre, _weighted_quantiles(values, masses, shares)], axis=1)


def _sums(errors: Distribution, doubt: Doubt, lead: int, shares: Array) -> Array:
    """In each scenario, the steps whose chance exceeds its own take the second outcome."""
    forecasts = errors.situation.forecasts[:, None]
    changed = doubt.chances[:, None, :lead] > _SCENARIOS[:, None]
    sizes = np.abs(forecasts[:, :, :lead]) + np.finfo(float).tiny
    factors = np.where(changed, doubt.factors[:, None, :lead], 1)
    factors = (factors * sizes).sum(axis=2) / sizes.sum(axis=2)
    offsets = (changed * doubt.offsets[:, None, :lead]).sum(axis=2)
    values = errors.sums(lead, SHARES)[:, None, 1:] * factors[:, :, None] + offsets[:, :, None]
    masses = np.broadcast_to(_MASSES / len(_SCENARIOS), values.shape)
    shape = (len(values), -1, 1)
    return _weighted_quantiles(values.reshape(shape), masses.reshape(shape), shares)[:, :, 0]


def _weighted_quantiles(values: Array, masses: Array, shares: Array) -> Array:
    """Return [n, shares, k] from [n, points, k]."""
    order = np.argsort(values, axis=1)
    reached = np.take_along_axis(masses, order, axis=1).cumsum(axis=1)
    places = (reached[:, None] < shares[:, None, None]).sum(axis=2)
    return np.take_along_axis(
        np.take_along_axis(values, order, axis=1), np.minimum(places, order.shape[1] - 1), axis=1
    )
