"""The calibrated errors around forecasts, as quantiles of steps and of sums, with both outcomes of a doubt."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flockcast.core.arrays import Array, chunks
from flockcast.core.parameters import Parameters
from flockcast.ensemble.bands.calibration import SHARES
from flockcast.ensemble.bands.spread import KINDS, Situation, bent_back, spread_of
from flockcast.ensemble.forecast import Outputs
from flockcast.history.survival import Doubt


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


_MASSES = np.diff([0, *(SHARES[1:] + SHARES[:-1]) / 2, 1])
_SCENARIOS = (np.arange(50) + 0.5) / 50
_CELLS = 2_000_000


def paths_with_doubt(errors: Distribution, doubt: Doubt, outputs: Outputs, ends: Array) -> Array:
    """Return [n, 1 + names, spans] the forecasts and quantiles of the steps and of the sums."""
    shares, horizon = outputs.shares, doubt.chances.shape[1]
    steps = np.concatenate([errors.situation.forecasts[:, None], errors.bounds(shares)], axis=1)
    for rows in _doubted(doubt, shares):
        mixed = _steps(errors.take(rows), doubt.take(rows), shares)
        steps[rows] = np.where(doubt.chances[rows, None] > 0, mixed, steps[rows])
    paths = outputs.spanned(steps, ends)  # That is right for a sum of one step, or of none.
    for rows, windows in outputs.windows(ends, horizon) if outputs.sum_count else ():
        own, own_doubt = errors.take(rows), doubt.take(rows)
        for at in np.flatnonzero(np.count_nonzero(windows, axis=1) > 1):
            sums = own.sums(windows[at], shares)
            for part in _doubted(own_doubt, shares):
                sums[part, 0] = paths[rows[part], 0, horizon + at]
                sums[part, 1:] = _sums(own.take(part), own_doubt.take(part), windows[at], shares)
            paths[rows, :, horizon + at] = sums
    return paths


def running_totals(errors: Distribution, doubt: Doubt, outputs: Outputs) -> Array:
    """Return [n, 1 + names, horizon] the sums up to each step, of values that are never negative."""
    horizon = doubt.chances.shape[1]
    leads, steps = (
        np.unique(np.geomspace(1, horizon, 30).round().astype(int)),
        np.arange(1, horizon + 1),
    )
    sums = Outputs(outputs.levels, outputs.quantiles, tuple(leads.tolist()))
    paths = paths_with_doubt(errors, doubt, sums, np.zeros(len(doubt), int))
    totals = paths[:, :1, :horizon].cumsum(axis=2)
    between = np.array([np.interp(steps, leads, at_lead) for at_lead in np.eye(len(leads))])
    return np.maximum.accumulate(
        np.maximum(totals + (paths[:, :, horizon:] - totals[:, :, leads - 1]) @ between, 0), axis=2
    )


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
