"""Learn from held-out forecasts how far values fall from a forecast, in units of its spread.

The quantiles are those of the held-out errors, within kinds of series, for single steps and for sums. The spread
was fitted on the same errors, so their coverage is measured, and not guaranteed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from flockcast.core.arrays import Array, has_values, mean_of_finite, median_of_finite
from flockcast.core.parameters import Parameters
from flockcast.ensemble.bands.spread import (
    KINDS,
    Situation,
    bent_back,
    fit_spread,
    spread_of,
    straightened,
)
from flockcast.ensemble.bands.track_record import ORIGINS

_TAIL = np.geomspace(0.0005, 0.5, 60)
SHARES = np.concatenate([_TAIL, 1 - _TAIL[-2::-1]])
# Held-out paths count against a random walk with Student errors as if it were this many.
_PRIOR_PATHS = 4
_FEWEST_SERIES = 15  # Fewer of one density borrow from all intermittent series.
_LEADS = 60


def calibrate(situation: Situation, actual: Array, windows: Array, mean: bool) -> Parameters:
    """`actual` is [n, horizon] held-out values; `windows` [n] number each one's validation window."""
    actual = np.where(situation.closed, np.nan, actual)
    leads = np.unique(np.geomspace(1, actual.shape[1], _LEADS).round().astype(int))
    rows = ~situation.intermittent & has_values(actual)
    model, regular = _regular(situation.take(rows), actual[rows], windows[rows], leads, mean)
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
    situation: Situation, actual: Array, windows: Array, leads: Array, mean: bool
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
    replay = Replay.of(ratios, situation.track_spread / spread, situation.track.replays, windows)
    series, errors = replay.errors()
    errors = errors * spread[series]
    firsts = np.searchsorted(series, np.arange(len(situation)))
    some = firsts + np.arange(len(situation)) % np.diff(firsts, append=len(series))
    model = fit_spread(situation, errors[some])
    spread = _open_spread(model, situation)[series]
    paths = len(situation) + len(replay.shared) / 2  # Origins overlap by half.
    # The forecast is the centre. Which way a few windows leaned is chance.
    replayed = situation.take(series)
    errors -= spread * np.nanmedian(errors / spread)
    in_units = bent_back(errors[:, None], replayed)[:, 0]
    if mean:
        lean = spread * mean_of_finite(in_units / spread)
        errors, in_units = straightened(in_units - lean, replayed), in_units - lean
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


_LARGEST_OWN = 4.0  # In usual errors. A wild series must not pass for a rough period.
_SIZE_NOISE = 0.7  # The variance of the log of one absolute error's mean, times their number.
_CARRIED_OVER = 0.8  # How much of a rough period for the simple forecaster is one for the ensemble.
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples spread evenly, and follow no cycle of the origins.
_PRIOR_DRAWS = 3
_MOST_CELLS = 400_000
_PRIOR_WINDOWS = 5.0


class _Conditions(NamedTuple):
    """[origins, horizon], NaN where unknown."""

    shared: Array
    log_sizes: Array
    counts: Array

    @classmethod
    def of(cls, errors: list[Array]) -> "_Conditions":
        """Each of `errors` is [series, horizon], from one origin."""
        shared = np.array([median_of_finite(one, axis=0) for one in errors])
        own = (
            np.minimum(np.abs(one - middle), _LARGEST_OWN)
            for one, middle in zip(errors, shared, strict=True)
        )
        sizes = [mean_of_finite(one, axis=0) for one in own]
        counts = np.array([np.isfinite(one).sum(axis=0) for one in errors])
        return cls(shared, np.log(np.array(sizes) + 0.05), counts)


