"""Sales cannot fall below zero, so a large error is more often upwards. On a root scale both sides are alike."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.uncertainty.situation import Situation
from flockcast.uncertainty.track_record import LOG_OFFSET

_POWER = 1 / 3  # The cube root makes a gamma variable nearly normal (Wilson and Hilferty).
_COUNT_OFFSET = 3.0  # Small counts are less skewed than that: 0 is an ordinary value.
# Beyond so many times the level the scale goes on straight. A cube would blow a wide band up without limit.
_BENT_UP_TO = 3.0
_LAST_ROOT = (_BENT_UP_TO**_POWER - 1) / _POWER
_LAST_SLOPE = _BENT_UP_TO ** (1 - _POWER)


def straightened(misses: Array, situation: Situation) -> Array:
    """Return [n, horizon] errors on the root scale, stretched so that small ones keep their size."""
    levels, bent = _levels(situation)
    ratios = 1 + misses / levels
    roots = (np.clip(ratios, 0, _BENT_UP_TO) ** _POWER - 1) / _POWER
    beyond = np.maximum(ratios - _BENT_UP_TO, 0) / _LAST_SLOPE
    return np.where(bent, levels * (roots + beyond), misses)


def bent_back(errors: Array, situation: Situation) -> Array:
    """The inverse, for [n, any, horizon] errors."""
    levels, bent = (one[:, None] for one in _levels(situation))
    roots = errors / levels
    ratios = (1 + _POWER * np.clip(roots, -1 / _POWER, _LAST_ROOT)) ** (1 / _POWER)
    beyond = np.maximum(roots - _LAST_ROOT, 0) * _LAST_SLOPE
    return np.where(bent, levels * (ratios + beyond - 1), errors)


def _levels(situation: Situation) -> tuple[Array, Array]:
    bent = (situation.non_negative & ~situation.intermittent)[:, None]
    offsets = LOG_OFFSET * situation.size + _COUNT_OFFSET * situation.whole
    return np.where(bent, situation.forecasts + offsets[:, None], 1), bent
