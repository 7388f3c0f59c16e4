"""Learn from a panel what each series' coefficients are shrunk towards: empirical Bayes."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from flockcast.calendars.spans import day_of_year
from flockcast.calendars.units import DAY
from flockcast.core.arrays import Array, chunks
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.design import Design, plan_design
from flockcast.effects.regression import Prior, Solution, solve
from flockcast.task import Task

_ROUNDS = 7
_FULL_ROUNDS = 3
_ROUGH_ROUNDS, _ROUGH_SERIES = 3, 40
_WORK = 1.5e9  # Series times the cube of the columns, in one round.
_FEWEST_SERIES = 150
_CELLS = 2_000_000
_MOST_DATES = 24
MOST_SERIES, MOST_VALUES = 1000, 300_000


def learning_sample(batch: Batch, series: int = MOST_SERIES, values: int = MOST_VALUES) -> Batch:
    """The series come in the order of their hashes, so the first ones are a random sample."""
    count = int(np.searchsorted(batch.offsets, values))
    return batch.take(np.arange(min(len(batch), series, max(count, 5))))


def learn_effects(
    batch: Batch,
    task: Task,
    closures: bool = True,
    start: Parameters | None = None,
    without: frozenset[int] = frozenset(),
    quick: bool = False,
) -> Parameters:
    """Return the plan of the terms, and a prior each for series in logs and for the others.

    With `start`, its terms are kept and its priors are refined. A `quick` one serves to compare terms.
    """
    batch = learning_sample(batch)
    plan = start or plan_design(batch, task, closures, without)
    design = _affordable_design(plan, batch, task)
    if start is None and not quick and len(plan["dates"]):
        plan["dates"] = np.union1d(plan["dates"], _fixed_dates(design, task))
        design = Design.of(plan, design.batch, task)
    first = _ROUNDS - _FULL_ROUNDS
    return plan | _priors(
        design, start, range(first if start else 0, first - 1 if quick else _ROUNDS)
    )


def updated_effects(earlier: Parameters, batch: Batch, task: Task) -> Parameters:
    """Refine by one round what was learned from a shorter history."""
    design = _affordable_design(earlier, learning_sample(batch), task)
    return earlier | _priors(design, earlier, range(_ROUNDS - 1, _ROUNDS))


def _affordable_design(plan: Parameters, batch: Batch, task: Task) -> Design:
    width = Design.of(plan, batch.take(np.arange(1)), task).matrix.shape[1] + int(plan["knots"])
    count = max(int(_WORK / width**3), _FEWEST_SERIES)
    return Design.of(plan, learning_sample(batch, count), task)


def _priors(design: Design, start: Parameters | None, rounds: range) -> Parameters:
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
    variances = design.by_column([1.0 if one.alike and one.event else 9.0 for one in design.terms])
    return Prior(
        np.zeros(len(variances)), np.diag(1 / variances), 0.1 / float(np.median(design.spacings))
    )


def _fixed_dates(design: Design, task: Task) -> Array:
    """Return the days of the year on which many series are far off, to one side, in every year."""
    assert task.calendar
    found, rows, used = (
        solve(design, _vague(design), np.arange(len(design.batch))),
        design.rows,
        design.weights > 0,
    )
    misses = (
        pd.DataFrame(
            {
                "series": rows.owners[used],
                "date": day_of_year(task.calendar.wall(rows.periods[used]) // DAY),
                "miss": ((design.targets - found.fitted) / found.noise[rows.owners])[used],
            }
        )
        .groupby(["date", "series"])["miss"]
        .agg(["min", "max", "count"])
    )
    misses = misses[misses["count"] >= 2]
    least = np.maximum(misses["min"], -misses["max"]).clip(0, 5) * np.sqrt(misses["count"])
    strength = (least**2).groupby("date").mean().nlargest(_MOST_DATES)
    return strength.index[strength > 2 + 12 / np.sqrt(len(design.batch))].to_numpy(int)


def _refined(design: Design, prior: Prior, series: Array, rounds: range) -> Prior:
    """Variances move by MacKay's rule, which is quick, and then covariances by EM."""
    terms, everyone = len(prior.mean), series
    alike = design.by_column([one.alike for one in design.terms])
    groups = np.where(
        alike, design.by_column(range(len(design.terms))), len(design.terms) + np.arange(terms)
    )

    def pooled(values: Array) -> Array:
        return np.bincount(groups, values)[groups]

    for number in rounds:
        # The first rounds only find the variances' rough size, for which a part of the series will do.
        rough = number < _ROUGH_ROUNDS
        series = everyone[: max(len(everyone) // 3, _ROUGH_SERIES) if rough else None]
        count = len(series)
        solution, covariance, level_freedom = _posterior(design, prior, series)
        noise, found = solution.noise[series], solution.coefficients[series]
        # A few very quiet series must not decide the mean.
        weights = 1 / np.maximum(noise, np.median(noise)) ** 2
        offsets = found[:, :terms] - prior.mean
        information = prior.precision - prior.precision @ covariance @ prior.precision
        typical = weights.mean() ** -0.5
        # What series miss together tells no more than one series would.
        worth = 1 / (1 / count + _shared_noise(design, solution, series)) / typical**2
        evidence = worth * information
        pull = worth * prior.precision @ np.average(offsets, axis=0, weights=weights)
        mean = _shrunk(evidence, evidence @ prior.mean + pull, pooled, typical)
        # Where the mean has moved, each series moves with it as far as its own data does not object.
        offsets = (
            offsets + (covariance @ prior.precision - np.eye(terms)) @ (mean - prior.mean)
        ) / noise[:, None]
        variances = np.linalg.inv(prior.precision)
        if number < _ROUNDS - _FULL_ROUNDS:
            freedom = count * np.maximum(1 - np.diag(covariance @ prior.precision), 0)
            spread = (pooled((offsets**2).sum(axis=0)) + 0.05 * np.diag(variances)) / (
                pooled(freedom) + 0.05
            )
            variances = np.diag(np.clip(spread, 1e-4, 1e4))
        else:
            trust = count / (count + terms)
            variances = trust * (offsets.T @ offsets / count + covariance) + (1 - trust) * variances
        changes = (np.diff(found[:, terms:]) ** 2).sum(axis=1) / noise**2 / design.spacings[series]
        level = (changes.sum() + 0.1 * prior.level) / (level_freedom + 0.1)
        prior = Prior(mean, np.linalg.inv(variances), float(np.clip(level, 1e-5, 3)))
    return prior


def _posterior(design: Design, prior: Prior, series: Array) -> tuple[Solution, Array, float]:
    """Also return the mean covariance of the coefficients, and the levels' degrees of freedom."""
    terms, solution, freedom = len(prior.mean), None, 0.0
    covariance = np.zeros((terms, terms))
    for part in chunks(np.full(len(series), (terms + design.knots) ** 2), _CELLS):
        solution = solve(design, prior, series[part], solution, keep=True)
        inverse = _inverses(solution.normal)
        covariance += inverse[:, :terms, :terms].sum(axis=0) / len(series)
        changes = np.trace(
            np.diff(np.diff(inverse[:, terms:, terms:], axis=1), axis=2), axis1=1, axis2=2
        )
        freedom += np.maximum(
            design.knots - 1 - changes / (prior.level * design.spacings[series[part]]), 0
        ).sum()
    assert solution
    return solution, covariance, freedom


def _inverses(matrices: Array) -> Array:
    """Invert positive definite matrices by Cholesky's factor, which takes a third of the usual work."""
    inverses = np.empty_like(matrices)
    for at, matrix in enumerate(matrices):
        factor, failed = lapack.dpotrf(matrix.T)
        half = np.triu(np.linalg.inv(matrix)) if failed else lapack.dpotri(factor)[0]
        inverses[at] = half + half.T
        np.fill_diagonal(inverses[at], half.diagonal())
    return inverses


def _shared_noise(design: Design, solution: Solution, series: Array) -> float:
    """Return the mean correlation of two series' residuals."""
    rows = design.rows
    used = (design.weights > 0) & np.isin(np.arange(len(design.batch)), series)[rows.owners]
    misses = np.clip(
        (design.targets - solution.fitted)[used] / solution.noise[rows.owners[used]], -3, 3
    )
    periods = pd.factorize(rows.periods[used])[0]
    counts, sums = np.bincount(periods), np.bincount(periods, misses)
    shared = ((sums**2).sum() - (misses**2).sum()) / max((counts * (counts - 1)).sum(), 1)
    return float(np.clip(shared / (np.sum(misses**2) / max(len(misses), 1) + 1e-9), 0, 1))


def _shrunk(evidence: Array, pull: Array, pooled: Callable[[Array], Array], noise: float) -> Array:
    """Shrink the panel's mean towards 0, the more so the less its size stands out from its error."""
    variances = np.full(len(pull), (10 * noise) ** 2)
    for _ in range(4):
        covariance = np.linalg.inv(evidence + np.diag(1 / variances))
        mean = covariance @ pull
        freedom = np.maximum(1 - np.diag(covariance) / variances, 0)
        variances = pooled(mean**2) / (pooled(freedom) + 1e-3) + (1e-3 * noise) ** 2
    return mean
