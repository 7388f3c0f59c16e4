"""The bands of formats 1 to 3, whose spread is a fixed formula."""

from functools import cached_property

import numpy as np

from flockcast.core.arrays import Array
from flockcast.uncertainty.distribution import Distribution
from flockcast.uncertainty.situation import KINDS

_LEVEL_RANGE = (0.1, 10)  # Noise follows the forecast only within these multiples of the size.
_LEAST_SPREAD = 0.002  # As a share of the size, so that no band is empty.


class FixedSpreadDistribution(Distribution):
    @cached_property
    def kinds(self) -> Array:
        """Format 1 has two kinds: regular and intermittent."""
        return (
            self.situation.kinds if self._has_densities else self.situation.intermittent.astype(int)
        )

    def spread(self) -> Array:
        situation, size = self.situation, self.situation.size[:, None]
        intermittent = situation.intermittent[:, None]
        level = np.where(situation.non_negative[:, None], situation.forecasts / size, 1)
        noise = situation.noise[:, None] * np.sqrt(
            np.where(intermittent, 1, level.clip(*_LEVEL_RANGE))
        )
        spread = (
            np.where(intermittent & self._has_densities, situation.deviation[:, None], noise)
            + situation.disagreement
        )
        if blend := float(self.calibration.get("blend", 0)):
            has_band = np.isfinite(situation.own_band) & ~intermittent
            spread = np.where(has_band, (1 - blend) * spread + blend * situation.own_band, spread)
        return (spread + _LEAST_SPREAD * size) * ~situation.closed

    def in_units(self, errors: Array) -> Array:
        return errors

    @property
    def _has_densities(self) -> bool:
        return len(self.calibration["growth"]) == KINDS
