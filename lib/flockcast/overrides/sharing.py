"""Share each change out in proportion to the forecasts, and move bounds with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from flockcast.calendars.calendar import Calendar
from flockcast.core.arrays import Array
from flockcast.errors import InputError
from flockcast.overrides.changes import Change

# A band grows with its forecast up to this factor. Beyond it, the forecast had said little about the band.
_MOST_WIDENING = 4.0
_TOLERANCE = 1e-9
_DOUBLINGS = 200


@dataclass(frozen=True)
class Cells:
    """Forecasts of `n` series, or of sums of series that every change treats alike."""

    values: Array
    """[n, horizon]"""
    open: Array
    """[n, horizon] how many series are open."""
    origins: Array
    least: Array
    most: Array
    """[n] the limits of an open period."""

    def take(self, rows: Array) -> "Cells":
        return Cells(*(one[rows] for one in vars(self).values()))

    def covered(self, change: Change) -> Array:
        periods = self.origins[:, None] + np.arange(self.values.shape[1])
        return (periods >= change.first) & (periods <= change.last)

    def changed(self, change: Change) -> Array:
        moved = self.values + change.scale * np.abs(self.values) + change.shift * self.open
        moved = np.clip(moved, self.least[:, None], self.most[:, None])
        return np.where(self.covered(change) & (self.open > 0), moved, self.values)


def replayed(
    cells: Cells, changes: Sequence[Change], matches: Array
) -> Iterator[tuple[Array, Cells, Array]]:
    """Apply changes that are shared out, in place. Yield each one's rows, as they were, and their new values.

    `matches` is [changes, n].
    """
    for change, marked in zip(changes, matches, strict=True):
        rows = np.flatnonzero(marked)
        before = cells.take(rows)
        cells.values[rows] = after = before.changed(change)
        yield rows, before, after


def shared_out(
    cells: Cells, changes: Sequence[Change], matches: Array, calendar: Calendar
) -> list[tuple[Change, float, float]]:
    """Return each change with its `scale` and `shift`, and the sum that it covers before and after."""
    found = []
    for change, marked in zip(changes, matches, strict=True):
        own = cells.take(marked)
        if not marked.any():
            named = " and ".join(f"{name} {value!r}" for name, value in change.where.items())
            raise InputError(
                f"{change.place} matches nothing: no series with a forecast has {named}."
            )
        if not (covered := own.covered(change)).any():
            first, last = own.origins.min(), own.origins.max() + own.values.shape[1] - 1
            raise InputError(
                f"{change.place} matches nothing: its series are forecast from {calendar.show(first)} to "
                f"{calendar.show(last)}."
            )
        _refuse_past(change, own, calendar)
        solved = _solved(own, change)
        cells.values[marked] = after = own.changed(solved)
        found.append((solved, float(own.values[covered].sum()), float(after[covered].sum())))
    return found


def _refuse_past(change: Change, cells: Cells, calendar: Calendar) -> None:
    """A sum that is set for a whole month must not be pressed into the days that the run has of it."""
    first = max(cells.origins.min(), change.first)
    last = min(cells.origins.max() + cells.values.shape[1] - 1, change.last)
    if change.kind == "set" and change.is_dated and (first, last) != (change.first, change.last):
        raise InputError(
            f"{change.place} sets a sum over periods of which only those from {calendar.show(first)} "
            f"to {calendar.show(last)} are forecast. Name those, or use add or percent."
        )


def _solved(cells: Cells, change: Change) -> Change:
    """Forecasts that are all 0 have no proportions, so they share equally."""
    covered = cells.covered(change)
    before = cells.values[covered].sum()
    wanted, size = change.wanted(before), np.abs(cells.values[covered]).sum()
    room = size or cells.open[covered].sum()

    def turned(setting: float) -> Change:
        return replace(change, scale=setting) if size else replace(change, shift=setting)

    def miss(setting: float) -> float:
        return float(cells.changed(turned(setting))[covered].sum() - wanted)

    tolerance, setting = _TOLERANCE * (size + abs(wanted)), (wanted - before) / (room or 1)
    for _ in range(_DOUBLINGS):
        gap = miss(setting) * np.sign(wanted - before)
        if abs(gap) <= tolerance:
            return turned(float(setting))
        if gap > 0:
            return turned(brentq(miss, 0, setting, xtol=1e-15))
        if miss(2 * setting) == miss(setting):
            break
        setting *= 2
    cause = "its periods are closed, or its series have ended"
    if room:
        reached = miss(setting) + wanted
        cause = f"the forecasts' floor or cap lets it go only from {before:.6g} to {reached:.6g}"
    raise InputError(
        f"{change.place} cannot be met: it asks for a sum of {wanted:.6g}, but {cause}."
    )


def moved_bounds(bounds: Array, before: Array, after: Array, least: Array) -> Array:
    """Return [n, names] bounds, whose distances from the [n] forecasts change as those do."""
    is_scaled = (before > 0) & (after >= 0) & (least >= 0)
    widening = np.where(
        is_scaled, np.minimum(after / np.where(is_scaled, before, 1), _MOST_WIDENING), 1
    )
    return after[:, None] + (bounds - before[:, None]) * widening[:, None]
