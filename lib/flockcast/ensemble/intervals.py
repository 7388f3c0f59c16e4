"""Split-conformal prediction intervals around the combined forecast.

A held-out error is divided by a spread that is known at forecast time: the series' recent noise,
its size and the members' disagreement at that step, times a growth over the horizon. Quantiles
of these ratios, taken apart for each tail, give the bounds.
"""

import numpy as np
from scipy.special import stdtrit

from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.parameters import Parameters
from flockcast.ensemble.combiners.base import MemberForecasts

_TAIL = np.geomspace(0.0005, 0.5, 60)
_SHARES = np.concatenate([_TAIL, 1 - _TAIL[-2::-1]])
# Held-out series count against a random walk with Student errors as if it were this many.
_PRIOR_SERIES = 4


def calibrate(members: MemberForecasts, combined: Array) -> Parameters:
    """Learn from held-out forecasts, apart for regular and intermittent series."""
    ratios = (members.actual - combined) / _spread(members, combined)
    kinds = [_calibrate(ratios[members.intermittent == kind]) for kind in (False, True)]
    growth, quantiles = (np.array(part) for part in zip(*kinds, strict=True))
    # Series share shocks, so much of one window's lean to a side is chance. Keep half of it,
    # except for intermittent series, whose errors are one-sided by nature.
    quantiles[0] = 0.75 * quantiles[0] - 0.25 * quantiles[0, ::-1]
    return {"shares": _SHARES, "growth": growth, "quantiles": quantiles}


def bounds(
    calibration: Parameters, members: MemberForecasts, combined: Array, levels: Array, gaps: Array
) -> Array:
    """Return [n, levels, 2, horizon] nested bounds. `gaps` are periods since the last value."""
    shares = (1 + np.outer(levels / 100, [-1, 1])) / 2
    quantiles = np.array(
        [np.interp(shares, calibration["shares"], q) for q in calibration["quantiles"]]
    )
    quantiles = np.clip(quantiles, [-np.inf, 0], [0, np.inf])
    kind, steps = members.intermittent.astype(int), np.arange(1, combined.shape[1] + 1)
    spread = (
        _spread(members, combined)
        * calibration["growth"][kind]
        * np.sqrt(1 + gaps[:, None] / steps)
    )
    limits = combined[:, None, None] + quantiles[kind][..., None] * spread[:, None, None]
    return np.maximum(limits, members.lowest[:, None, None, None])


def _spread(members: MemberForecasts, combined: Array) -> Array:
    disagreement = np.nan_to_num(
        mean_of_finite(np.abs(members.forecasts - combined[:, None]), axis=1)
    )
    # Noise grows with the level, as that of counts does. Around zero the level says nothing.
    level = np.where(members.lowest[:, None] == 0, combined / members.size[:, None], 1)
    noise = members.noise[:, None] * np.sqrt(
        np.where(members.intermittent[:, None], 1, level.clip(0.1, 10))
    )
    return noise + disagreement + 0.002 * members.size[:, None]


def _calibrate(ratios: Array) -> tuple[Array, Array]:
    steps = np.arange(1, ratios.shape[1] + 1)
    growth, quantiles = np.sqrt(steps), stdtrit(4, _SHARES)
    known = np.isfinite(ratios)
    if not known.any():
        return growth, quantiles
    trust = len(ratios) / (len(ratios) + _PRIOR_SERIES)
    sizes = np.minimum(np.abs(ratios), np.quantile(np.abs(ratios[known]), 0.98)) + 1e-6
    seen, power = known.any(axis=0), 0.5
    if seen.sum() > 1:
        logs = np.log(mean_of_finite(sizes, axis=0)[seen])
        slope = np.polyfit(np.log(steps[seen]), logs, 1, w=np.sqrt(known.sum(axis=0)[seen]))[0]
        power += trust * (np.clip(slope, 0, 1) - power)
    growth = steps**power
    # The conformal correction: with few errors, reach a little further into each tail.
    shares = np.clip(0.5 + (_SHARES - 0.5) * (1 + 1 / known.sum()), 0, 1)
    found = np.quantile((ratios / growth)[known], shares)
    return growth, trust * found + (1 - trust) * quantiles
