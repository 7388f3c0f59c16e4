"""The view of a batch that `mlp` and `lightgbm` learn from.

Series are put on a log scale where that is possible. Each window is then shifted by its recent
level and divided by its mean absolute step, so that windows of all series look alike.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled
from flockcast.input.siblings import LEVEL_UNITS, USUAL_UNITS, unit_of
from flockcast.models.base import TooShort
from flockcast.models.inputs.lags import VarianceTransform, targets_at, values_at
from flockcast.task import Task

_CLIP = 25.0
PAST_LAGS = 12
# Of the whole series'. A window that holds its only sales must not decide alone.
_LEAST_MEAN_SQUARE = 0.1
_ASIDE_ONE_IN = 12
_FEWEST_TO_SET_ASIDE = 240  # The error of fewer than twenty series would stop training by chance.


class History:
    """Running totals, for means over any stretch before an origin in constant time."""

    def __init__(self, batch: Batch, task: Task) -> None:
        self.batch, self.task = batch, task
        self.transform = VarianceTransform(batch, task)
        self.values = self.transform.values
        steps = np.abs(np.diff(self.values, prepend=0))
        steps[batch.offsets[:-1]] = 0
        self.sums, self.steps = self.totals(self.values), self.totals(steps)
        self.zeros = self.totals((batch.values == 0) * 1.0)
        self._signals: dict[int, tuple[Array, Array]] = {}
        self._narrowed: dict[bytes, History] = {}

    @cached_property
    def past(self) -> Array:
        """[N, columns] past covariates, each in units of its mean absolute step in that series."""
        batch, scaled = self.batch, self.batch.past.copy()
        for column in scaled.T:
            steps = np.abs(np.diff(column, prepend=np.nan))
            steps[batch.offsets[:-1]] = np.nan
            size = batch.reduce(np.add, np.nan_to_num(steps)) / np.maximum(
                batch.reduce(np.add, np.isfinite(steps)), 1
            )
            column /= np.where(size > 0, size, 1)[batch.owners]
        return scaled

    @cached_property
    def known_totals(self) -> list[Array]:
        return [self.totals(column) for column in self.batch.known.T]

    @cached_property
    def stock_totals(self) -> Array:
        return self.totals(1 - self.batch.in_stock)

    def signal_totals(self, grouping: int) -> tuple[Array, Array]:
        """Return the running totals of a grouping's signal, and of the periods that have one."""
        if grouping not in self._signals:
            signal = self.batch.siblings[:, grouping].astype(float)
            known = ~np.isnan(signal)
            self._signals[grouping] = (
                self.totals(np.where(known, signal, 0)),
                self.totals(1.0 * known),
            )
        return self._signals[grouping]

    def with_known(self, columns: Array | None) -> "History":
        """Return the history with the marked known columns alone, or with all."""
        if columns is None or columns.all():
            return self
        if (key := columns.tobytes()) not in self._narrowed:
            narrow, batch = copy(self), self.batch
            vars(narrow).pop("known_totals", None)
            narrow.batch = replace(
                batch, known=batch.known[:, columns].copy(), future=batch.future[:, :, columns]
            )
            self._narrowed[key] = narrow
        return self._narrowed[key]

    def totals(self, values: Array) -> Array:
        return _running_totals(np.array(values), self.batch.offsets)

    def mean(self, totals: Array, rows: Array, origins: Array, width: int) -> Array:
        """Return the mean of up to `width` values before each origin; NaN if there is none."""
        first = self.batch.offsets[rows] + rows
        end, begin = np.maximum(origins, 0), np.maximum(origins - width, 0)
        with np.errstate(invalid="ignore"):
            return (totals[first + end] - totals[first + begin]) / (end - begin)

    def windows(self, rows: Array, origins: Array) -> "Windows":
        width = max(3 * min(self.task.season_length, 48), 24)
        scale = self.mean(self.steps, rows, origins, width)
        scale = 0.9 * scale + 0.1 * self.mean(self.steps, rows, origins, 10 * width) + 0.002
        level = self.mean(self.sums, rows, origins, 3)
        return Windows(self, rows, origins, level, scale)

    def draw(self, count: int, random: np.random.Generator) -> "Windows":
        """Draw about `count` training windows: evenly over series, and more of the recent ones."""
        spans = self.batch.lengths - 2
        if spans.max(initial=0) < 1:
            raise TooShort
        rows, chances = np.flatnonzero(spans > 0), None
        if self.task.aggregates:  # A level of few nodes must not drown among the series.
            levels = self.task.levels_of(self.batch)[rows]
            chances = np.bincount(levels)[levels] ** -0.5
            chances /= chances.sum()
        rows = random.choice(rows, count, p=chances)
        back = (random.random(count) ** 1.5 * spans[rows]).astype(np.int64)
        return self.windows(rows, self.batch.lengths[rows] - 1 - back)

    def latest(self) -> "Windows":
        return self.windows(np.arange(len(self.batch)), self.batch.lengths)


