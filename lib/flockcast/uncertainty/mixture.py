"""Quantiles that allow for both outcomes of a doubt."""

import numpy as np

from flockcast.core.arrays import Array, chunks
from flockcast.repairs.doubt import Doubt
from flockcast.uncertainty.calibration import SHARES
from flockcast.uncertainty.distribution import Distribution

_MASSES = np.diff([0, *(SHARES[1:] + SHARES[:-1]) / 2, 1])
_SCENARIOS = (np.arange(50) + 0.5) / 50
_CELLS = 2_000_000


def steps_with_doubt(errors: Distribution, doubt: Doubt, shares: Array) -> Array:
    """Return [n, 1 + shares, horizon] forecasts and quantiles."""
    paths = np.concatenate([errors.situation.forecasts[:, None], errors.bounds(shares)], axis=1)
    for rows in _doubted(doubt, shares):
        steps = _steps(errors.take(rows), doubt.take(rows), shares)
        paths[rows] = np.where(doubt.chances[rows, None] > 0, steps, paths[rows])
    return paths


def sums_with_doubt(
    errors: Distribution, doubt: Doubt, paths: Array, shares: Array, windows: Array
) -> Array:
    """Return [n, 1 + shares, windows] the same of sums, from the steps' `paths` and [windows, horizon] weights."""
    sums = paths @ windows.T  # That is right for a window of one step, or of none.
    for at in np.flatnonzero(np.count_nonzero(windows, axis=1) > 1):
        added = sums[:, 0, at].copy()
        sums[:, :, at] = errors.sums(windows[at], shares)
        for rows in _doubted(doubt, shares):
            sums[rows, 0, at] = added[rows]
            sums[rows, 1:, at] = _sums(errors.take(rows), doubt.take(rows), windows[at], shares)
    return sums


def _doubted(doubt: Doubt, shares: Array) -> list[Array]:
    """Return the series in doubt, in parts that bound the memory."""
    rows = np.flatnonzero(doubt.chances.any(axis=1))
    cells = len(SHARES) * max(2 * doubt.chances.shape[1], len(_SCENARIOS)) * (1 + len(shares))
    return [rows[part] for part in chunks(np.full(len(rows), cells), _CELLS)]


def _steps(errors: Distribution, doubt: Doubt, shares: Array) -> Array:
    first, chances = errors.bounds(SHARES), doubt.chances[:, None]
    first = np.where(errors.situation.non_negative[:, None, None], np.maximum(first, 0), first)
    values = np.concatenate([first, doubt.other(first)], axis=1)
    masses = np.concatenate([_MASSES[:, None] * (1 - chances), _MASSES[:, None] * chances], axis=1)
    centre = doubt.resolved(
        errors.situation.forecasts[:, None], "mean" if errors.aims_at_mean else "median"
    )
    return np.concatenate([centre, _weighted_quantiles(values, masses, shares)], axis=1)


def _sums(errors: Distribution, doubt: Doubt, window: Array, shares: Array) -> Array:
    """In each scenario, the steps whose chance exceeds its own take the second outcome."""
    forecasts = errors.situation.forecasts[:, None]
    changed = doubt.chances[:, None] > _SCENARIOS[:, None]
    sizes = (np.abs(forecasts) + np.finfo(float).tiny) * window
    factors = np.where(changed, doubt.factors[:, None], 1)
    factors = (factors * sizes).sum(axis=2) / sizes.sum(axis=2)
    offsets = (changed * doubt.offsets[:, None]) @ window
    values = errors.sums(window, SHARES)[:, None, 1:] * factors[:, :, None] + offsets[:, :, None]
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
