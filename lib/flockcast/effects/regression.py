"""One robust ridge regression per series, on sparse terms and a piecewise linear level."""

from typing import NamedTuple

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.compiled import compiled, helper
from flockcast.effects.design import Design

_PASSES = 5  # Of reweighting, at the most.
_SETTLED = 0.6  # Reweighting stops once no weight moves by more than this factor.
_HUBER = 2.0  # A residual beyond so many deviations counts by its inverse square.


class Prior(NamedTuple):
    """What coefficients are shrunk towards. Variances are multiples of a series' noise variance."""

    mean: Array
    precision: Array
    level: float
    """The variance of the level's change in one period."""


class Solution(NamedTuple):
    coefficients: Array
    """[n, columns + knots] those of the terms, and then the level, newest knot first."""
    noise: Array
    """[n] the standard deviation."""
    fitted: Array
    """[rows]"""
    normal: Array
    """[series asked for, columns + knots, the same] the matrices of the normal equations, if kept."""


def solve(
    design: Design, prior: Prior, series: Array, into: Solution | None = None, keep: bool = False
) -> Solution:
    """Fit the given series. The others keep what they have in `into`."""
    count, width = len(design.batch), len(prior.mean) + design.knots
    into = into or Solution(
        np.zeros((count, width)), np.ones(count), np.zeros(len(design.targets)), np.empty(0)
    )
    into = into._replace(normal=np.zeros((len(series) * keep, width, width)))
    rows = _Rows(design.rows.steps, design.targets, design.weights, design.spacings)
    _solve(_Matrix.of(design), rows, series, prior, into)
    return into


def effect_of(design: Design, coefficients: Array, columns: Array) -> Array:
    """Return [rows] the sum of the marked columns' effects."""
    return _product(_Matrix.of(design), coefficients[:, : len(columns)] * columns)


class _Matrix(NamedTuple):
    """The design's sparse matrix, and the rows at which each series begins."""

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
    steps: Array
    targets: Array
    weights: Array
    spacings: Array
    """[n] the periods between the knots of each series' level."""


@compiled
def _product(matrix: _Matrix, coefficients: Array) -> Array:
    offsets, pointers, columns, data = matrix
    sums = np.zeros(len(pointers) - 1)
    for series in range(len(offsets) - 1):
        for row in range(offsets[series], offsets[series + 1]):
            for at in range(pointers[row], pointers[row + 1]):
                sums[row] += data[at] * coefficients[series, columns[at]]
    return sums


@compiled
def _solve(matrix: _Matrix, rows: _Rows, series: Array, prior: Prior, into: Solution) -> None:
    offsets, pointers, columns, data = matrix
    steps, targets, weights, spacings = rows
    mean, precision, level = prior
    coefficients, noise, fitted, kept = into
    terms, width = len(mean), coefficients.shape[1]
    normal, factor, right = np.zeros((width, width)), np.zeros((width, width)), np.zeros(width)
    places, values = np.zeros(width + 2, np.int64), np.zeros(width + 2)
    pull = np.zeros(terms)
    for i in range(terms):
        for j in range(terms):
            pull[i] += precision[i, j] * mean[j]
    for number in range(len(series)):
        one = series[number]
        first, count, found = offsets[one], offsets[one + 1] - offsets[one], coefficients[one]
        stiffness = 1 / (level * spacings[one])
        _start(normal, right, precision, pull, stiffness)
        counted, wanted = np.zeros(count), weights[first : first + count].copy()
        for _ in range(_PASSES):
            # Only the rows whose weight has changed are added again.
            for t in range(count):
                change = wanted[t] - counted[t]
                if change != 0:
                    size = _row(
                        pointers,
                        columns,
                        data,
                        first + t,
                        -steps[first + t] / spacings[one],
                        terms,
                        width,
                        places,
                        values,
                    )
                    for i in range(size):
                        scaled = change * values[i]
                        right[places[i]] += scaled * targets[first + t]
                        for j in range(i, size):
                            normal[places[i], places[j]] += scaled * values[j]
                    counted[t] = wanted[t]
            _cholesky_solve(normal, right, factor, found)
            squares, seen = 0.0, 0.0
            for t in range(count):
                size = _row(
                    pointers,
                    columns,
                    data,
                    first + t,
                    -steps[first + t] / spacings[one],
                    terms,
                    width,
                    places,
                    values,
                )
                total = 0.0
                for i in range(size):
                    total += values[i] * found[places[i]]
                fitted[first + t] = total
                squares += counted[t] * (targets[first + t] - total) ** 2
                seen += weights[first + t]
            # With the penalty, the sum of squares has as many degrees of freedom as there are values.
            squares += _penalty(found, mean, precision, stiffness)
            noise[one] = np.sqrt(squares / max(seen - 1, 1.0)) + 1e-6
            settled = True
            for t in range(count):
                far = abs(targets[first + t] - fitted[first + t]) / (_HUBER * noise[one])
                wanted[t] = weights[first + t] / max(far * far, 1.0)
                settled &= _SETTLED * counted[t] <= wanted[t] <= counted[t] / _SETTLED
            if settled:
                break
        if len(kept):
            for i in range(width):
                for j in range(width):
                    kept[number, i, j] = normal[i, j] + normal[j, i] * (i != j)