@dataclass(frozen=True)
class Windows:
    """Origins in a history. Every input here reads only what precedes its origin."""

    history: History
    rows: Array
    origins: Array
    level: Array
    scale: Array

    def take(self, chosen: Array | slice) -> "Windows":
        parts = (self.rows, self.origins, self.level, self.scale)
        return Windows(self.history, *(part[chosen] for part in parts))

    def normalise(self, values: Array) -> Array:
        return np.clip((values - self.level[:, None]) / self.scale[:, None], -_CLIP, _CLIP)

    def restore(self, outputs: Array) -> Array:
        return self.history.transform.restore(self.level[:, None] + self.scale[:, None] * outputs)

    def lagged(self, lags: Array) -> Array:
        positions = self.origins[:, None] - lags
        history = self.history
        return self.normalise(values_at(history.batch, history.values, self.rows, positions))

    def targets(self, steps: Array) -> Array:
        """Return normalised values `steps` (from 0) after the origins; NaN where unknown."""
        history = self.history
        found = targets_at(history.batch, history.values, self.rows, self.origins[:, None] + steps)
        return (found - self.level[:, None]) / self.scale[:, None]

    def sample_weight(self) -> Array:
        """Return loss weights that partly undo the scaling: noisy series matter more.

        Squared errors count relative to each series' mean square. Relative to its mean, the noise of the
        sparsest series would drown all others.
        """
        weights = self.scale**0.5
        if self.history.task.aim == "mean":
            weights = self.scale**2 / self._mean_squares()
        if not self.history.task.aggregates:
            return weights / weights.mean()
        levels = self.history.task.levels_of(self.history.batch)[self.rows]
        return weights * np.bincount(levels)[levels] / np.bincount(levels, weights)[levels]

    def _mean_squares(self) -> Array:
        """Each leaves out the window's own targets. A weight that fell with them would teach low forecasts."""
        history, lengths = self.history, self.history.batch.lengths[self.rows]
        totals, first = (
            history.totals(history.values**2),
            history.batch.offsets[self.rows] + self.rows,
        )
        ends = np.minimum(self.origins + history.task.horizon, lengths)
        whole = totals[first + lengths]
        others = (whole - totals[first + ends] + totals[first + self.origins]) / (
            lengths - ends + self.origins
        )
        return np.maximum(others, _LEAST_MEAN_SQUARE * whole / lengths).clip(1)

    def means(self, widths: list[int], lag: int = 0) -> Array:
        history, origins = self.history, self.origins - lag
        columns = [history.mean(history.sums, self.rows, origins, width) for width in widths]
        return self.normalise(np.column_stack(columns))

    def profile(self, season: float, cycles: int, steps: Array) -> Array:
        """Return each step's mean deviation from its cycle's level, over the last `cycles`."""
        history = self.history
        steps = np.ascontiguousarray(np.broadcast_to(steps, (len(self.rows), steps.shape[-1])))
        first = history.batch.offsets[self.rows]
        found = _profile(
            history.values,
            history.sums,
            first,
            self.rows,
            self.origins,
            steps,
            float(season),
            cycles,
        )
        return np.clip(found / self.scale[:, None], -_CLIP, _CLIP)

    def medians(self, season: float, cycles: int, steps: Array) -> Array:
        """Return each step's median over the last `cycles`. A season of 1 gives a recent median."""
        history = self.history
        steps = np.ascontiguousarray(np.broadcast_to(steps, (len(self.rows), steps.shape[-1])))
        first = history.batch.offsets[self.rows]
        return self.normalise(
            _medians(history.values, first, self.origins, steps, float(season), cycles)
        )

    @cached_property
    def summary(self) -> Array:
        """Return what normalising hides: noise, length, zeros and the longer-run level."""
        history, rows, origins = self.history, self.rows, self.origins
        season = history.task.season_length
        recent = history.mean(history.steps, rows, origins, 6) / self.scale
        zeros = [history.mean(history.zeros, rows, origins, width) for width in (4, 12, 60)]
        widths = [6, max(season, 12), max(2 * season, 24), max(4 * season, 72), 1000]
        columns = [np.log(self.scale) / 2 + 1, np.log(np.minimum(origins, 60)) - 3, recent, *zeros]
        medians = [self.medians(1, width, np.zeros(1, np.int64)) for width in (7, 21)]
        return np.column_stack([*columns, self.means(widths), *medians])

    def siblings(self, groupings: Array | tuple[()]) -> Array:
        """Return [windows, 2 * groupings]: each group's level and trend, as they would move the series.

        A level of 0 says that the group sells what it usually does. NaN says nothing.
        """
        history, rows, origins = self.history, self.rows, self.origins
        unit, found = unit_of(history.task), np.full((len(rows), 2 * len(groupings)), np.nan)
        usual = history.mean(history.sums, rows, origins, USUAL_UNITS * unit)
        logged = history.transform.logged[rows]
        for at, grouping in enumerate(groupings if history.batch.siblings.size else ()):
            sums, counts = history.signal_totals(grouping)
            with np.errstate(invalid="ignore"):
                level, latest = (
                    history.mean(sums, rows, origins, width)
                    / history.mean(counts, rows, origins, width)
                    for width in (LEVEL_UNITS * unit, unit)
                )
            found[:, 2 * at], found[:, 2 * at + 1] = level - 1, latest - level
        return np.clip(
            found * (np.where(logged, 1, np.abs(usual)) / self.scale)[:, None], -_CLIP, _CLIP
        )

    def shortages(self) -> Array:
        """Return [windows, 3] the share of the time out of stock lately, or nothing if that is not known."""
        history, unit = self.history, unit_of(self.history.task)
        widths = (1, max(unit, 2), LEVEL_UNITS * unit) if history.task.has_stock else ()
        columns = [
            history.mean(history.stock_totals, self.rows, self.origins, one) for one in widths
        ]
        return np.column_stack([np.empty((len(self.rows), 0)), *columns])

    def covariates(self, steps: Array, columns: Array | None = None) -> Array:
        """Return [windows, steps, columns] the marked known covariates less their recent means."""
        history, rows = self.history.with_known(columns), self.rows
        width = max(min(history.task.season_length, 26), 12)
        known = history.batch.known_at(rows[:, None], self.origins[:, None] + steps)
        for at, totals in enumerate(history.known_totals):
            known[:, :, at] -= history.mean(totals, rows, self.origins, width)[:, None]
        return known

    def past_covariates(self, lags: Array) -> Array:
        """Return [windows, lags, columns] past covariates less their recent means. NaN from the origin on."""
        history, found = self.history, []
        positions = self.origins[:, None] - lags
        for column in history.past.T:
            values = values_at(history.batch, column, self.rows, np.where(lags > 0, positions, -1))
            recent = values_at(
                history.batch,
                column,
                self.rows,
                self.origins[:, None] - np.arange(1, PAST_LAGS + 1),
            )
            found.append(values - mean_of_finite(recent, axis=1)[:, None])
        return np.clip(np.stack(found, axis=2), -_CLIP, _CLIP)

    def set_aside(self) -> Array:
        """Mark the windows of the series whose error says when training should stop."""
        hashes = self.history.batch.hashes
        aside = hashes % _ASIDE_ONE_IN == 0
        return aside[self.rows] & (len(hashes) >= _FEWEST_TO_SET_ASIDE)

    def periods(self, steps: Array | int = 0) -> Array:
        return self.history.batch.starts[self.rows] + self.origins + steps


