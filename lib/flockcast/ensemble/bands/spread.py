"""The size of the error to expect: a first guess, times a factor that is learned from the situation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array, Arrays
from flockcast.core.parameters import Parameters
from flockcast.ensemble.bands.track_record import LOG_OFFSET, TrackRecord

# Intermittent series are calibrated apart, by the share of their values that are not 0.
_DENSITIES = (0.35, 0.12)
KINDS = 2 + len(_DENSITIES)


@dataclass(frozen=True)
class Situation(Arrays):
    """Arrays are [n, horizon] down to `events`, and then [n]."""

    forecasts: Array
    closed: Array
    disagreement: Array
    """The members' mean distance from the forecast."""
    own_band: Array
    """Half the 80% band of a member that gives one, or NaN."""
    events: Array
    track: TrackRecord
    size: Array
    noise: Array
    deviation: Array
    density: Array
    lengths: Array
    intermittent: Array
    whole: Array
    non_negative: Array

    @property
    def kinds(self) -> Array:
        """[n] 0 for a regular series, and from 1 ever sparser demand."""
        return self.intermittent * (1 + (self.density[:, None] < _DENSITIES).sum(axis=1))

    @property
    def track_spread(self) -> Array:
        """[n, horizon] the simple forecaster's usual error, in the series' units."""
        size = self.size[:, None]
        level = np.where(self.non_negative[:, None], self.forecasts + LOG_OFFSET * size, size)
        return self.track.errors * self.track.by_place * level

    @property
    def expected(self) -> Array:
        """[n, horizon] what each step is expected to add to a sum. A median of 0 says little about that."""
        recent = np.where(self.intermittent, self.size / 2, -np.inf)
        return np.maximum(self.forecasts, recent[:, None]) * ~self.closed


_LEAST_SPREAD = 0.002  # As a share of the series' size.
_SMALL_EVENT, _LARGE_EVENT = 0.15, 1.5  # In logs.
# In spreads. A larger miss is for the quantiles to cover, and must not tilt the fit.
_LARGEST_MISS = 3.0
_PASSES = 6
_MOST_CELLS = 200_000


class _Term(NamedTuple):
    values: Array
    usual: float
    """Its coefficient where there is no evidence."""
    doubt: float
    """The standard deviation of that prior."""


def first_guess(situation: Situation) -> Array:
    """Return [n, horizon]: the series' recent noise at the expected level, plus the members' disagreement."""
    noise = situation.noise[:, None] * np.sqrt(_relative_level(situation))
    # The mean change of rare demand says little about the size of one.
    noise = np.where(situation.intermittent[:, None], situation.deviation[:, None], noise)
    return noise + situation.disagreement + _LEAST_SPREAD * situation.size[:, None]


def spread_of(model: Parameters, situation: Situation) -> Array:
    """Return [n, horizon] the absolute error to expect. No term acts beyond its range in validation."""
    guess = first_guess(situation)
    logs = np.zeros(guess.shape)
    for term, slope, reach in zip(
        _terms(situation, guess), model["slopes"], model["reach"], strict=True
    ):
        logs += slope * np.clip(term.values, *reach)
    return guess * np.exp(logs) * ~situation.closed


def fit_spread(situation: Situation, misses: Array) -> Parameters:
    """Fit a gamma regression with a log link to [n, horizon] held-out errors, which are NaN where unknown."""
    guess = first_guess(situation)
    terms, cells = _terms(situation, guess), np.flatnonzero(np.isfinite(misses))
    cells = cells[np.random.default_rng(0).permutation(len(cells))[:_MOST_CELLS]]
    usual, precision = np.array([(one.usual, one.doubt**-2) for one in terms]).T
    if not len(cells):
        return {"slopes": np.zeros(len(terms)), "reach": np.zeros((len(terms), 2))}
    design = np.column_stack(
        [np.broadcast_to(one.values, guess.shape).flat[cells] for one in terms]
    )
    ratios, slopes = np.abs(misses / guess).flat[cells], usual.copy()
    slopes[0] = np.log(np.mean(ratios / np.exp(design @ slopes)) + 1e-6)
    # The steps of one series err together, so they count as fewer.
    weight = len(cells) ** -0.5 * np.count_nonzero(np.isfinite(misses).any(axis=1)) ** 0.5
    information = weight * design.T @ design + np.diag(precision)
    for _ in range(_PASSES):
        surprises = np.minimum(ratios / np.exp(design @ slopes), _LARGEST_MISS) - 1
        slopes += np.linalg.solve(
            information, weight * design.T @ surprises - precision * (slopes - usual)
        )
    return {"slopes": slopes, "reach": np.column_stack([design.min(axis=0), design.max(axis=0)])}


def _relative_level(situation: Situation) -> Array:
    """Around zero the level says nothing."""
    level = situation.forecasts / situation.size[:, None]
    return np.where(situation.non_negative[:, None], level.clip(0.05, 20), 1)


def _terms(situation: Situation, guess: Array) -> list[_Term]:
    """The constant comes first. Stored runs hold a slope for each term, by its place.

    The mean error of intermittent demand says little about its upper quantiles, so the first guess keeps
    its shape there, and only the step and the events scale it.
    """
    size, level, events = (
        situation.size[:, None],
        _relative_level(situation),
        np.abs(situation.events),
    )

    def over_guess(spread: Array) -> Array:
        return np.nan_to_num(np.log(np.clip(spread / guess, 0.1, 10)))

    common = [
        _Term(np.ones((1, 1)), 0, 10),
        _Term(np.log(np.arange(1, guess.shape[1] + 1)), 0.05, 0.1),
        _Term(np.minimum(events / _SMALL_EVENT, 1), 0, 0.3),
        _Term(np.minimum(events, _LARGE_EVENT), 0.2, 0.7),
    ]
    regular = [
        _Term(over_guess(situation.track.errors * size * level**0.75), 0.4, 0.15),
        _Term(np.nan_to_num(np.log(situation.track.recent.clip(0.2, 5)))[:, None], 0.2, 0.2),
        _Term(np.log(situation.track.by_place), 0.5, 0.3),
        _Term(np.log(level), 0, 0.2),
        _Term(situation.disagreement / guess, 0, 0.5),
        _Term(situation.lengths[:, None] ** -0.5, 0, 2),
        _Term(np.log(guess / size), 0, 0.1),
        _Term(over_guess(situation.own_band), 0, 0.5),
    ]
    if situation.intermittent.any():
        regular = [term._replace(values=np.zeros((1, 1))) for term in regular]
    return common + regular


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
