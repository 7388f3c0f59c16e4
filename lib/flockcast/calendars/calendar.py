"""The time axis that all series of a run share."""

import numpy as np
import pandas as pd

from flockcast.calendars.clock import Clock
from flockcast.calendars.grids import EvenGrid, FiscalGrid, Grid, MonthGrid, NumberedGrid, WeekGrid
from flockcast.calendars.units import DAY, HOUR, MINUTE, SECOND, WEEK
from flockcast.core.arrays import Array
from flockcast.core.spec import Spec


class Calendar(Spec):
    clock: Clock
    grid: Grid
    elapsed: bool = False
    """The grid counts elapsed time, so a repeated hour at a clock change is two periods."""
    aggregates: bool = False
    """Rows lie anywhere within their periods."""

    def periods(self, stamps: Array) -> Array:
        """Return the number of the period that holds each stamp."""
        codes, distinct = pd.factorize(stamps)
        return self.grid.periods(self._on_grid(distinct))[codes]

    def stamps(self, periods: Array) -> Array:
        """Return the stamp that stands for each period, in any shape."""
        codes, distinct = pd.factorize(periods.ravel())
        labels = self.grid.labels(distinct)
        stamps = self.clock.of_instants(labels) if self.elapsed else self.clock.stamps(labels)
        return stamps[codes].reshape(periods.shape)

    def wall(self, periods: Array) -> Array:
        return self.clock.wall(self.stamps(periods).ravel()).reshape(periods.shape)

    def misplaced(self, stamps: Array) -> Array:
        """Mark stamps that belong to no period."""
        periods = self.periods(stamps)
        if not self.aggregates:
            return self.stamps(periods) != stamps
        if isinstance(self.grid, WeekGrid):
            return self.clock.wall(stamps) - self.grid.beginnings(periods) >= self.grid.step
        return np.zeros(len(stamps), bool)

    def show(self, period: int) -> str:
        return self.clock.show(int(self.stamps(np.array([period]))[0]))

    @property
    def seasons(self) -> tuple[float, ...]:
        return () if self.clock.kind == "integer" else self.grid.seasons()

    @property
    def frequency(self) -> str:
        """The frequency in words, without its anchor."""
        grid = self.grid
        if isinstance(grid, MonthGrid):
            names = {1: "monthly", 3: "quarterly", 12: "yearly"}
            name = names.get(grid.months, f"every {grid.months} months")
            return "twice a month" if len(grid.days) == 2 else name
        if isinstance(grid, NumberedGrid | FiscalGrid):
            count = round(grid.seasons()[0])
            names = {4: "quarterly", 12: "monthly", 52: "weekly", 53: "weekly"}
            return names.get(count, f"{count} periods a year")
        if self.clock.kind == "integer":
            return f"integer steps of {grid.step}"
        if isinstance(grid, EvenGrid):
            return _every(grid.step)
        return f"{_every(grid.step)}, {len(grid.slots)} periods a week"

    def _on_grid(self, stamps: Array) -> Array:
        return self.clock.instants(stamps) if self.elapsed else self.clock.wall(stamps)


def _every(step: int) -> str:
    if name := {WEEK: "weekly", DAY: "daily", HOUR: "hourly"}.get(step):
        return name
    units = {WEEK: "weeks", DAY: "days", HOUR: "hours", MINUTE: "minutes", SECOND: "seconds"}
    size = next((size for size in units if step % size == 0), 1)
    return f"every {step // size} {units.get(size, 'microseconds')}"