_LATEST: WeakKeyDictionary[Batch, Windows] = WeakKeyDictionary()


def latest_windows(batch: Batch, task: Task) -> Windows:
    """Return the windows at the series' ends. All members that forecast this batch share them, with their totals."""
    if (windows := _LATEST.get(batch)) is None or windows.history.task != task:
        windows = _LATEST[batch] = History(copy(batch), task).latest()
    return windows


@compiled
def _running_totals(values: Array, offsets: Array) -> Array:
    """Each series restarts from 0, so its rounding does not depend on its neighbours."""
    totals = np.zeros(len(values) + len(offsets) - 1)
    for row in range(len(offsets) - 1):
        for i in range(offsets[row], offsets[row + 1]):
            totals[i + row + 1] = totals[i + row] + values[i]
    return totals


@compiled
def _profile(
    values: Array,
    sums: Array,
    first: Array,
    rows: Array,
    origins: Array,
    steps: Array,
    season: float,
    cycles: int,
) -> Array:
    out = np.zeros((len(rows), steps.shape[1]))
    width = int(season + 0.5)
    for window in range(len(rows)):
        origin, base = origins[window], first[window] + rows[window]
        for column in range(steps.shape[1]):
            step = steps[window, column]
            total = count = 0.0
            for cycle in range(int(step / season) + 1, int(step / season) + 1 + cycles):
                at = min(origin + step - int(cycle * season + 0.5), origin - 1)
                if at < 0:
                    break
                begin = max(min(at - width // 2, origin - width), 0)
                end = min(begin + width, origin)
                level = (sums[base + end] - sums[base + begin]) / (end - begin)
                total += values[first[window] + at] - level
                count += 1
            out[window, column] = total / count if count else np.nan
    return out


@compiled
def _medians(
    values: Array, first: Array, origins: Array, steps: Array, season: float, cycles: int
) -> Array:
    out, ordered = np.zeros((len(first), steps.shape[1])), np.zeros(cycles)
    for window in range(len(first)):
        origin = origins[window]
        for column in range(steps.shape[1]):
            step, count = steps[window, column], 0
            for cycle in range(int(step / season) + 1, int(step / season) + 1 + cycles):
                at = min(origin + step - int(cycle * season + 0.5), origin - 1)
                if at < 0:
                    break
                value, place = values[first[window] + at], count
                while place and ordered[place - 1] > value:
                    ordered[place] = ordered[place - 1]
                    place -= 1
                ordered[place] = value
                count += 1
            middle = ordered[max(count - 1, 0) // 2] + ordered[count // 2]
            out[window, column] = middle / 2 if count else np.nan
    return out
