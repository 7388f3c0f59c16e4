"""Learn from held-out forecasts how far values fall from a forecast, in units of its spread.

The quantiles are split-conformal, within kinds of series, for single steps and for sums.
"""

import numpy as np
from scipy.special import stdtrit

from flockcast.core.arrays import Array, has_values, mean_of_finite
from flockcast.core.parameters import Parameters
from flockcast.uncertainty.shared_errors import Replay
from flockcast.uncertainty.situation import KINDS, Situation
from flockcast.uncertainty.skew import bent_back, straightened
from flockcast.uncertainty.spread import fit_spread, spread_of

_TAIL = np.geomspace(0.0005, 0.5, 60)
SHARES = np.concatenate([_TAIL, 1 - _TAIL[-2::-1]])
# Held-out paths count against a random walk with Student errors as if it were this many.
_PRIOR_PATHS = 4
_FEWEST_SERIES = 15  # Fewer of one density borrow from all intermittent series.
_LEADS = 60


def calibrate(
    situation: Situation, actual: Array, replays: Array, windows: Array, mean: bool
) -> Parameters:
    """`actual` is [n, horizon] held-out values; see `Replay.of` for the rest."""
    actual = np.where(situation.closed, np.nan, actual)
    leads = np.unique(np.geomspace(1, actual.shape[1], _LEADS).round().astype(int))
    rows = ~situation.intermittent & has_values(actual)
    model, regular = _regular(
        situation.take(rows), actual[rows], replays[rows], windows[rows], leads, mean
    )
    rows = situation.intermittent & has_values(actual)
    sparse_model, sparse = _intermittent(situation.take(rows), actual[rows], leads)
    growth, quantiles, sums, last_sums = (
        np.array(part) for part in zip(regular, *sparse, strict=True)
    )
    spreads = {name: np.array([model[name], sparse_model[name]]) for name in model}
    return spreads | {
        "shares": SHARES,
        "growth": growth,
        "quantiles": quantiles,
        "leads": leads,
        "sums": sums,
        "last_sums": last_sums,
    }


Tables = tuple[Array, Array, Array, Array]
"""[horizon] the spread's growth, [shares] the quantiles of a step, and [leads, shares] those of
the sums of the first steps, and of the last."""


def _regular(
    situation: Situation, actual: Array, replays: Array, windows: Array, leads: Array, mean: bool
) -> tuple[Parameters, Tables]:
    misses = straightened(actual - situation.forecasts, situation)
    model = fit_spread(situation, misses)
    if not len(situation):
        return model, _tables(misses, misses, misses, situation.closed, leads, 0)
    # What was peculiar to the windows must not shape the spread, so that is fitted again without it.
    spread = _open_spread(model, situation)
    ratios = misses / spread
    if mean:  # Most values lie below a mean. That is no error that the series share.
        ratios += mean_of_finite((actual - situation.forecasts) / spread) - np.nanmedian(ratios)
    replay = Replay.of(ratios, situation.track_spread / spread, replays, windows)
    series, errors = replay.errors()
    errors = errors * spread[series]
    firsts = np.searchsorted(series, np.arange(len(situation)))
    some = firsts + np.arange(len(situation)) % np.diff(firsts, append=len(series))
    model = fit_spread(situation, errors[some])
    spread = _open_spread(model, situation)[series]
    # The forecast is the centre. Which way a few windows leaned is chance.
    replayed = situation.take(series)
    errors -= spread * np.nanmedian(errors / spread)
    in_units = bent_back(errors[:, None], replayed)[:, 0]
    if mean:
        lean = spread * mean_of_finite(in_units / spread)
        errors, in_units = straightened(in_units - lean, replayed), in_units - lean
    paths = len(situation) + len(replay.shared) / 2  # Origins overlap by half.
    return model, _tables(errors, in_units, spread, replayed.closed, leads, paths)


def _intermittent(
    situation: Situation, actual: Array, leads: Array
) -> tuple[Parameters, list[Tables]]:
    """Their errors are one-sided by nature, and mostly their own."""
    misses = actual - situation.forecasts
    model, found = fit_spread(situation, misses), []
    spread = _open_spread(model, situation)
    beyond = situation.expected - situation.forecasts
    for kind in range(1, KINDS):
        rows = situation.kinds == kind
        rows |= rows.sum() < _FEWEST_SERIES
        found.append(
            _tables(
                misses[rows],
                misses[rows],
                spread[rows],
                situation.closed[rows],
                leads,
                rows.sum(),
                beyond[rows],
            )
        )
    return model, found


def _open_spread(model: Parameters, situation: Situation) -> Array:
    return np.where(situation.closed, np.nan, spread_of(model, situation))


def _tables(
    errors: Array,
    in_units: Array,
    spread: Array,
    closed: Array,
    leads: Array,
    paths: float,
    beyond: Array | float = 0.0,
) -> Tables:
    """The errors are worth so many independent `paths`. In a sum, a step is expected to add `beyond` its forecast."""
    trust = paths / (paths + _PRIOR_PATHS)
    growth = _growth(errors / spread, trust)
    misses, spreads = (np.where(closed, 0, one) for one in (in_units - beyond, spread))

    def of_sums(order: slice, prior: Array) -> Array:
        summed = spreads[:, order].cumsum(axis=1)
        sums = misses[:, order].cumsum(axis=1) / np.where(summed > 0, summed, np.nan)
        return np.array(
            [_quantiles(sums[:, at], float(prior[at]), paths, len(sums)) for at in leads - 1]
        )

    # The prior takes the steps' errors to be as a random walk's, whose late steps err almost alike.
    steps = np.arange(1, errors.shape[1] + 1)
    return (
        growth,
        _quantiles(errors / spread / growth, 1.0, paths, paths * len(steps)),
        of_sums(slice(None), np.sqrt(np.cumsum(growth**2 * steps)) / steps),
        of_sums(slice(None, None, -1), np.cumsum(growth[::-1]) / steps),
    )


def _growth(ratios: Array, trust: float) -> Array:
    """Return [horizon] the power of the step that is left in the ratios. Without any, a random walk's."""
    steps, known = np.arange(1, ratios.shape[1] + 1), np.isfinite(ratios)
    seen = known.any(axis=0)
    if seen.sum() < 2:
        return np.sqrt(steps)
    sizes = np.minimum(np.abs(ratios), np.quantile(np.abs(ratios[known]), 0.98)) + 1e-6
    logs = np.log(mean_of_finite(sizes, axis=0)[seen])
    slope = np.polyfit(np.log(steps[seen]), logs, 1, w=np.sqrt(known.sum(axis=0)[seen]))[0]
    # Beyond the steps that were held out, nothing speaks against a random walk.
    last = steps[seen][-1]
    growth = np.minimum(steps, last) ** (trust * slope) * np.sqrt(np.maximum(steps / last, 1))
    return growth / growth[seen].mean()


def _quantiles(ratios: Array, prior: float, paths: float, draws: float) -> Array:
    """Return the quantiles of the ratios, shrunk towards Student errors of the `prior` scale."""
    known, expected = ratios[np.isfinite(ratios)], prior * stdtrit(4, SHARES)
    if not len(known):
        return expected
    trust = paths / (paths + _PRIOR_PATHS)
    # The conformal correction: with few `draws`, reach a little further into each tail.
    shares = np.clip(0.5 + (SHARES - 0.5) * (1 + 1 / min(draws, len(known))), 0, 1)
    return trust * np.quantile(known, shares) + (1 - trust) * expected
