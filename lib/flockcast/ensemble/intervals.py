"""Split-conformal prediction intervals around the combined forecast.

A held-out error is divided by a spread that is known at forecast time: the series' recent noise,
its size and the members' disagreement at that step, times a growth over the horizon. Quantiles
of these ratios, taken apart for each tail, give the bounds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from flockcast.core.arrays import Array, has_values, mean_of_finite, median_of_finite
from flockcast.core.parameters import Parameters
from flockcast.ensemble.combiners.base import MemberForecasts

_TAIL = np.geomspace(0.0005, 0.5, 60)
_SHARES = np.concatenate([_TAIL, 1 - _TAIL[-2::-1]])
# Held-out series count against a random walk with Student errors as if it were this many.
_PRIOR_SERIES = 4
_DENSITIES = (0.35, 0.12)
_KINDS = 2 + len(_DENSITIES)
_FEWEST_SERIES = 15
# Half the 80% band in spreads, and its power of the step, as most panels have them on validation.
_USUAL_WIDTH, _USUAL_GROWTH = 1.25, 0.17
_BLENDS = (0.0, 0.3, 0.6, 0.9)


def calibrate(members: MemberForecasts, combined: Array, mean: bool = False) -> Parameters:
    """Learn from held-out forecasts, apart for regular series and three densities of demand."""
    blend = _best_blend(members, combined)
    spread, kinds = _spread(members, combined, _KINDS, blend), _kinds(members, _KINDS)
    leads = np.unique(np.geomspace(1, combined.shape[1], 60).round().astype(int))
    summed, spread = (np.where(one > 0, one, np.nan) for one in (spread.cumsum(axis=1), spread))
    sums = (members.actual.cumsum(axis=1) - _centres(members, combined)) / summed
    ratios, found = (members.actual - combined) / spread, []
    for kind in range(_KINDS):
        rows = kinds == kind
        rows = members.intermittent if kind and rows.sum() < _FEWEST_SERIES else rows
        growth, quantiles = _calibrate(ratios[rows])
        # The prior takes the steps' errors to be as a random walk's.
        priors = [np.sqrt((np.arange(1, lead + 1) ** 2).sum()) / lead for lead in leads]
        by_lead = [
            _quantiles(sums[rows, lead - 1, None], prior)
            for lead, prior in zip(leads, priors, strict=True)
        ]
        if not kind:
            growth, quantiles = _towards_usual(ratios[rows], growth, quantiles)
            by_lead = [
                _with_shocks(one, ratios[rows], lead)
                for one, lead in zip(by_lead, leads, strict=True)
            ]
        found.append((growth, quantiles, by_lead))
    growth, quantiles, of_sums = (np.array(part) for part in zip(*found, strict=True))
    # Series share shocks, so much of one window's lean to a side is chance. Keep half of it,
    # except for intermittent series, whose errors are one-sided by nature.
    for regular in (quantiles[0], of_sums[0]):
        if mean:  # Errors around a mean are skewed by nature too, so only their centre moves.
            regular -= (regular @ np.gradient(_SHARES))[..., None] / 2
        else:
            regular[:] = 0.75 * regular - 0.25 * regular[..., ::-1]
    return {
        "shares": _SHARES,
        "blend": np.array(blend),
        "growth": growth,
        "quantiles": quantiles,
        "leads": leads,
        "sums": of_sums,
    }


@dataclass(frozen=True)
class Distribution:
    """The calibrated errors around [n, horizon] forecasts. `gaps` are periods since the last value."""

    calibration: Parameters
    members: MemberForecasts
    forecasts: Array
    gaps: Array

    def bounds(self, shares: Array, mean: bool) -> Array:
        """Return [n, shares, horizon] quantiles. Those of sparse demand may lie below its `mean`."""
        ratios = self._at(shares, self.calibration["quantiles"], mean)
        return self.forecasts[:, None] + ratios[:, :, None] * self._widths[:, None]

    def sums(self, lead: int, shares: Array, mean: bool) -> Array:
        """Return [n, 1 + shares] the forecast and the quantiles of the sum of `lead` periods."""
        if lead == 1:
            return np.column_stack([self.forecasts[:, 0], self.bounds(shares, mean)[:, :, 0]])
        leads, table = self.calibration["leads"], self.calibration["sums"]
        table = np.apply_along_axis(lambda one: np.interp(lead, leads, one), 1, table)
        ratios = self._at(np.append(0.5, shares), table, True)
        values = (
            _centres(self.members, self.forecasts)[:, lead - 1, None]
            + ratios * self._spreads[:, :lead].sum(axis=1)[:, None]
        )
        # Medians of sparse demand do not add up to the median of its sum.
        values[:, 0] = np.where(
            self.members.intermittent & (not mean),
            values[:, 0],
            self.forecasts[:, :lead].sum(axis=1),
        )
        return values

    @property
    def variance(self) -> Array:
        """[n] the squared error to expect, as a mean over the steps."""
        squares = self.calibration["quantiles"] ** 2 @ np.gradient(self.calibration["shares"])
        with np.errstate(over="ignore"):
            return np.asarray(squares[self._kind] * (self._widths**2).mean(axis=1))

    def _at(self, shares: Array, table: Array, free: bool) -> Array:
        ratios = np.array([np.interp(shares, self.calibration["shares"], row) for row in table])
        sided = np.clip(
            ratios, np.where(shares < 0.5, -np.inf, 0), np.where(shares > 0.5, np.inf, 0)
        )
        return np.where(
            (self.members.intermittent & free)[:, None], ratios[self._kind], sided[self._kind]
        )

    @cached_property
    def _kind(self) -> Array:
        return _kinds(self.members, len(self.calibration["growth"]))

    @cached_property
    def _spreads(self) -> Array:
        steps = np.arange(1, self.forecasts.shape[1] + 1)
        spread = _spread(
            self.members,
            self.forecasts,
            len(self.calibration["growth"]),
            float(self.calibration.get("blend", 0)),
        )
        return spread * np.sqrt(1 + self.gaps[:, None] / steps)

    @cached_property
    def _widths(self) -> Array:
        return self._spreads * self.calibration["growth"][self._kind]


def _towards_usual(ratios: Array, growth: Array, quantiles: Array) -> tuple[Array, Array]:
    """Shrink a window's width, lean and growth by how much its series erred together.

    However many they are, they then show one draw: a Christmas, or an unusually calm month.
    """
    counts = np.isfinite(ratios).sum(axis=0)
    if counts.max(initial=0) < 8 or ratios.shape[1] < 2:
        return growth, quantiles
    errors, counts = (ratios / growth)[:, counts >= 5], counts[counts >= 5]
    cap = np.nanquantile(np.abs(errors), 0.98)
    errors, chance = np.clip(errors, -cap, cap), np.mean(1 / counts)
    in_sign = (
        np.mean(mean_of_finite(errors, axis=0) ** 2) / (mean_of_finite(errors**2) + 1e-18) - chance
    )
    in_size = np.var(np.log(mean_of_finite(np.abs(errors), axis=0) + 1e-9)) - chance
    doubt = 1 - 1 / (1 + 4 * max(in_sign, 0) + 8 * max(in_size, 0))
    shrunk = growth ** (1 - doubt) * np.arange(1, len(growth) + 1) ** (doubt * _USUAL_GROWTH)
    low, middle, high = np.interp([0.1, 0.5, 0.9], _SHARES, quantiles)
    width = max((high - low) / 2 * growth.mean(), _USUAL_WIDTH / 10)
    return shrunk, (quantiles - doubt * middle) * (
        _USUAL_WIDTH / width
    ) ** doubt * growth.mean() / shrunk.mean()


def _with_shocks(quantiles: Array, ratios: Array, lead: int) -> Array:
    """Widen a sum's quantiles by the error that all series share.

    The first `lead` steps show one draw of it, and none of its spread. Every stretch of that
    length in the horizon gives another draw.
    """
    if len(ratios) < _FEWEST_SERIES:
        return quantiles
    shared = np.nan_to_num(median_of_finite(ratios, axis=0))
    shocks = np.convolve(shared, np.ones(lead) / lead, "valid")
    low, middle, high = np.interp([0.16, 0.5, 0.84], _SHARES, quantiles)
    own = (high - low) / 2 + 1e-9
    return quantiles + (quantiles - middle) * (
        np.sqrt(1 + min((shocks**2).mean() / own**2, 25)) - 1
    )


def _kinds(members: MemberForecasts, count: int) -> Array:
    """Runs of format 1 have two kinds: regular and intermittent."""
    sparser = (members.density[:, None] < _DENSITIES).sum(axis=1) if count == _KINDS else 0
    return members.intermittent * (1 + sparser)


def _centres(members: MemberForecasts, combined: Array) -> Array:
    """Return [n, horizon] what sums are expected to be. A median of 0 says little about that."""
    recent = np.where(members.intermittent, members.size / 2, -np.inf)
    return (np.maximum(combined, recent[:, None]) * ~members.closed).cumsum(axis=1)


def _best_blend(members: MemberForecasts, combined: Array) -> float:
    """Return the share of a member's own band in the spread that gives the least held-out quantile loss."""
    rows = (
        has_values(members.spread + members.actual)
        & ~members.intermittent
        & ~members.closed.all(axis=1)
    )
    if rows.sum() < _FEWEST_SERIES:
        return 0.0
    members, combined, losses = members.take(rows), combined[rows], []
    shares = np.array([0.05, 0.1, 0.25, 0.75, 0.9, 0.95])[:, None, None]
    misses = np.where(members.closed, np.nan, members.actual - combined)
    for blend in _BLENDS:
        spread = np.maximum(_spread(members, combined, _KINDS, blend), 1e-300)
        growth, quantiles = _calibrate(misses / spread)
        beyond = (
            misses - np.interp(shares, _SHARES, quantiles) * spread * growth
        ) / members.scale()
        losses.append(mean_of_finite(np.maximum(shares * beyond, (shares - 1) * beyond)))
    return _BLENDS[int(np.argmin(losses))]


