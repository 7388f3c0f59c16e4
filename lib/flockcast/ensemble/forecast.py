"""A forecast as a distribution: what a run is asked for, and the operations on it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from flockcast.calendars.sums import CalendarSums
from flockcast.core.arrays import Array, Arrays

# Added to a count's quantile before it is rounded down. Plain rounding down would just meet the
# service level; leaning upwards guards against the error of the estimate.
_ROUND_UP = 0.65

# A band grows with its forecast up to this factor. Beyond it, the forecast had said little about the band.
_MOST_STRETCH = 4.0


def level_name(level: float) -> str:
    return f"{level:g}".replace(".", "_")


def bound_names(levels: tuple[float, ...]) -> list[str]:
    return [f"{side}_{level_name(level)}" for level in levels for side in ("lo", "hi")]


@dataclass(frozen=True)
class Outputs:
    levels: tuple[float, ...] = ()
    quantiles: tuple[float, ...] = ()
    lead_times: tuple[int, ...] = ()
    floor: float | None = None
    cap: float | None = None
    explain: bool = False
    calendar_sums: CalendarSums | None = None

    @property
    def sum_count(self) -> int:
        """The number of sums per series: one for each lead time, then one for each calendar period."""
        return len(self.lead_times) + sum(self.calendar_sums.counts if self.calendar_sums else ())

    def windows(self, ends: Array, horizon: int) -> Iterator[tuple[Array, Array]]:
        """Yield the rows of series that have the same sums, and [sums, horizon] each step's weight in them."""
        leads = 1.0 * (np.arange(horizon) < np.array(self.lead_times, int)[:, None])
        if not self.calendar_sums:
            yield np.arange(len(ends)), leads
            return
        for end in np.unique(ends):
            sums = self.calendar_sums.windows(int(end))
            padded = np.pad(sums, [(0, 0), (0, horizon - sums.shape[1])])
            yield np.flatnonzero(ends == end), np.vstack([leads, padded])

    def spanned(self, steps: Array, ends: Array) -> Array:
        """Append the sums to [n, ..., horizon] values. `ends` are the periods of the series' first steps."""
        sums = np.empty((*steps.shape[:-1], self.sum_count))
        for rows, windows in self.windows(ends, steps.shape[-1]) if self.sum_count else ():
            sums[rows] = steps[rows] @ windows.T
        return np.concatenate([steps, sums], axis=-1)

    @property
    def names(self) -> list[str]:
        """The columns after `forecast`: each level's two bounds, and then the quantiles."""
        return [
            *bound_names(self.levels),
            *(f"q_{level_name(quantile)}" for quantile in self.quantiles),
        ]

    @property
    def shares(self) -> Array:
        """For each of `names`, the chance of a value below it."""
        bounds = (1 + np.outer(np.array(self.levels) / 100, [-1, 1])) / 2
        return np.concatenate([bounds.ravel(), self.quantiles])

    def limits(self, lowest: Array, series: Array) -> tuple[Array, Array]:
        """Return [n] the lowest and highest value of one period, for rows that each sum [n] `series`."""
        least = lowest if self.floor is None else np.maximum(lowest, self.floor * series)
        most = np.full(len(lowest), np.inf) if self.cap is None else self.cap * series
        return np.minimum(least, most), most


