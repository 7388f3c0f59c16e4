"""One robust ridge regression per series, on sparse terms and a piecewise linear level."""

from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.compiled import compiled, helper, vectorised
from flockcast.history.effects.design import Design

_MOST_PASSES = 5  # Bounds the work of reweighting.
_SETTLED = 0.6  # Reweighting stops once no weight moves by more than this factor.
# In standard deviations. Beyond it, a value's weight falls with its squared residual.
_OUTLYING = 2.0


class Prior(NamedTuple):
    """What coefficients are shrunk towards. Variances are multiples of a series' noise variance."""

    mean: Array
    """[columns]"""
    precision: Array
    """[columns, columns]"""
    level: float
    """The variance of the level's change in one period."""


class Solution(NamedTuple):
    coefficients: Array
    """[n, columns + knots] those of the terms, and then the level, newest knot first."""
    noise: Array
    """[n] the standard deviation of the residuals."""
    fitted: Array
    """[rows] on the regression's scale, over the history and the horizon."""
    normal: Array
    """[series asked for, columns + knots, the same] the matrices of the normal equations, if kept."""


def solve(
    design: Design, prior: Prior, series: Array, into: Solution | None = None, keep: bool = False
) -> Solution:
    """Fit the given series. The others keep what they have in `into`. `keep` fills `Solution.normal`."""
    count, width = len(design.batch), len(prior.mean) + design.knots
    into = into or Solution(
        np.zeros((count, width)), np.ones(count), np.zeros(len(design.targets)), np.empty(0)
    )
    into = into._replace(normal=np.zeros((len(series) * keep, width, width)))
    rows = _Rows(design.rows.steps, design.targets, design.weights, design.spacings)
    _solve(_Matrix.of(design), rows, series, prior, into)
    return into


def effect_of(design: Design, coefficients: Array, columns: Array) -> Array:
    """Return [rows] the summed effect of the marked [columns], for [n, columns or more] coefficients."""
    return _product(_Matrix.of(design), coefficients[:, : len(columns)] * columns)


def effects_by_group(
    design: Design, coefficients: Array, groups: Array, rows: Array, count: int
) -> Array:
    """Return [n, steps, count] the effects in [n, steps] `rows`, summed by the [columns] `groups`."""
    return _grouped_product(
        _Matrix.of(design), coefficients, groups, rows, np.zeros((*rows.shape, count))
    )


class _Matrix(NamedTuple):
    """The design's matrix in compressed sparse rows, and the rows at which each series begins."""

    offsets: Array
    pointers: Array
    columns: Array
    data: Array

    @classmethod
    def of(cls, design: Design) -> "_Matrix":
        matrix = design.matrix
        pointers, columns = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32, copy=False),
        )
        return cls(design.rows.offsets, pointers, columns, matrix.data)


class _Rows(NamedTuple):
    """The design's arrays, which are [rows] unless marked."""

    steps: Array
    targets: Array
    weights: Array
    spacings: Array
    """[n] the periods between the knots of each series' level."""


class _Equations(NamedTuple):
    """One series' normal equations. Their width is the columns plus the knots."""

    normal: Array
    """[width, width] symmetric. An entry off the diagonal is the sum of its cell and the mirrored one."""
    right_side: Array
    """[width]"""


@compiled
def _product(matrix: _Matrix, coefficients: Array) -> Array:
    offsets, pointers, columns, data = matrix
    sums = np.zeros(len(pointers) - 1)
    for series in range(len(offsets) - 1):
        for row in range(offsets[series], offsets[series + 1]):
            for entry in range(pointers[row], pointers[row + 1]):
                sums[row] += data[entry] * coefficients[series, columns[entry]]
    return sums


@compiled
def _grouped_product(
    matrix: _Matrix, coefficients: Array, groups: Array, rows: Array, sums: Array
) -> Array:
    _, pointers, columns, data = matrix
    for series in range(len(rows)):
        for step, row in enumerate(rows[series]):
            for entry in range(pointers[row], pointers[row + 1]):
                sums[series, step, groups[columns[entry]]] += (
                    data[entry] * coefficients[series, columns[entry]]
                )
    return sums


