"""Learn from a panel what each series' coefficients are shrunk towards: empirical Bayes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from flockcast.core.arrays import Array, chunks
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.history.effects.design import Adjust, Design, plan_design
from flockcast.history.effects.patterns import repeating_patterns
from flockcast.history.effects.regression import Prior, Solution, solve
from flockcast.task import Task

MOST_SERIES, MOST_VALUES = 1000, 300_000
"""The largest sample that a prior is learned from, which bounds the time that learning takes."""
_WORK = 1.5e9  # A round's budget: series times the cube of the columns.
_FEWEST_SERIES = 150  # The budget never cuts the sample below this.

# The first rounds learn each coefficient's variance, and the others the covariances too.
_ROUNDS, _DIAGONAL_ROUNDS = 7, 4
# The very first only find the variances' rough size, for which a third of the series will do.
_ROUGH_ROUNDS, _FEWEST_ROUGH_SERIES = 3, 40

# All variances are multiples of a series' noise variance.
_VAGUE_VARIANCE = 9.0  # At first, an effect may well be three times the noise.
_VAGUE_ALIKE_VARIANCE = 1.0  # Events in large sets, such as the days of the month, start smaller.
_VAGUE_LEVEL_VARIANCE = 0.1  # From one knot to the next: the level starts stiff.
# The last round's variance counts as so many degrees of freedom. It stands where there is no data.
_VARIANCE_INERTIA, _LEVEL_INERTIA = 0.05, 0.1
# In standard deviations. A few outliers must not make series look correlated.
_LARGEST_RESIDUAL = 3

# The panel's mean has a prior of its own, around 0. These are its deviations, in units of the noise.
_MEAN_FIRST_SPREAD, _MEAN_LEAST_SPREAD = 10, 1e-3


def learning_sample(batch: Batch, series: int = MOST_SERIES, values: int = MOST_VALUES) -> Batch:
    """Return the first series. They come in the order of their hashes, so they are a random sample."""
    count = int(np.searchsorted(batch.offsets, values))
    return batch.take(np.arange(min(len(batch), series, max(count, 5))))


def learn_effects(
    batch: Batch,
    task: Task,
    adjust: Adjust | None = None,
    start: Parameters | None = None,
    without: frozenset[int] = frozenset(),
    quick: bool = False,
) -> Parameters:
    """Return the plan of the terms, and a prior each for series in logs and for the others.

    With `start`, its terms are kept and its priors are refined. A `quick` prior is rough, and only
    good for comparing terms.
    """
    batch = learning_sample(batch)
    plan = start or plan_design(batch, task, adjust or Adjust(closures=True), without)
    design = _affordable_design(plan, batch, task)
    if start is None and not quick and (len(plan["dates"]) or task.is_intraday):
        plan |= repeating_patterns(
            plan, design, solve(design, _vague(design), np.arange(len(design.batch))), task
        )
        design = Design.of(plan, design.batch, task)
    rounds = range(_DIAGONAL_ROUNDS if start else 0, _ROUGH_ROUNDS if quick else _ROUNDS)
    return plan | _priors(design, start, rounds)


def updated_effects(earlier: Parameters, batch: Batch, task: Task) -> Parameters:
    """Refine by one round what was learned from a shorter history."""
    design = _affordable_design(earlier, learning_sample(batch), task)
    return earlier | _priors(design, earlier, range(_ROUNDS - 1, _ROUNDS))


def _affordable_design(plan: Parameters, batch: Batch, task: Task) -> Design:
    """Return the design of as many series as the budget allows."""
    width = Design.of(plan, batch.take(np.arange(1)), task).matrix.shape[1] + int(plan["knots"])
    count = max(int(_WORK / width**3), _FEWEST_SERIES)
    return Design.of(plan, learning_sample(batch, count), task)


def _priors(design: Design, start: Parameters | None, rounds: range) -> Parameters:
    """Return the fields of both priors, as `mean_0`, `mean_1` and so on. 1 is for the series in logs."""
    learned: Parameters = {}
    for logged in (False, True):
        series = np.flatnonzero(design.scale.logged == logged)
        prior = prior_of(start, logged) if start else _vague(design)
        if len(series):
            prior = _refined(design, prior, series, rounds)
        learned |= {
            f"{name}_{int(logged)}": np.array(value) for name, value in prior._asdict().items()
        }
    return learned


def prior_of(parameters: Parameters, logged: bool) -> Prior:
    mean, precision, level = (parameters[f"{name}_{int(logged)}"] for name in Prior._fields)
    return Prior(mean, precision, float(level))


def _vague(design: Design) -> Prior:
    """Return the prior that learning starts from."""
    is_small = design.by_column([terms.alike and terms.event for terms in design.terms])
    variances = np.where(is_small, _VAGUE_ALIKE_VARIANCE, _VAGUE_VARIANCE)
    level = _VAGUE_LEVEL_VARIANCE / float(np.median(design.spacings))
    return Prior(np.zeros(len(variances)), np.diag(1 / variances), level)


class _Posterior(NamedTuple):
    """Some series, fitted under a prior."""

    series: Array
    solution: Solution
    covariance: Array
    """[columns, columns] the posterior covariance of a series' coefficients, averaged over the series."""
    level_freedom: float
    """The degrees of freedom that all their levels have used."""

    @property
    def noise(self) -> Array:
        """[series]"""
        return self.solution.noise[self.series]

    @property
    def coefficients(self) -> Array:
        """[series, columns]"""
        return self.solution.coefficients[self.series, : len(self.covariance)]

    @property
    def levels(self) -> Array:
        """[series, knots]"""
        return self.solution.coefficients[self.series, len(self.covariance) :]