@helper
def _start(normal: Array, right: Array, precision: Array, pull: Array, stiffness: float) -> None:
    """Set the normal equations to those of the prior alone. The level is a random walk.

    The matrix is symmetric. Each pair's sum is held once, on either side of the diagonal.
    """
    terms, width = len(pull), len(right)
    for i in range(width):
        right[i] = pull[i] if i < terms else 0.0
        for j in range(width):
            normal[i, j] = precision[i, j] if i <= j < terms else 0.0
    normal[terms, terms] = 1e-9
    for i in range(terms, width - 1):
        normal[i, i] += stiffness
        normal[i + 1, i + 1] += stiffness
        normal[i, i + 1] = -stiffness


@helper
def _penalty(found: Array, mean: Array, precision: Array, stiffness: float) -> float:
    total = 0.0
    for i in range(len(mean)):
        for j in range(len(mean)):
            total += (found[i] - mean[i]) * precision[i, j] * (found[j] - mean[j])
    for i in range(len(mean), len(found) - 1):
        total += stiffness * (found[i + 1] - found[i]) ** 2
    return total


@helper
def _row(
    pointers: Array,
    columns: Array,
    data: Array,
    row: int,
    age: float,
    terms: int,
    width: int,
    places: Array,
    values: Array,
) -> int:
    """Write a row's terms and its two knots to `places` and `values`, and return their number."""
    size = pointers[row + 1] - pointers[row]
    for i in range(size):
        places[i], values[i] = columns[pointers[row] + i], data[pointers[row] + i]
    age = max(age, 0.0)
    knot = min(int(age), width - terms - 2)
    places[size], places[size + 1] = terms + knot, terms + knot + 1
    values[size], values[size + 1] = knot + 1 - age, age - knot
    return size + 2


@helper
def _cholesky_solve(normal: Array, right: Array, upper: Array, found: Array) -> None:
    width = len(right)
    for i in range(width):
        row = upper[i, i:]
        for j in range(width - i):
            row[j] = normal[i, i + j] + normal[i + j, i] * (j > 0)
        found[i] = right[i]
        for k in range(i):
            share = upper[k, i]
            if share != 0:
                above = upper[k, i:]
                for j in range(width - i):
                    row[j] -= share * above[j]
                found[i] -= share * found[k]
        root = np.sqrt(max(row[0], 1e-12))
        for j in range(width - i):
            row[j] /= root
        row[0] = root
        found[i] /= root
    for i in range(width - 1, -1, -1):
        for j in range(i + 1, width):
            found[i] -= upper[i, j] * found[j]
        found[i] /= upper[i, i]
