"""What every series of a run has in common."""

from dataclasses import dataclass
from typing import Literal, cast

import numpy as np
import pandas as pd

from flockcast.calendars.calendar import Calendar, duration_days, month_ahead, period_length
from flockcast.calendars.grids import EvenGrid
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.metrics import Loss

_FEW_PERIODS_A_DAY = 7  # A season of up to so many periods is no harder to fit than a week of days.


@dataclass(frozen=True)
class Task:
    horizon: int
    seasons: tuple[float, ...] = ()
    """Seasonal periods above 1, ascending, whole or not."""
    aim: Literal["median", "mean"] = "median"
    seed: int = 0
    calendar: Calendar | None = None
    static_levels: tuple[int, ...] = ()
    """For each static column, its number of categories, or 0 if it is a number."""

    aggregates: int = 0
    """The number of levels above the series. If any, the last static column is each node's level."""

    known_names: tuple[str, ...] = ()
    """For each known column, the user's name. Indicators share theirs; counts of holidays have none."""
    known_categories: tuple[str, ...] = ()
    """For each known column, the category that it indicates, or empty text."""
    countries: tuple[str, ...] = ()
    """The holiday calendars. A series has the first, or the one that `country_column` gives."""
    country_column: int | None = None
    ignored: tuple[tuple[int, int], ...] = ()
    """The first and the last period of each stretch that no model learns from."""
    has_stock: bool = False
    """The input says when items were in stock, so the forecast is of demand."""
    local_clock: bool = True
    """Seasons follow the local clock. Those of models from before format 5 follow elapsed time."""
    asked: int | None = None
    """The steps that a prediction writes, where they are fewer than the models forecast."""

    @property
    def month_ahead(self) -> int:
        return month_ahead(self.calendar, self.asked or self.horizon)

    @property
    def loss(self) -> Loss:
        """The error whose minimum is what the forecast aims at."""
        return "absolute" if self.aim == "median" else "squared"

    def levels_of(self, batch: Batch) -> Array:
        """Return [n] 0 for a series, and from 1 the level of an aggregate node."""
        return (
            batch.static[:, -1].astype(int)
            if self.aggregates and len(batch)
            else np.zeros(len(batch), int)
        )

    def known_names_of(self, batch: Batch) -> list[str]:
        return list(self.known_names or (f"known_{at}" for at in range(batch.known.shape[1])))

    def countries_of(self, batch: Batch) -> Array:
        """Return [n] places in `countries`, or -1."""
        if self.country_column is None:
            return np.full(len(batch), 0 if self.countries else -1)
        return np.nan_to_num(batch.static[:, self.country_column], nan=-1).astype(int)

    def ignores(self, periods: Array) -> Array:
        marked = np.zeros(periods.shape, bool)
        for first, last in self.ignored:
            marked |= (first <= periods) & (periods <= last)
        return marked

    @property
    def season_length(self) -> int:
        """The shortest season in whole periods, or 1."""
        return round(self.seasons[0]) if self.seasons else 1

    @property
    def period_days(self) -> float:
        """How long a period lasts. Only without dates is that told from the season."""
        return duration_days(self.calendar, self.season_length)

    def periods_in(self, days: float) -> int:
        return max(int(days / self.period_days), 1)

    @property
    def reach(self) -> int:
        """How many periods on either side make a level: a day of shorter ones, two weeks, six weeks or four months."""
        if self.period_days < 2:
            return min(max(round(1 / self.period_days), 14), 1440)
        return 6 if self.period_days < 15 else 4

    @property
    def is_intraday(self) -> bool:
        """Whether a day has many periods. Data with only a few a day is modelled as daily data is."""
        return period_length(self.calendar) < 1 and self.season_length > _FEW_PERIODS_A_DAY

    @property
    def periods_a_day(self) -> int:
        """The shortest season if it is a day of many periods, and otherwise 1."""
        is_day = (
            self.season_length > _FEW_PERIODS_A_DAY and self.season_length * self.period_days < 2
        )
        return self.season_length if is_day else 1

    @property
    def has_local_clock(self) -> bool:
        calendar = self.calendar
        return bool(
            self.local_clock
            and calendar
            and calendar.elapsed
            and calendar.clock.zone != "UTC"
            and isinstance(calendar.grid, EvenGrid)
        )

    def local(self, periods: Array) -> Array:
        """Number periods as the local clock runs, so that 9:00 keeps its place in a season across summer time."""
        if not (self.has_local_clock and (calendar := self.calendar)):
            return periods
        places, distinct = pd.factorize(periods)
        offsets = calendar.wall(distinct) - calendar.grid.labels(distinct)
        return periods + (offsets // cast(EvenGrid, calendar.grid).step)[places]

    def seasons_within(self, length: float, cycles: float = 2) -> list[float]:
        """Return the seasons that fit `cycles` times into `length` periods."""
        return [season for season in self.seasons if cycles * round(season) <= length]
