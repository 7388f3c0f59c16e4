"""A regression for each time of the day, for data with many periods a day.

The first stage explains a series by the weekday, the time of year, a level that bends every four weeks, and
piecewise linear curves of each known column and of its running means. The second explains each step's residual
by the latest residuals and by those at the same time of day. Every time of day has its own coefficients, which
are shrunk towards those of the whole day, and learn from its neighbours too.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from flockcast.core.arrays import Array, running_mean
from flockcast.core.batch import Batch
from flockcast.models.base import Forecasts, LocalModel
from flockcast.models.inputs.preprocessing import fourier
from flockcast.task import Task

_DAYS = 730  # One year had 2% more error on prices and loads.
_MOST_VALUES = 40_000
_FEWEST_DAYS = 14  # Each weekday twice.
_HALF_LIFE_DAYS = 365
_LEVEL_DAYS = 28  # With 10 or 90, the error was 1% and 3% higher.
_KNOTS = 5
_MEAN_DAYS = (
    0.25,
    1,
)  # The mean lags of the running means: buildings take time to warm and to cool.
_MOST_CURVES = 4  # Further columns act as lines, which bounds the work.
# Ridge penalties, with the series and the columns at a spread of 1. Five times either cost under 1%.
_SHARED_PENALTY, _PENALTY = 1.5, 4.0
_NEIGHBOUR_HOURS, _RESIDUAL_NEIGHBOUR_HOURS = 0.5, 1.5


class Curves(LocalModel):
    @property
    def reads_events(self) -> bool:
        return True

    def history(self, task: Task) -> int:
        day = task.periods_a_day
        return min(_DAYS, _MOST_VALUES // day) * day if day > 1 else 1

    def suits(self, batch: Batch, task: Task) -> Array:
        day = task.periods_a_day
        return (day > 1) & (np.minimum(batch.lengths, self.history(task)) >= _FEWEST_DAYS * day)

    def forecast(self, batch: Batch, task: Task) -> Forecasts:
        day = task.periods_a_day
        values, spread = np.empty((2, len(batch), task.horizon))
        week = (
            round(task.seasons[1] / day) if task.seasons[1:] and task.seasons[1] <= 7 * day else 1
        )
        for row in range(len(batch)):
            span = slice(batch.offsets[row] + batch.lengths[row] % day, batch.offsets[row + 1])
            known = (
                np.vstack([batch.known[span], batch.future[row]])
                if batch.known.shape[1]
                else np.empty((1, 0))
            )
            low, values[row], high = _forecast(
                batch.values[span], batch.observed[span], known, day, week, task
            )
            spread[row] = (high - low) / 2
        return Forecasts(values, spread=spread)


def _forecast(
    values: Array, observed: Array, known: Array, day: int, week: int, task: Task
) -> Array:
    """Return [3, horizon] the lower end of an 80% band, the forecast, and the upper end."""
    days, ahead = len(values) // day, -(-task.horizon // day)
    scaled, restore = _stabilised(values, task)
    targets, ages = scaled.reshape(days, day).T, np.arange(days)[::-1]
    weights = observed.reshape(days, day).T * np.exp2(-ages / _HALF_LIFE_DAYS) + 1e-9
    dated = _dated_columns(days, ahead, week)
    curves = _curve_columns(
        np.pad(known, ((0, (days + ahead) * day - len(known)), (0, 0)), "edge"), days * day, day
    )
    columns = np.concatenate([np.broadcast_to(dated, (day, *dated.shape)), curves], axis=2)
    robust, neighbours = weights, _neighbours(day, _NEIGHBOUR_HOURS)
    for _ in range(1 + (task.aim == "median")):
        usual = np.average(targets, axis=1, weights=robust)[:, None]
        gram, moments = _normal_equations(columns[:, :days], targets - usual, robust)
        shared = _ridge(gram, moments, np.full((1, day), 1 / day), _SHARED_PENALTY)
        slopes = shared + _ridge(gram, moments - gram @ shared, neighbours, _PENALTY)
        fitted = usual + (columns @ slopes)[:, :, 0]
        residuals = targets - fitted[:, :days]
        size = np.average(np.abs(residuals), weights=weights) + 1e-6
        robust = weights / np.maximum(np.abs(residuals) / (2 * size), 1)
    by_curves = (curves @ slopes[:, dated.shape[1] :])[:, :, 0]
    parts = np.stack([by_curves, fitted - by_curves], axis=2) / size
    corrections, errors = _corrections(residuals / size, parts, weights, week, task)
    paths = fitted[:, days:] + size * (
        corrections + np.array([-1.6, 0, 1.6])[:, None, None] * errors
    )
    return restore(paths.transpose(0, 2, 1).reshape(3, -1)[:, : task.horizon])


def _stabilised(values: Array, task: Task) -> tuple[Array, Callable[[Array], Array]]:
    """Return the values at a spread of 1, and the way back. For the median, peaks are damped."""
    size = np.abs(values).mean()
    shares = values / size
    middle = np.median(shares)
    width = 3 * np.abs(shares - middle).mean() + 1e-9
    forth, back = (
        (lambda x: np.arcsinh((x - middle) / width)),
        (lambda x: np.sinh(x) * width + middle),
    )
    if task.aim == "mean":
        forth = back = np.positive
    elif values.min() >= 0:
        forth, back = np.log1p, np.expm1
    damped = forth(shares)
    spread = damped.std() + 1e-9
    return (
        damped / spread,
        lambda scaled: (
            size
            * back(np.clip(scaled * spread, -30, 30) if task.aim == "median" else scaled * spread)
        ),
    )


def _dated_columns(days: int, ahead: int, week: int) -> Array:
    """Return [days + ahead, columns]. Large columns are hardly shrunk: the constant, and then the weekdays."""
    numbers = np.arange(days + ahead)[:, None]
    ramps = np.clip((days - 1 - numbers - np.arange(0, days, _LEVEL_DAYS)) / _LEVEL_DAYS, 0, 1)
    year = 365.25 * (week / 7 if week > 1 else 1)
    yearly = fourier(numbers[:, 0], year, 2 * (days > 1.1 * year))
    return np.hstack(
        [np.full(numbers.shape, 10), 3 * (numbers % week == np.arange(week)), yearly, ramps]
    )


def _curve_columns(known: Array, past: int, day: int) -> Array:
    """Return [day, days, columns] from [periods, columns] `known`, of which the first `past` are history."""
    blocks, curved = [np.empty((len(known), 0))], 0
    for values in np.nan_to_num(known).T:
        if not np.ptp(values[:past]):
            continue
        knots = np.quantile(values[:past], np.linspace(0, 1, _KNOTS + 2)[1:-1])
        if len(np.unique(knots)) < 3:  # An event, such as a holiday.
            blocks.append(3 * values[:, None] / np.abs(values[:past]).max())
            continue
        values, curved = (values - values[:past].mean()) / values[:past].std(), curved + 1
        if curved > _MOST_CURVES:
            blocks.append(2 * values[:, None])
            continue
        for signal in (values, *(running_mean(values, lag * day) for lag in _MEAN_DAYS)):
            knots = np.quantile(signal[:past], np.linspace(0, 1, _KNOTS + 2)[1:-1])
            blocks.append(np.column_stack([2 * signal, np.abs(signal[:, None] - knots)]))
    columns = np.hstack(blocks)
    columns -= columns[:past].mean(axis=0)
    return columns.reshape(len(known) // day, day, columns.shape[1]).transpose(1, 0, 2)


def _corrections(residuals: Array, parts: Array, weights: Array, week: int, task: Task) -> Array:
    """Return [2, day, days ahead] the residuals to expect, and their mean absolute errors.

    `residuals` and `weights` are [day, days]. `parts` [day, days + ahead, 2] add up to the first stage, whose
    change since the last day may be trusted less, or more. Every past day is an origin to learn from.
    """
    (day, days), ahead = residuals.shape, parts.shape[1] - residuals.shape[1]
    hour, daily = max(day // 24, 1), residuals.mean(axis=0)
    latest = [residuals[-count:].mean(axis=0) for count in (1, 3 * hour, 8 * hour)]
    recent = [running_mean(one, lag) for one in (daily, residuals) for lag in (0, 2, 9)]
    columns = np.stack(np.broadcast_arrays(*latest, *recent), axis=2)
    weekly = np.zeros((day, days + week))
    for weekday in range(week):
        weekly[:, week + weekday :: week] = running_mean(residuals[:, weekday::week], 2.3)
    found = np.zeros((2, day, ahead))
    for later in range(1, ahead + 1):
        count = days - later
        if count < _FEWEST_DAYS // 2:  # Too few origins reach so far.
            found[1, :, later - 1] = np.abs(residuals).mean(axis=1)
            continue
        same_weekday = weekly[:, np.arange(days) + (later - 1) % week + 1, None]
        inputs = np.concatenate(
            [columns, same_weekday, 0.3 * (parts[:, later : days + later] - parts[:, :days])],
            axis=2,
        )
        targets, given = residuals[:, later:], weights[:, later:]
        neighbours = _neighbours(day, _RESIDUAL_NEIGHBOUR_HOURS * min(3 * later - 2, 7))
        misses = np.abs(targets) / 4
        for _ in range(1 + (task.aim == "median")):
            robust = given / np.maximum(misses, 0.5) if task.aim == "median" else given
            slopes = _ridge(
                *_normal_equations(inputs[:, :count], targets, robust), neighbours, _PENALTY
            )
            expected = (inputs @ slopes)[:, :, 0]
            misses = np.abs(targets - expected[:, :count])
        near = _neighbours(day, 1)
        found[:, :, later - 1] = (
            expected[:, -1],
            near
            @ running_mean(misses * given, 30)[:, -1]
            / (near @ running_mean(given, 30)[:, -1]),
        )
    return found


@lru_cache(maxsize=16)
def _neighbours(day: int, hours: float) -> Array:
    """Return [day, day] how much each time of the day learns from each other."""
    return np.exp(-0.5 * ((np.arange(day)[:, None] - np.arange(day)) / (hours * day / 24)) ** 2)


def _normal_equations(columns: Array, targets: Array, weights: Array) -> tuple[Array, Array]:
    weighted = (columns * weights[:, :, None]).transpose(0, 2, 1)
    return weighted @ columns, weighted @ targets[:, :, None]


def _ridge(gram: Array, moments: Array, shares: Array, penalty: float) -> Array:
    """Solve the [day, ...] equations, each as the sum of all with its row of `shares`."""
    pooled = np.tensordot(shares, gram, 1) + penalty * np.eye(gram.shape[1])
    return np.linalg.solve(pooled, np.tensordot(shares, moments, 1))