@dataclass(frozen=True)
class Forecast(Arrays):
    """For `n` series, a distribution in each span: the steps of the horizon, and then the sums of `outputs`."""

    outputs: Outputs
    ends: Array
    """[n] the period of the first step."""
    point: Array
    """[n, spans] the median or the mean."""
    quantiles: Array
    """[n, names, spans] at the shares of `outputs`."""
    periods: Array
    """[n, spans] how many open periods a span holds. With none, all is exactly 0, whatever the floor."""
    least: Array
    most: Array
    """[n] the limits of one open period."""
    whole: Array
    """[n] true for counts."""
    sparse: Array
    """[n] true for intermittent demand, whose quantiles rest on zero."""

    @classmethod
    def of_paths(
        cls,
        outputs: Outputs,
        ends: Array,
        paths: Array,
        shut: Array,
        limits: tuple[Array, Array],
        whole: Array,
    ) -> "Forecast":
        """`paths` are [n, 1 + names, spans], and `shut` marks the [n, horizon] steps that are exactly 0."""
        periods, is_sparse = outputs.spanned(1.0 * ~shut, ends), np.zeros(len(ends), bool)
        return cls(outputs, ends, paths[:, 0], paths[:, 1:], periods, *limits, whole, is_sparse)

    @property
    def horizon(self) -> int:
        return self.point.shape[1] - self.outputs.sum_count

    @property
    def steps(self) -> Array:
        """[n, horizon] the point forecasts without the sums."""
        return self.point[:, : self.horizon]

    @property
    def paths(self) -> Array:
        """[n, 1 + names, spans]"""
        return np.concatenate([self.point[:, None], self.quantiles], axis=1)

    @property
    def bounds(self) -> Array:
        """[n, levels, 2, horizon] the intervals of the steps."""
        count, horizon = len(self.outputs.levels), self.horizon
        return self.quantiles[:, : 2 * count, :horizon].reshape(len(self), count, 2, horizon)

    def moved(self, shifts: Array, in_proportion: bool = False) -> "Forecast":
        """Add [n, horizon] to the steps, and so to the sums. A step may leave its limits, which then give way.

        The quantiles keep their distance from the point, or `in_proportion` stretch it as the point grows.
        """
        point = self.point + self.outputs.spanned(shifts, self.ends)
        stretch = np.ones(point.shape)
        if in_proportion:
            grows = (self.point > 0) & (point >= 0) & (self.least >= 0)[:, None]
            stretch[grows] = np.minimum(point[grows] / self.point[grows], _MOST_STRETCH)
        quantiles = point[:, None] + (self.quantiles - self.point[:, None]) * stretch[:, None]
        steps = point[:, : self.horizon]
        periods = np.where(
            self.periods[:, : self.horizon] > 0, self.periods[:, : self.horizon], steps != 0
        )
        each = steps / np.where(periods > 0, periods, np.nan)
        return replace(
            self,
            point=point,
            quantiles=np.where(self.sparse[:, None, None], self.quantiles, quantiles),
            periods=self.outputs.spanned(periods, self.ends),
            least=np.fmin(self.least, np.fmin.reduce(each, axis=1)),
            most=np.fmax(self.most, np.fmax.reduce(each, axis=1)),
        )

    def widened(self, deviations: Array) -> "Forecast":
        """Add an independent error with [n, spans] standard deviations."""
        reach = self.quantiles - self.point[:, None]
        added = deviations[:, None] * ndtri(self.outputs.shares)[:, None]
        both = np.where(reach * added >= 0, np.sign(added) * np.hypot(reach, added), reach + added)
        return replace(
            self, quantiles=np.where(added != 0, self.point[:, None] + both, self.quantiles)
        )

    def finished(self) -> "Forecast":
        """Clip all to the limits, and widen each interval to hold the point.

        If quantiles were asked for, those of counts become whole numbers.
        """
        is_open, count = self.periods > 0, np.where(self.periods > 0, self.periods, 1)
        least, most = (
            np.where(is_open, limit[:, None] * count, 0) for limit in (self.least, self.most)
        )
        point, quantiles = np.clip(self.point, least, most), self.quantiles
        if self.outputs.quantiles:
            quantiles = np.where(
                self.whole[:, None, None], np.floor(quantiles + _ROUND_UP), quantiles
            )
        quantiles, sides = (
            np.clip(quantiles, least[:, None], most[:, None]),
            2 * len(self.outputs.levels),
        )
        quantiles[:, 0:sides:2] = np.minimum(quantiles[:, 0:sides:2], point[:, None])
        quantiles[:, 1:sides:2] = np.maximum(quantiles[:, 1:sides:2], point[:, None])
        return replace(self, point=point + 0.0, quantiles=quantiles + 0.0)  # No -0.0 remains.
