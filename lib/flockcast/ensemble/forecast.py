"""The intervals, quantiles and sums that a run is asked for, and the floor and cap on them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flockcast.calendars.sums import CalendarSums
from flockcast.core.arrays import Array

# Added to a count's quantile before it is rounded down. Plain rounding down would just meet the
# service level; leaning upwards guards against the error of the estimate.
_ROUND_UP = 0.65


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
            yield (
                np.flatnonzero(ends == end),
                np.vstack([leads, self.calendar_sums.windows(int(end))]),
            )

    def summed(self, paths: Array, ends: Array) -> Array:
        """Return [n, any, sums] of [n, any, horizon]. `ends` are the periods of the series' first steps."""
        sums = np.empty((*paths.shape[:2], self.sum_count))
        for rows, windows in self.windows(ends, paths.shape[2]):
            sums[rows] = paths[rows] @ windows.T
        return sums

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

    def finish(self, paths: Array, least: Array, most: Array, whole: Array) -> Array:
        """Clip [n, 1 + names, k] forecasts and bounds to the limits `least` and `most`, [n, 1, k].

        Intervals are widened to hold the forecast. If quantiles were asked for, the bounds of [n]
        `whole` series are rounded to whole numbers.
        """
        forecasts, bounds = np.clip(paths[:, :1], least, most), paths[:, 1:]
        if self.quantiles:
            bounds = np.where(whole[:, None, None], np.floor(bounds + _ROUND_UP), bounds)
        bounds, sides = np.clip(bounds, least, most), 2 * len(self.levels)
        bounds[:, 0:sides:2] = np.minimum(bounds[:, 0:sides:2], forecasts)
        bounds[:, 1:sides:2] = np.maximum(bounds[:, 1:sides:2], forecasts)
        return np.concatenate([forecasts, bounds], axis=1) + 0.0  # Adding 0 turns -0.0 into 0.0.


def open_limits(least: Array, most: Array, periods: Array) -> tuple[Array, Array]:
    """Return the limits of a sum over `periods` open periods, given one period's. With none, both are 0."""
    count = np.where(periods > 0, periods, 1)
    return np.where(periods > 0, least * count, 0), np.where(periods > 0, most * count, 0)