@compiled
def _solve(matrix: _Matrix, rows: _Rows, chosen: Array, prior: Prior, into: Solution) -> None:
    """Fit the `chosen` series by iteratively reweighted least squares, and write the results to `into`."""
    columns, width = len(prior.mean), into.coefficients.shape[1]
    equations = _Equations(np.zeros((width, width)), np.zeros(width))
    factor, prior_right_side = np.zeros((width, width)), np.zeros(columns)
    for i in range(columns):
        for j in range(columns):
            prior_right_side[i] += prior.precision[i, j] * prior.mean[j]
    for number in range(len(chosen)):
        series = chosen[number]
        first, end = matrix.offsets[series], matrix.offsets[series + 1]
        targets, weights = rows.targets[first:end], rows.weights[first:end]
        coefficients, fitted = into.coefficients[series], into.fitted[first:end]
        stiffness = 1 / (prior.level * rows.spacings[series])
        _set_to_prior(equations, prior.precision, prior_right_side, stiffness)
        # Each row's weight in the equations, and the robust weight that it is to have next.
        applied, robust = np.zeros(end - first), weights.copy()
        for _ in range(_MOST_PASSES):
            _apply_weights(equations, matrix, rows, series, columns, applied, robust)
            _cholesky_solve(equations, factor, coefficients)
            _predict(matrix, rows, series, columns, coefficients, fitted)
            penalty = _penalty(coefficients, prior, stiffness)
            into.noise[series] = _noise(targets, fitted, weights, applied, penalty)
            settled = True
            for t in range(end - first):
                excess = abs(targets[t] - fitted[t]) / (_OUTLYING * into.noise[series])
                robust[t] = weights[t] / max(excess * excess, 1.0)
                settled &= _SETTLED * applied[t] <= robust[t] <= applied[t] / _SETTLED
            if settled:
                break
        if len(into.normal):
            _write_symmetric(equations.normal, into.normal[number])


@helper
def _set_to_prior(
    equations: _Equations, precision: Array, prior_right_side: Array, stiffness: float
) -> None:
    """Set the equations to those of the prior alone. The level is a random walk from knot to knot."""
    normal, right_side = equations
    columns, width = len(prior_right_side), len(right_side)
    for i in range(width):
        right_side[i] = prior_right_side[i] if i < columns else 0.0
        for j in range(width):
            normal[i, j] = precision[i, j] if i <= j < columns else 0.0
    normal[columns, columns] = 1e-9
    for i in range(columns, width - 1):
        normal[i, i] += stiffness
        normal[i + 1, i + 1] += stiffness
        normal[i, i + 1] = -stiffness


@helper
def _apply_weights(
    equations: _Equations,
    matrix: _Matrix,
    rows: _Rows,
    series: int,
    columns: int,
    applied: Array,
    wanted: Array,
) -> None:
    """Bring the series' rows in the equations from their `applied` weights to the `wanted` ones."""
    normal, right_side = equations
    width = len(right_side)
    places, values = np.zeros(width + 2, np.int64), np.zeros(width + 2)
    for t in range(len(applied)):
        change, row = wanted[t] - applied[t], matrix.offsets[series] + t
        if change == 0:
            continue
        start = matrix.pointers[row]
        size = matrix.pointers[row + 1] - start
        for i in range(size):
            places[i], values[i] = matrix.columns[start + i], matrix.data[start + i]
        knot, newer, older = _knot_weights(rows.steps[row], rows.spacings[series], width - columns)
        places[size], places[size + 1] = columns + knot, columns + knot + 1
        values[size], values[size + 1] = newer, older
        for i in range(size + 2):
            weighted = change * values[i]
            right_side[places[i]] += weighted * rows.targets[row]
            for j in range(i, size + 2):
                normal[places[i], places[j]] += weighted * values[j]
        applied[t] = wanted[t]


