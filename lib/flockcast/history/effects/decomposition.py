"""A batch split into level, trend, seasons and events."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flockcast.core.arrays import Array, chunks, median_of_finite
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.history.effects.design import Design
from flockcast.history.effects.prior import prior_of
from flockcast.history.effects.regression import Prior, Solution, effect_of, solve
from flockcast.history.effects.terms import Terms, season_name
from flockcast.history.remainder import Remainder
from flockcast.history.zeros import State, Zeros
from flockcast.task import Task

_CHUNK_ROWS = 200_000  # Bounds the memory that the terms take.
_LAST_RESIDUALS = 5  # Few enough to be recent, and enough for their median to ignore two outliers.
_DRIFT_KEPT = 0.5  # Recent residuals are partly noise, so only this share is carried forward.
_MEAN_RATIO_LIMITS = (0.5, 4)  # One extreme value must not rescale a whole forecast without limit.


@dataclass(frozen=True)
class Decomposition:
    """The regression, fitted to each series of a batch."""

    design: Design
    solution: Solution

    @classmethod
    def of(
        cls, parameters: Parameters, batch: Batch, task: Task, zeros: Zeros | None = None
    ) -> "Decomposition":
        design = Design.of(parameters, batch, task, zeros)
        return cls(design, _fit(parameters, design, np.arange(len(batch)), task))

    def refitted(
        self, parameters: Parameters, batch: Batch, without: Array, series: Array, task: Task
    ) -> "Decomposition":
        """Fit some series again, on the values that they have in `batch`, `without` the marked [N] ones."""
        scale, rows = self.design.scale, self.design.rows
        if not len(series):
            return self
        design = replace(
            self.design,
            batch=batch,
            targets=rows.joined(scale.apply(batch.values, batch.owners), 0.0),
            weights=self.design.weights * rows.joined(~without, False),
        )
        refit = _fit(parameters, design, series, task)
        chosen = np.isin(np.arange(len(batch)), series)
        solution = self.solution._replace(
            coefficients=np.where(chosen[:, None], refit.coefficients, self.solution.coefficients),
            noise=np.where(chosen, refit.noise, self.solution.noise),
            fitted=np.where(chosen[rows.owners], refit.fitted, self.solution.fitted),
        )
        return Decomposition(design, solution)

    def effect(self, chosen: Callable[[Terms], bool]) -> Array:
        """Return [rows] what the chosen terms add, on the regression's scale."""
        columns = self.design.by_column([chosen(terms) for terms in self.design.terms])
        return effect_of(self.design, self.solution.coefficients, columns)

    @cached_property
    def events(self) -> Array:
        """[rows] the effect of holidays, the calendar and known columns, on the regression's scale."""
        return self.effect(lambda terms: terms.event)

    def remainder(self, task: Task) -> Remainder:
        """Return the history without its trend, seasons and events: the level and the noise."""
        design, past = self.design, self.design.rows.past
        used = np.flatnonzero(design.weights[past] > 0)
        explained = self.effect(lambda terms: True)[past]
        values = (design.targets[past] - explained)[used]
        return Remainder(
            design.batch, task, design.scale, used, explained[used], values, self.solution.noise
        )

    @cached_property
    def drift(self) -> Array:
        """[n] a correction to the forecast from the last residuals, which the level is too stiff to follow."""
        design, batch = self.design, self.design.batch
        used = np.flatnonzero(design.weights > 0)
        offsets = np.searchsorted(used, design.rows.offsets)
        places = offsets[1:, None] - np.arange(1, _LAST_RESIDUALS + 1)
        # A series with too few residuals reads the NaN at the end.
        residuals = np.append((design.targets - self.solution.fitted)[used], np.nan)
        latest = residuals[np.where(places >= offsets[:-1, None], places, -1)]
        drift = np.nan_to_num(median_of_finite(latest)) * _DRIFT_KEPT
        return drift * ~design.scale.sparse * (batch.lengths > 0)

    def forecasts(self, task: Task) -> Array:
        """Return [n, horizon] sales, as if no period were closed. A mean allows for further stock-outs."""
        scaled = self.design.rows.ahead(self.solution.fitted) + self.drift[:, None]
        return self.in_units(scaled, task) * (1 - self.shortage_ahead(task))

    def shortage_ahead(self, task: Task) -> Array:
        """Return [n, horizon] the share of demand that stock-outs are expected to take.

        A series is in stock now and runs out at its past rate, as in a Markov chain of two states. So its
        chance of being out rises towards its past share. The median is not lowered.
        """
        design, batch = self.design, self.design.batch
        is_out = design.zeros.past == State.OUT_OF_STOCK
        runs = batch.reduce(np.add, is_out & ~np.roll(is_out, 1))
        mean_length = np.maximum(batch.reduce(np.add, is_out) / np.maximum(runs, 1), 1)
        rate = 1 / (mean_length * (1 - design.shortage))
        reached = -np.expm1(-rate[:, None] * np.arange(1, task.horizon + 1))
        return design.shortage[:, None] * reached * (task.aim == "mean")

    def in_units(self, scaled: Array, task: Task) -> Array:
        """Turn [n, steps] values on the regression's scale into forecasts."""
        series = np.arange(len(scaled))[:, None]
        values = self.design.scale.restore(scaled, series)
        ratio, gap = self._to_mean if task.aim == "mean" else (1, 0)
        return values * ratio + gap

    @cached_property
    def _to_mean(self) -> tuple[Array, Array]:
        """[n, 1] factors and offsets that make the fit's mean equal to that of the history.

        Logarithms and robust weights both bias the fit. A series in logs gets a factor, any other an offset.
        """
        design, scale, owners = self.design, self.design.scale, self.design.rows.owners

        def weighted_sum(values: Array) -> Array:
            relative = design.weights * values / scale.sizes[owners]
            return np.bincount(owners, relative, len(scale.sizes))

        fitted = weighted_sum(scale.restore(self.solution.fitted, owners))
        actual = weighted_sum(design.rows.joined(design.batch.values, 0.0))
        weights = weighted_sum(scale.sizes[owners])
        ratio = np.clip((actual + 1e-9) / (fitted + 1e-9), *_MEAN_RATIO_LIMITS)
        gap = (actual - fitted) / (weights + 1e-9) * scale.sizes
        return np.where(scale.logged, ratio, 1)[:, None], np.where(scale.logged, 0, gap)[:, None]