def _spread(members: MemberForecasts, combined: Array, kinds: int, blend: float) -> Array:
    disagreement = np.nan_to_num(
        mean_of_finite(np.abs(members.forecasts - combined[:, None]), axis=1)
    )
    # Noise grows with the level, as that of counts does. Around zero the level says nothing.
    level = np.where(members.lowest[:, None] == 0, combined / members.size[:, None], 1)
    noise = members.noise[:, None] * np.sqrt(
        np.where(members.intermittent[:, None], 1, level.clip(0.1, 10))
    )
    if kinds == _KINDS:  # The mean change of rare demand says little about the size of one.
        noise = np.where(members.intermittent[:, None], members.deviation[:, None], noise)
    spread = noise + disagreement
    if blend:
        given = np.isfinite(members.spread) & ~members.intermittent[:, None]
        spread = np.where(given, (1 - blend) * spread + blend * members.spread, spread)
    return (spread + 0.002 * members.size[:, None]) * ~members.closed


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
    return growth, _quantiles(ratios / growth, 1.0)


def _quantiles(ratios: Array, prior: float) -> Array:
    """Return the quantiles of [series, any] ratios, shrunk towards Student errors of that scale."""
    known, expected = np.isfinite(ratios), prior * stdtrit(4, _SHARES)
    if not known.any():
        return expected
    trust = known.any(axis=1).sum() / (known.any(axis=1).sum() + _PRIOR_SERIES)
    # The conformal correction: with few errors, reach a little further into each tail.
    shares = np.clip(0.5 + (_SHARES - 0.5) * (1 + 1 / known.sum()), 0, 1)
    return trust * np.quantile(ratios[known], shares) + (1 - trust) * expected
