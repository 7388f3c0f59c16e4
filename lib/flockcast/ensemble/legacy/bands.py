"""The bands of formats 1 to 3, whose spread is a fixed formula."""

from functools import cached_property

import numpy as np

from flockcast.core.arrays import Array
from flockcast.uncertainty.distribution import Distribution
from flockcast.uncertainty.situation import KINDS


class FixedSpreadDistribution(Distribution):
    @cached_property
    def kinds(self) -> Array:
        """Format 1 has two kinds: regular and intermittent."""
        return (
            self.situation.kinds if self._has_densities else self.situation.intermittent.astype(int)
        )

    def spread(self) -> Array:
        own, size = self.situation, self.situation.size[:, None]
        intermittent = own.intermittent[:, None]
        level = np.where(own.non_negative[:, None], own.forecasts / size, 1)
        noise = own.noise[:, None] * np.sqrt(np.where(intermittent, 1, level.clip(0.1, 10)))
        spread = (
            np.where(intermittent & self._has_densities, own.deviation[:, None], noise)
            + own.disagreement
        )
        if blend := float(self.calibration.get("blend", 0)):
            given = np.isfinite(own.own_band) & ~intermittent
            spread = np.where(given, (1 - blend) * spread + blend * own.own_band, spread)
        return (spread + 0.002 * size) * ~own.closed

    def in_units(self, errors: Array) -> Array:
        return errors

    @property
    def _has_densities(self) -> bool:
        return len(self.calibration["growth"]) == KINDS