def _fit(parameters: Parameters, design: Design, series: Array, task: Task) -> Solution:
    """Fit the given series.

    A model of format 4 also holds how each static category's events differ from the panel's, and its young
    series start from those. The solver takes one prior, so that effect is taken out first and put back after.
    """
    if "family_effects" not in parameters:
        return _fit_to_panel_prior(parameters, design, series, task)
    batch, levels = design.batch, np.array(task.static_levels, int)
    young = batch.lengths < parameters["young_length"]
    young[np.flatnonzero(batch.families.astype(bool))] = True
    codes = (batch.static[:, : len(levels)] + levels.cumsum() - levels)[:, levels > 0]
    offsets = parameters["family_effects"][np.nan_to_num(codes, nan=levels.sum()).astype(int)].sum(
        axis=1
    )
    offsets = offsets * (young & design.scale.logged)[:, None].astype(float)
    explained = effect_of(design, offsets, np.ones(offsets.shape[1]))
    solution = _fit_to_panel_prior(
        parameters, replace(design, targets=design.targets - explained), series, task
    )
    solution.coefficients[:, : offsets.shape[1]] += offsets
    solution.fitted[:] += explained
    return solution


def _fit_to_panel_prior(
    parameters: Parameters, design: Design, series: Array, task: Task
) -> Solution:
    """Fit each series with the prior for its scale. Fit again those whose season is unlike the panel's."""
    solution, is_logged = None, design.scale.logged
    for logged in (False, True):
        prior = prior_of(parameters, logged)
        solution = solve(design, prior, series[is_logged[series] == logged], solution)
    assert solution
    if "own_seasons" in parameters:
        unusual = series[has_own_season(design, solution, task)[series]]
        for logged in np.unique(is_logged[unusual]):
            prior = with_free_season(prior_of(parameters, logged), design, task)
            solution = solve(design, prior, unusual[is_logged[unusual] == logged], solution)
    return solution


def in_parts(batch: Batch, task: Task) -> Iterator[Batch]:
    """Yield the batch a few series at a time, because the terms take far more memory than the values."""
    series = np.arange(len(batch))
    return (batch.take(series[part]) for part in chunks(batch.lengths + task.horizon, _CHUNK_ROWS))


def forecast_effects(parameters: Parameters, batch: Batch, task: Task) -> Array:
    """Return [n, horizon] the effects model's forecasts, with 0 in closed periods."""
    forecasts = []
    for part in in_parts(batch, task):
        decomposition = Decomposition.of(parameters, part, task)
        closed = decomposition.design.rows.ahead(decomposition.design.zeros.closures.causes) >= 0
        forecasts.append(np.where(closed, 0, decomposition.forecasts(task)))
    return np.concatenate(forecasts)


_SIGNIFICANT = 3.0  # In standard errors of a correlation. Chance seldom gives more.
_LARGEST_RESIDUAL = 3.0  # In standard deviations. Two outliers must not make a correlation.
_LEAST_CORRELATION = 0.4  # In a long series, far less is significant, and does no harm.
_FREE_VARIANCE = 25.0  # In variances of the series' noise: wide enough for the data to decide.


def has_own_season(design: Design, solution: Solution, task: Task) -> Array:
    """Mark [n] the series whose residuals repeat after the shortest season, more than after half of it.

    A series whose season is unlike any other's must not be shrunk towards the panel's. Otherwise the season
    stays in its residuals, passes for noise, and is credited to events.
    """
    rows, season, used = design.rows, task.season_length, design.weights > 0
    if season == 1:
        return np.zeros(len(design.batch), bool)
    residuals = np.where(used, (design.targets - solution.fitted) / solution.noise[rows.owners], 0)
    residuals = np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)

    def products(lag: int) -> Array:
        return np.add.reduceat(residuals * rows.shifted(residuals, lag), rows.offsets[:-1])

    squares = np.add.reduceat(residuals**2, rows.offsets[:-1])
    # Residuals that merely drift are correlated at half a season too.
    seasonal = products(season) - np.maximum(products(season // 2), 0)
    counts = np.add.reduceat(used, rows.offsets[:-1], dtype=float)
    pairs = np.maximum(counts - season, 1)
    correlation = seasonal / (squares + 1e-300) * counts / pairs
    return (correlation > _LEAST_CORRELATION) & (correlation * np.sqrt(pairs) > _SIGNIFICANT)


def with_free_season(prior: Prior, design: Design, task: Task) -> Prior:
    """Return the prior with so much variance on the shortest season that it is hardly shrunk."""
    shortest = season_name(task.seasons[0])
    free = design.by_column([terms.component == shortest for terms in design.terms])
    variances = np.linalg.inv(prior.precision) + np.diag(_FREE_VARIANCE * free)
    return prior._replace(precision=np.linalg.inv(variances))