@helper
def _predict(
    matrix: _Matrix, rows: _Rows, series: int, columns: int, coefficients: Array, fitted: Array
) -> None:
    """Write the series' terms plus its level to `fitted`."""
    knots = len(coefficients) - columns
    for t in range(len(fitted)):
        total, row = 0.0, matrix.offsets[series] + t
        for entry in range(matrix.pointers[row], matrix.pointers[row + 1]):
            total += matrix.data[entry] * coefficients[matrix.columns[entry]]
        knot, newer, older = _knot_weights(rows.steps[row], rows.spacings[series], knots)
        total += newer * coefficients[columns + knot]
        fitted[t] = total + older * coefficients[columns + knot + 1]


@helper
def _knot_weights(step: int, spacing: float, knots: int) -> tuple[int, float, float]:
    """Return the newer of the two knots around a step, and the weights of both. The future takes knot 0."""
    age = max(-step / spacing, 0.0)
    knot = min(int(age), knots - 2)
    return knot, knot + 1 - age, age - knot


@vectorised
def _penalty(coefficients: Array, prior: Prior, stiffness: float) -> float:
    """Return what the prior adds to the sum of squares: for the terms, and for the level's steps."""
    mean, total = prior.mean, 0.0
    for i in range(len(mean)):
        row, precision = 0.0, prior.precision[i]
        for j in range(len(mean)):
            row += precision[j] * (coefficients[j] - mean[j])
        total += (coefficients[i] - mean[i]) * row
    for i in range(len(mean), len(coefficients) - 1):
        total += stiffness * (coefficients[i + 1] - coefficients[i]) ** 2
    return total


@helper
def _noise(targets: Array, fitted: Array, weights: Array, robust: Array, penalty: float) -> float:
    """Return the residuals' standard deviation.

    With the penalty, the sum of squares has a degree of freedom for each value, less one for the level.
    """
    squares, count = 0.0, 0.0
    for t in range(len(targets)):
        squares += robust[t] * (targets[t] - fitted[t]) ** 2
        count += weights[t]
    return np.sqrt((squares + penalty) / max(count - 1, 1.0)) + 1e-6


@helper
def _write_symmetric(normal: Array, symmetric: Array) -> None:
    for i in range(len(normal)):
        for j in range(len(normal)):
            symmetric[i, j] = normal[i, j] + normal[j, i] * (i != j)


@vectorised
def _cholesky_solve(equations: _Equations, upper: Array, solution: Array) -> None:
    """Write the equations' solution to `solution`. `upper` [width, width] is room for the factor."""
    normal, right_side = equations
    width = len(right_side)
    # Factorise row by row, and substitute forwards on the way. Four earlier rows at a time spare most stores.
    for i in range(width):
        row, rest = upper[i, i:], right_side[i]
        for j in range(width - i):
            row[j] = normal[i, i + j] + normal[i + j, i] * (j > 0)
        for k in range(0, i - 3, 4):
            a, b, c, d = upper[k, i:], upper[k + 1, i:], upper[k + 2, i:], upper[k + 3, i:]
            by_a, by_b, by_c, by_d = a[0], b[0], c[0], d[0]
            for j in range(width - i):
                row[j] -= by_a * a[j] + by_b * b[j] + by_c * c[j] + by_d * d[j]
            rest -= (
                by_a * solution[k]
                + by_b * solution[k + 1]
                + by_c * solution[k + 2]
                + by_d * solution[k + 3]
            )
        for k in range(i - i % 4, i):
            a, by_a = upper[k, i:], upper[k, i]
            for j in range(width - i):
                row[j] -= by_a * a[j]
            rest -= by_a * solution[k]
        root = np.sqrt(max(row[0], 1e-12))
        inverse = 1 / root
        for j in range(width - i):
            row[j] *= inverse
        row[0], solution[i] = root, rest * inverse
    # Substitute backwards.
    for i in range(width - 1, -1, -1):
        row, later, rest = upper[i, i + 1 :], solution[i + 1 :], solution[i]
        for j in range(len(row)):
            rest -= row[j] * later[j]
        solution[i] = rest / upper[i, i]
