"""The calibrated errors around forecasts, as quantiles of steps and of sums."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.uncertainty.situation import Situation
from flockcast.uncertainty.skew import bent_back
from flockcast.uncertainty.spread import spread_of


@dataclass(frozen=True)
class Distribution:
    calibration: Parameters
    situation: Situation
    gaps: Array
    """[n] periods since the last value."""
    aims_at_mean: bool

    def bounds(self, shares: Array) -> Array:
        """Return [n, shares, horizon] quantiles. Those of sparse demand may lie below its mean."""
        ratios = self._at(shares, self.calibration["quantiles"], self.aims_at_mean)
        return self.situation.forecasts[:, None] + self.in_units(
            ratios[:, :, None] * self._widths[:, None]
        )

    def take(self, rows: Array) -> "Distribution":
        return replace(self, situation=self.situation.take(rows), gaps=self.gaps[rows])

    def sums(self, window: Array, shares: Array) -> Array:
        """Return [n, 1 + shares] the forecast and the quantiles of a sum. `window` weighs consecutive steps."""
        situation = self.situation
        ratios = self._at(np.append(0.5, shares), self._sum_table(window), True)
        values = (situation.expected @ window)[:, None] + ratios * (self._spreads @ window)[:, None]
        # Medians of sparse demand do not add up to the median of its sum.
        adds_up = ~situation.intermittent | self.aims_at_mean
        values[adds_up, 0] = situation.forecasts[adds_up] @ window
        return values

    def _sum_table(self, window: Array) -> Array:
        """Return [kinds, shares]. Sums were measured from the first step and up to the last; others lie between."""
        steps, calibration = np.flatnonzero(window), self.calibration

        def of_length(table: Array) -> Array:
            return np.apply_along_axis(
                lambda one: np.interp(len(steps), calibration["leads"], one), 1, table
            )

        first = of_length(calibration["sums"])
        if "last_sums" not in calibration:  # Runs before format 4 know only how single errors grow.
            growth = calibration["growth"]
            return (
                first
                * (growth[:, steps].sum(axis=1) / growth[:, : len(steps)].sum(axis=1))[:, None]
            )
        lateness = np.sqrt(steps[0] / max(len(window) - len(steps), 1))
        return first + lateness * (of_length(calibration["last_sums"]) - first)

    @property
    def variance(self) -> Array:
        """[n] the squared error to expect, as a mean over the steps."""
        squares = self.calibration["quantiles"] ** 2 @ np.gradient(self.calibration["shares"])
        with np.errstate(over="ignore"):
            return np.asarray(squares[self.kinds] * (self._widths**2).mean(axis=1))

    @cached_property
    def kinds(self) -> Array:
        return self.situation.kinds

    def spread(self) -> Array:
        """Return [n, horizon], by the model for regular series or that for intermittent ones."""
        spread = np.empty(self.situation.forecasts.shape)
        for kind in (0, 1):
            rows = self.situation.intermittent == kind
            model = {name: self.calibration[name][kind] for name in ("slopes", "reach")}
            spread[rows] = spread_of(model, self.situation.take(rows))
        return spread

    def in_units(self, errors: Array) -> Array:
        return bent_back(errors, self.situation)

    def _at(self, shares: Array, table: Array, is_free: bool) -> Array:
        """Return [n, shares]. Each lies on its own side of the forecast, unless sparse demand `is_free` of that."""
        ratios = np.array([np.interp(shares, self.calibration["shares"], row) for row in table])
        sided = np.clip(
            ratios, np.where(shares < 0.5, -np.inf, 0), np.where(shares > 0.5, np.inf, 0)
        )
        return np.where(
            (self.situation.intermittent & is_free)[:, None], ratios[self.kinds], sided[self.kinds]
        )

    @cached_property
    def _spreads(self) -> Array:
        steps = np.arange(1, self.situation.forecasts.shape[1] + 1)
        return self.spread() * np.sqrt(1 + self.gaps[:, None] / steps)

    @cached_property
    def _widths(self) -> Array:
        return self._spreads * self.calibration["growth"][self.kinds]