def _refined(design: Design, prior: Prior, series: Array, rounds: range) -> Prior:
    """In each round, fit the series under the prior, and then estimate the prior from those fits."""
    groups = _variance_groups(design)
    rough_sample = series[: max(len(series) // 3, _FEWEST_ROUGH_SERIES)]
    for number in rounds:
        posterior = _posterior(design, prior, rough_sample if number < _ROUGH_ROUNDS else series)
        mean = _panel_mean(design, prior, posterior, groups)
        deviations = _deviations(prior, posterior, mean)
        if number < _DIAGONAL_ROUNDS:
            covariance = _diagonal_covariance(prior, posterior, deviations, groups)
        else:
            covariance = _full_covariance(prior, posterior, deviations)
        prior = Prior(mean, np.linalg.inv(covariance), _level_variance(design, prior, posterior))
    return prior


def _variance_groups(design: Design) -> Array:
    """Return [columns] numbers that are equal for the columns that share one variance."""
    alike = design.by_column([terms.alike for terms in design.terms])
    count = len(design.terms)
    return np.where(alike, design.by_column(range(count)), count + np.arange(len(alike)))


def _pooled(values: Array, groups: Array) -> Array:
    """Return [columns] the sum of the values in each column's group."""
    return np.bincount(groups, values)[groups]


def _panel_mean(design: Design, prior: Prior, posterior: _Posterior, groups: Array) -> Array:
    """Return [columns] the prior's next mean."""
    noise, count = posterior.noise, len(posterior.series)
    # A few very quiet series must not decide the mean.
    weights = 1 / np.maximum(noise, np.median(noise)) ** 2
    typical_noise = weights.mean() ** -0.5
    # Series whose residuals are correlated count as fewer independent ones.
    correlation = _residual_correlation(design, posterior.solution, posterior.series)
    panel_weight = 1 / (1 / count + correlation) / typical_noise**2
    information = prior.precision - prior.precision @ posterior.covariance @ prior.precision
    evidence = panel_weight * information
    deviation = np.average(posterior.coefficients - prior.mean, axis=0, weights=weights)
    gradient = panel_weight * prior.precision @ deviation
    return _shrunk_mean(evidence, evidence @ prior.mean + gradient, groups, typical_noise)


def _deviations(prior: Prior, posterior: _Posterior, mean: Array) -> Array:
    """Return [series, columns] the coefficients less the new `mean`, in units of each series' noise.

    When the mean moves, a series' coefficients follow it as far as its own data leaves them free.
    """
    response = posterior.covariance @ prior.precision - np.eye(len(mean))
    deviations = posterior.coefficients - prior.mean + response @ (mean - prior.mean)
    return deviations / posterior.noise[:, None]


def _diagonal_covariance(
    prior: Prior, posterior: _Posterior, deviations: Array, groups: Array
) -> Array:
    """Return [columns, columns] variances by MacKay's rule: squares over degrees of freedom.

    It converges in fewer rounds than EM.
    """
    previous = np.diag(np.linalg.inv(prior.precision))
    freedom = len(deviations) * np.maximum(1 - np.diag(posterior.covariance @ prior.precision), 0)
    squares = _pooled((deviations**2).sum(axis=0), groups) + _VARIANCE_INERTIA * previous
    variances = squares / (_pooled(freedom, groups) + _VARIANCE_INERTIA)
    return np.diag(np.clip(variances, 1e-4, 1e4))


def _full_covariance(prior: Prior, posterior: _Posterior, deviations: Array) -> Array:
    """Return [columns, columns] after a step of EM, which is damped if there are few series per column."""
    count, columns = deviations.shape
    trust = count / (count + columns)
    estimate = deviations.T @ deviations / count + posterior.covariance
    return trust * estimate + (1 - trust) * np.linalg.inv(prior.precision)


def _level_variance(design: Design, prior: Prior, posterior: _Posterior) -> float:
    """Return the variance of the level's change in one period, by MacKay's rule."""
    squares = (np.diff(posterior.levels) ** 2).sum(axis=1)
    total = (squares / posterior.noise**2 / design.spacings[posterior.series]).sum()
    variance = (total + _LEVEL_INERTIA * prior.level) / (posterior.level_freedom + _LEVEL_INERTIA)
    return float(np.clip(variance, 1e-5, 3))


def _posterior(design: Design, prior: Prior, series: Array) -> _Posterior:
    columns, solution, level_freedom = len(prior.mean), None, 0.0
    covariance = np.zeros((columns, columns))
    for part in chunks(np.full(len(series), (columns + design.knots) ** 2), 2_000_000):
        solution = solve(design, prior, series[part], solution, keep=True)
        covariances = _inverses(solution.normal)
        covariance += covariances[:, :columns, :columns].sum(axis=0) / len(series)
        # A step between knots uses a degree of freedom as far as the data has reduced its variance.
        step_covariances = np.diff(np.diff(covariances[:, columns:, columns:], axis=1), axis=2)
        prior_variance = prior.level * design.spacings[series[part]]
        unused = np.trace(step_covariances, axis1=1, axis2=2) / prior_variance
        level_freedom += np.maximum(design.knots - 1 - unused, 0).sum()
    assert solution
    return _Posterior(series, solution, covariance, level_freedom)


def _inverses(matrices: Array) -> Array:
    """Invert positive definite matrices by Cholesky's factor, which takes a third of the usual work."""
    inverses = np.empty_like(matrices)
    for inverse, matrix in zip(inverses, matrices, strict=True):
        factor, failed = lapack.dpotrf(matrix.T)
        upper = np.triu(np.linalg.inv(matrix)) if failed else lapack.dpotri(factor)[0]
        inverse[:] = upper + upper.T
        np.fill_diagonal(inverse, upper.diagonal())
    return inverses


def _residual_correlation(design: Design, solution: Solution, series: Array) -> float:
    """Return the mean correlation of two series' residuals in the same period."""
    rows = design.rows
    used = (design.weights > 0) & np.isin(np.arange(len(design.batch)), series)[rows.owners]
    residuals = (design.targets - solution.fitted)[used] / solution.noise[rows.owners[used]]
    residuals = np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    periods = pd.factorize(rows.periods[used])[0]
    counts, sums = np.bincount(periods), np.bincount(periods, residuals)
    squares = (residuals**2).sum()
    covariance = ((sums**2).sum() - squares) / max((counts * (counts - 1)).sum(), 1)
    variance = squares / max(len(residuals), 1)
    return float(np.clip(covariance / (variance + 1e-9), 0, 1))


def _shrunk_mean(evidence: Array, right_side: Array, groups: Array, noise: float) -> Array:
    """Solve `evidence @ mean = right_side` for [columns] means, with a ridge penalty by MacKay's rule.

    The less a group's effects stand out from their error, the further they are shrunk towards 0.
    """
    variances = np.full(len(right_side), (_MEAN_FIRST_SPREAD * noise) ** 2)
    least_variance = (_MEAN_LEAST_SPREAD * noise) ** 2
    for _ in range(4):
        covariance = np.linalg.inv(evidence + np.diag(1 / variances))
        mean = covariance @ right_side
        freedom = np.maximum(1 - np.diag(covariance) / variances, 0)
        variances = _pooled(mean**2, groups) / (_pooled(freedom, groups) + 1e-3) + least_variance
    return mean
