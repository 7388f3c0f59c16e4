"""All that is known at the origin about how wrong a forecast may be."""

from dataclasses import dataclass, fields

import numpy as np

from flockcast.core.arrays import Array
from flockcast.uncertainty.track_record import LOG_OFFSET

# Intermittent series are calibrated apart, by the share of their values that are not 0.
_DENSITIES = (0.35, 0.12)
KINDS = 2 + len(_DENSITIES)


@dataclass(frozen=True)
class Situation:
    """Arrays are [n, horizon] down to `by_place`, and then [n]."""

    forecasts: Array
    closed: Array
    disagreement: Array
    """The members' mean distance from the forecast."""
    own_band: Array
    """Half the 80% band of a member that gives one, or NaN."""
    events: Array
    track_errors: Array
    by_place: Array
    recent_errors: Array
    size: Array
    noise: Array
    deviation: Array
    density: Array
    lengths: Array
    intermittent: Array
    whole: Array
    non_negative: Array

    def __len__(self) -> int:
        return len(self.forecasts)

    def take(self, rows: Array) -> "Situation":
        return Situation(*(getattr(self, one.name)[rows] for one in fields(self)))

    @property
    def kinds(self) -> Array:
        """[n] 0 for a regular series, and from 1 ever sparser demand."""
        return self.intermittent * (1 + (self.density[:, None] < _DENSITIES).sum(axis=1))

    @property
    def track_spread(self) -> Array:
        """[n, horizon] the simple forecaster's usual error, in the series' units."""
        size = self.size[:, None]
        level = np.where(self.non_negative[:, None], self.forecasts + LOG_OFFSET * size, size)
        return self.track_errors * self.by_place * level

    @property
    def expected(self) -> Array:
        """[n, horizon] what each step is expected to add to a sum. A median of 0 says little about that."""
        recent = np.where(self.intermittent, self.size / 2, -np.inf)
        return np.maximum(self.forecasts, recent[:, None]) * ~self.closed