class Replay(NamedTuple):
    """Replay the held-out errors under the conditions of many past origins.

    Series that move together make a validation window one draw, however many they are: a Christmas, or a
    calm month. The track records show two things at every past origin: the error that all series shared,
    and how large their own errors were. So the ensemble's own errors are scaled to each origin, and that
    origin's shared error is added.
    """

    own: Array
    """[n, horizon] the ensemble's errors without what they share, as in a period of usual roughness."""
    shared: Array
    """[origins, horizon]"""
    sizes: Array
    """[origins, horizon] each origin's own errors over the usual ones."""

    @classmethod
    def of(cls, ratios: Array, units: Array, replays: Array, windows: Array) -> "Replay":
        """`ratios` are held-out errors over their spread, and `units` the track records' over the same.

        `replays` are those of `TrackRecord`, and `windows` [n] number each series' validation window.
        """
        unit = np.nan_to_num(median_of_finite(units, axis=0), nan=1)
        replays, places = replays.astype(np.float32), np.unique(windows, return_inverse=True)[1]
        rows = [places == at for at in range(places.max() + 1)]
        ensemble, simple = (
            _Conditions.of([one[own] for own in rows]) for one in (ratios, replays[:, 0])
        )
        past = _Conditions.of(list(replays[rows[0], 1:].transpose(1, 0, 2)))
        # An origin that most series do not reach back to tells of few, and so does a last step.
        known = past.counts >= max(0.5 * past.counts.max(), 1)
        past, simple = _without_skew(replays[rows[0], 1:], past, simple)
        sizes = np.exp(_CARRIED_OVER * _roughness(simple, past, known))
        own = (ratios - ensemble.shared[places]) / sizes[places]
        scale = unit * _shared_scale(ensemble.shared / unit, simple.shared, past.shared[known])
        shared = np.where(known, past.shared * scale, np.nan)
        shared = np.vstack([ensemble.shared, shared])
        steps = np.isfinite(shared).sum(axis=1)
        kept = steps > steps.max() / 2
        # Past origins only stand in for the windows that are lacking.
        kept[: len(rows)], kept[max(len(rows), ORIGINS + 2) :] = True, False
        shared = np.where(np.isnan(shared), np.nan_to_num(ensemble.shared[0]), shared)
        return cls(own, shared[kept], sizes[kept])

    def errors(self) -> tuple[Array, Array]:
        """Return [m] series, and [m, horizon] their errors at some origins. A shock may as well have either sign."""
        (count, horizon), origins = self.own.shape, len(self.shared)
        copies = int(np.clip(_MOST_CELLS // (count * horizon), 2, 2 * origins))
        series = np.repeat(np.arange(count), copies)
        signs, chosen = np.divmod(np.arange(len(series)) % (2 * origins), origins)
        # A few draws leave their own size in doubt, which Student's t allows for.
        freedom, shares = (
            _PRIOR_DRAWS + origins / 2,
            (np.arange(len(series)) + 0.5) * _GOLDEN_RATIO % 1,
        )
        scales = np.sqrt(freedom / chdtri(freedom, np.linspace(0.02, 0.98, 49)))[
            (shares * 49).astype(int)
        ]
        shocks = self.shared[chosen] * ((1 - 2 * signs) * scales)[:, None]
        return series, self.own[series] * self.sizes[chosen] + shocks


def _without_skew(replays: Array, *conditions: _Conditions) -> Iterator[_Conditions]:
    """Skewed errors have a median away from their mean at every origin. That is no shock."""
    errors = np.clip(replays[np.isfinite(replays)], -_LARGEST_OWN, _LARGEST_OWN)
    offset = np.median(errors) - errors.mean() if len(errors) else 0.0
    return (one._replace(shared=one.shared - offset) for one in conditions)


def _roughness(held_out: _Conditions, past: _Conditions, known: Array) -> Array:
    """Return [windows + origins, horizon] the log of each one's own errors over the usual, less what is chance."""
    logs = np.vstack([held_out.log_sizes, np.where(known, past.log_sizes, np.nan)])
    logs -= mean_of_finite(logs, axis=0)
    noise = _SIZE_NOISE / np.maximum(np.vstack([held_out.counts, past.counts]) - 1, 1e-3)
    signal = np.fmax(mean_of_finite(logs**2 - noise), 0)
    logs = np.nan_to_num(logs)
    return logs * signal / (signal + noise)


def _shared_scale(ensemble: Array, simple: Array, past: Array) -> float:
    """Return the ensemble's shared error over the simple forecaster's, from [windows, horizon] of each.

    The windows show that only once or twice, and a shock surprises all forecasters much alike.
    """
    both = np.isfinite(ensemble + simple)
    if not (both.any() and past.any()):
        return 1.0
    prior = _PRIOR_WINDOWS * np.mean(past**2)
    own, other = (len(both) * np.mean(one[both] ** 2) + prior for one in (ensemble, simple))
    return float(np.sqrt(own / other))
