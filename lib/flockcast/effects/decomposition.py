"""A batch split into level, trend, seasons and events."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flockcast.core.arrays import Array, chunks, median_of_finite
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.design import Design
from flockcast.effects.families import family_offsets
from flockcast.effects.own_seasons import has_own_season, with_free_season
from flockcast.effects.prior import prior_of
from flockcast.effects.regression import Solution, effect_of, solve
from flockcast.effects.terms import Terms
from flockcast.repairs.anomalies import Anomalies, find_anomalies
from flockcast.repairs.closures import Closures
from flockcast.repairs.remainder import Remainder
from flockcast.task import Task

_CHUNK_ROWS = 200_000
_LAST_RESIDUALS = 5


@dataclass(frozen=True)
class Decomposition:
    design: Design
    solution: Solution
    offsets: Array | None
    """[n, columns] how far the prior of a young series lies from the panel's."""

    @classmethod
    def of(
        cls, parameters: Parameters, batch: Batch, task: Task, closures: Closures | None = None
    ) -> "Decomposition":
        design = Design.of(parameters, batch, task, closures)
        offsets = family_offsets(parameters, design, task)
        return cls(
            design, _solved(parameters, design, offsets, np.arange(len(batch)), task), offsets
        )

    def refitted(
        self, parameters: Parameters, batch: Batch, series: Array, task: Task
    ) -> "Decomposition":
        """Fit some series again, on the values that they have in `batch`."""
        scale, rows = self.design.scale, self.design.rows
        design = replace(
            self.design,
            batch=batch,
            targets=rows.joined(scale.apply(batch.values, batch.owners), 0.0),
        )
        found = _solved(parameters, design, self.offsets, series, task)
        chosen = np.isin(np.arange(len(batch)), series)
        solution = self.solution._replace(
            coefficients=np.where(chosen[:, None], found.coefficients, self.solution.coefficients),
            noise=np.where(chosen, found.noise, self.solution.noise),
            fitted=np.where(chosen[rows.owners], found.fitted, self.solution.fitted),
        )
        return Decomposition(design, solution, self.offsets)

    def effect(self, chosen: Callable[[Terms], bool]) -> Array:
        """Return [rows] what the chosen terms add, on the regression's scale."""
        columns = self.design.by_column([chosen(one) for one in self.design.terms])
        return effect_of(self.design, self.solution.coefficients, columns)

    @cached_property
    def events(self) -> Array:
        return self.effect(lambda terms: terms.event)

    def anomalies(self, task: Task) -> Anomalies:
        return find_anomalies(self.remainder(task))

    def remainder(self, task: Task) -> Remainder:
        design, past = self.design, self.design.rows.past
        used, explained = (
            np.flatnonzero(design.weights[past] > 0),
            self.effect(lambda terms: True)[past],
        )
        rest = (design.targets[past] - explained)[used]
        return Remainder(
            design.batch, task, design.scale, used, explained[used], rest, self.solution.noise
        )

    @cached_property
    def drift(self) -> Array:
        """[n] half the median of the last residuals: what the stiff level has not followed."""
        design, batch = self.design, self.design.batch
        used = np.flatnonzero(design.weights > 0)
        ends = np.searchsorted(used, design.rows.offsets)
        places = ends[1:, None] - np.arange(1, _LAST_RESIDUALS + 1)
        misses = np.append((design.targets - self.solution.fitted)[used], np.nan)
        last = misses[np.where(places >= ends[:-1, None], places, -1)]
        return (
            np.nan_to_num(median_of_finite(last)) / 2 * ~design.scale.sparse * (batch.lengths > 0)
        )

    def forecasts(self, task: Task) -> Array:
        """Return [n, horizon] sales, as if no period were closed. Their mean allows for further stock-outs."""
        scaled = self.design.rows.ahead(self.solution.fitted) + self.drift[:, None]
        return self.in_units(scaled, task) * (1 - self.shortage_ahead(task))

    def shortage_ahead(self, task: Task) -> Array:
        """Return [n, horizon] the share of demand that stock-outs are expected to take.

        A series that sells now runs out at its past rate, so its chance of being out rises to its past share.
        """
        design, batch = self.design, self.design.batch
        marks = design.stock_outs
        runs = batch.reduce(np.add, marks & ~np.roll(marks, 1))
        lengths = np.maximum(batch.reduce(np.add, marks) / np.maximum(runs, 1), 1)
        pace = 1 / (lengths * (1 - design.shortage))
        reached = -np.expm1(-pace[:, None] * np.arange(1, task.horizon + 1))
        return design.shortage[:, None] * reached * (task.aim == "mean")

    def in_units(self, scaled: Array, task: Task) -> Array:
        """Turn [n, steps] values on the regression's scale into forecasts."""
        series = np.arange(len(scaled))[:, None]
        values = self.design.scale.restore(scaled, series)
        ratio, gap = self._to_mean if task.aim == "mean" else (1, 0)
        return values * ratio + gap

    @cached_property
    def _to_mean(self) -> tuple[Array, Array]:
        """The mean survives neither a logarithm nor robust weights. Return [n, 1] factors and offsets."""
        design, scale, owners = self.design, self.design.scale, self.design.rows.owners
        given, true, weights = (
            np.bincount(owners, design.weights * one / scale.sizes[owners], len(scale.sizes))
            for one in (
                scale.restore(self.solution.fitted, owners),
                design.rows.joined(design.batch.values, 0.0),
                scale.sizes[owners],
            )
        )
        ratio = np.clip((true + 1e-9) / (given + 1e-9), 0.5, 4)
        gap = (true - given) / (weights + 1e-9) * scale.sizes
        return np.where(scale.logged, ratio, 1)[:, None], np.where(scale.logged, 0, gap)[:, None]


def _solved(
    parameters: Parameters, design: Design, offsets: Array | None, series: Array, task: Task
) -> Solution:
    """A prior with another mean is the same prior, on targets without what that mean explains."""
    solution, explained = None, np.zeros(1)
    if offsets is not None:
        explained = effect_of(design, offsets, np.ones(offsets.shape[1]))
        design = replace(design, targets=design.targets - explained)
    for logged in (False, True):
        own = series[design.scale.logged[series] == logged]
        solution = solve(design, prior_of(parameters, logged), own, solution)
    assert solution
    if "own_seasons" in parameters:
        series = series[has_own_season(design, solution, task)[series]]
        for logged in np.unique(design.scale.logged[series]):
            prior = with_free_season(prior_of(parameters, logged), design, task)
            solution = solve(design, prior, series[design.scale.logged[series] == logged], solution)
    if offsets is not None:
        solution.coefficients[:, : offsets.shape[1]] += offsets
        solution.fitted[:] += explained
    return solution


def in_parts(batch: Batch, task: Task) -> Iterator[Batch]:
    """The terms take far more memory than the values, so they are made for few series at a time."""
    rows = np.arange(len(batch))
    return (batch.take(rows[part]) for part in chunks(batch.lengths + task.horizon, _CHUNK_ROWS))


def forecast_effects(parameters: Parameters, batch: Batch, task: Task) -> Array:
    parts = []
    for part in in_parts(batch, task):
        found = Decomposition.of(parameters, part, task)
        closed = found.design.rows.ahead(found.design.closures.causes) >= 0
        parts.append(np.where(closed, 0, found.forecasts(task)))
    return np.concatenate(parts)
