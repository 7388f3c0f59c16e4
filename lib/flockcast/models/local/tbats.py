"""TBATS (De Livera, Hyndman and Snyder 2011) with a compiled filter, for seasons of any real length.

The seed states are concentrated out by regression, as in the paper. The search is shorter than
the paper's. Box-Cox's power is 0, 1/2 or 1. That regression gives the AICc of every number of harmonics at once.
The power, the harmonics, the trend and the ARMA errors are settled one after the other.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy.special import boxcox, inv_boxcox

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.models.base import TooShort
from flockcast.models.local.statistical import StatsforecastModel
from flockcast.task import Task

_MOST_HARMONICS = 25  # All that a year of weeks has.
_LARGEST_ROOT = 1.01  # Of the filter. A season that never changes has roots of exactly 1.


class CompiledTbats(StatsforecastModel):
    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        values = batch.series(row)
        if len(values) < 8:
            raise TooShort
        size, seasons = np.abs(values).mean(), task.seasons_within(len(values) - 1, 1)
        powers = (1, 0.5, 0) if values.min() > 0 and task.aim == "median" else (1,)
        plain = min(
            (Form(values / size, power, np.zeros(0), np.array([0.3])).fitted() for power in powers),
            key=_aicc,
        )
        for at, season in enumerate(seasons):
            # Higher harmonics of a long season would repeat those of the shorter one.
            most = np.ceil(season / (seasons[at - 1] if at else 2)) - 1
            plain = plain.with_season(season, int(min(most, _MOST_HARMONICS, len(values) // 4)))
        plain = min((replace(plain, power=power).fitted() for power in powers), key=_aicc)
        best = min(plain, plain.with_trend([0.01]), plain.with_trend([0.01, 0.95]), key=_aicc)
        arma = self.library().AutoARIMA(d=0, seasonal=False, allowmean=False, approximation=True)
        orders = arma.fit(best.errors).model_["arma"][:2]
        if any(orders):
            best = min(best, best.with_arma(*orders), key=_aicc)
        return size * best.forecast(task.horizon)


def _aicc(form: "Form") -> float:
    count = len(form.rates) + form.states + (form.power != 1)
    jacobian = 2 * (form.power - 1) * np.log(form.values).sum() if form.power != 1 else 0
    return float(_criterion(form.errors @ form.errors, count, len(form.values)) - jacobian)


def _criterion(squares: Array, count: Array | int, length: int) -> Array:
    spare = np.maximum(length - count - 1, 1e-3)
    return length * np.log(squares + 1e-20) + 2 * count * length / spare


@dataclass(frozen=True)
class Form:
    """One model of a series."""

    values: Array
    power: float
    angles: Array
    """Of each harmonic, per period. Those of a season rise, and the next season starts lower."""
    rates: Array
    """Alpha; beta and phi, as far as `trend` goes; two gammas per season; and the AR and MA coefficients."""
    trend: int = 0
    orders: tuple[int, int] = (0, 0)

    @property
    def states(self) -> int:
        return 1 + bool(self.trend) + 2 * len(self.angles)

    @cached_property
    def _seasons(self) -> Array:
        return np.cumsum(np.diff(self.angles, prepend=np.inf) < 0) - 1

    @cached_property
    def _target(self) -> Array:
        return self.values if self.power == 1 else boxcox(self.values, self.power)

    def run(self, rates: Array, values: Array, states: Array) -> Array:
        """Return [seeds, periods] one-step forecasts, and bring the [seeds, states] up to date."""
        return _filter(values, states, rates, self.trend, self.angles, self._seasons, *self.orders)

    def _design(self) -> tuple[Array, Array]:
        """Return what each seed state adds to the one-step forecasts, and their errors without seeds."""
        units = np.eye(self.states, self.states + sum(self.orders))
        unseeded = self._target - self.run(self.rates, self._target, 0 * units[:1])[0]
        return self.run(self.rates, np.zeros(len(self.values)), units).T, unseeded

    @cached_property
    def seed(self) -> Array:
        found = np.linalg.lstsq(*self._design(), rcond=1e-8)[0]
        return np.pad(found, (0, sum(self.orders)))[None]

    @cached_property
    def errors(self) -> Array:
        return self._target - self.run(self.rates, self._target, self.seed.copy())[0]

    def forecast(self, horizon: int) -> Array:
        values = np.append(self._target, np.full(horizon, np.nan))
        path = self.run(self.rates, values, self.seed.copy())[0, -horizon:]
        if self.power == 1:
            return path
        return inv_boxcox(np.maximum(path, -1 / self.power) if self.power else path, self.power)

    def fitted(self) -> "Form":
        """Minimise the squared errors, over the rates and over the seed states in turn."""
        return self._with_best_rates()._with_best_rates()

    def _with_best_rates(self) -> "Form":
        least, damping = [np.inf], slice(2, 1 + self.trend)

        def squares(rates: Array) -> float:
            errors = self._target - self.run(rates, self._target, self.seed.copy())[0]
            total = errors @ errors
            if total < least[0]:  # Only a new best is worth the eigenvalues.
                discount = np.eye(self.seed.size)
                self.run(rates, np.zeros(1), discount)
                if np.abs(np.linalg.eigvals(discount)).max() > _LARGEST_ROOT:
                    return np.inf
            if np.isnan(total) or (np.abs(rates[damping] - 0.9) > 0.1).any():
                return np.inf
            least[0] = min(least[0], total)
            return float(np.log(total + 1e-20))

        steps = np.full(len(self.rates), 0.1)
        steps[1 : len(steps) - sum(self.orders)], steps[damping] = 0.001, -0.02
        simplex = self.rates + np.vstack([0 * steps, np.diag(steps)])
        options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 0.02 / len(self.values)}
        found = scipy.optimize.minimize(squares, self.rates, method="Nelder-Mead", options=options)
        return replace(self, rates=found.x)

    def with_season(self, season: float, most: int) -> "Form":
        """Add the best number of harmonics, from 0 to `most`. They are judged at the rates of a fit with six."""

        def having(count: int, rates: Array) -> Form:
            angles = 2 * np.pi * np.arange(1, count + 1) / season
            return replace(self, angles=np.append(self.angles, angles), rates=rates)

        if not most:
            return self
        rates = having(min(most, 6), np.append(self.rates, [0, 0])).fitted().rates
        design, errors = having(most, np.append(rates[:-2], [0, 0]))._design()
        explained = np.cumsum((np.linalg.qr(design)[0].T @ errors) ** 2)
        counts = self.states + 2 * np.arange(most + 1)
        squares = np.maximum(errors @ errors - explained[counts - 1], 0)
        best = int(_criterion(squares, counts + len(rates), len(errors)).argmin())
        return having(best, np.append(rates[:-2], [0, 0])).fitted() if best else self

    def with_trend(self, rates: list[float]) -> "Form":
        return replace(self, trend=len(rates), rates=np.insert(self.rates, 1, rates)).fitted()

    def with_arma(self, ar: int, ma: int) -> "Form":
        return replace(self, orders=(ar, ma), rates=np.pad(self.rates, (0, ar + ma))).fitted()


@compiled
def _filter(
    values: Array,
    states: Array,
    rates: Array,
    trend: int,
    angles: Array,
    seasons: Array,
    ar: int,
    ma: int,
) -> Array:
    """A row of `states` has the level, the slope, each harmonic's pair, and ARMA's lags. NaN is the future."""
    forecasts, first = np.empty((len(states), len(values))), 1 + (trend > 0)
    lags, cosines, sines = first + 2 * len(angles), np.cos(angles), np.sin(angles)
    damping, arma = rates[2] if trend == 2 else 1.0, rates[len(rates) - ar - ma :]
    for seed, state in enumerate(states):
        for period, value in enumerate(values):
            slope, expected, season = damping * state[1] if trend else 0.0, 0.0, 0.0
            for at in range(ar + ma):
                expected += arma[at] * state[lags + at]
            for at in range(first, lags, 2):
                season += state[at]
            forecasts[seed, period] = state[0] + slope + season + expected
            error = 0.0 if np.isnan(value) else value - forecasts[seed, period]
            shock = expected + error
            state[0] += slope + rates[0] * shock
            if trend:
                state[1] = slope + rates[1] * shock
            for number in range(len(angles)):
                at, gamma = first + 2 * number, 1 + trend + 2 * seasons[number]
                one, other = state[at], state[at + 1]
                state[at] = cosines[number] * one + sines[number] * other + rates[gamma] * shock
                state[at + 1] = (
                    cosines[number] * other - sines[number] * one + rates[gamma + 1] * shock
                )
            for at in range(len(state) - 1, lags, -1):
                state[at] = state[at - 1]
            if ar:
                state[lags] = shock
            if ma:
                state[lags + ar] = error
    return forecasts
