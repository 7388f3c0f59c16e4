"""Sales cannot fall below zero, so a large error is more often upwards. On a root scale both sides are alike."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.uncertainty.situation import Situation
from flockcast.uncertainty.track_record import LOG_OFFSET

_POWER = 1 / 3  # The cube root makes a gamma variable nearly normal (Wilson and Hilferty).
_COUNT_OFFSET = 3.0  # Small counts are less skewed than that: 0 is an ordinary value.


def straightened(misses: Array, situation: Situation) -> Array:
    """Return [n, horizon] errors on the root scale, stretched so that small ones keep their size."""
    levels, bent = _levels(situation)
    roots = np.maximum(1 + misses / levels, 0) ** _POWER
    return np.where(bent, levels * (roots - 1) / _POWER, misses)


def bent_back(errors: Array, situation: Situation) -> Array:
    """The inverse, for [n, any, horizon] errors."""
    levels, bent = (one[:, None] for one in _levels(situation))
    return np.where(
        bent, levels * (np.maximum(1 + _POWER * errors / levels, 0) ** (1 / _POWER) - 1), errors
    )


def _levels(situation: Situation) -> tuple[Array, Array]:
    bent = (situation.non_negative & ~situation.intermittent)[:, None]
    offsets = LOG_OFFSET * situation.size + _COUNT_OFFSET * situation.whole
    return np.where(bent, situation.forecasts + offsets[:, None], 1), bent
