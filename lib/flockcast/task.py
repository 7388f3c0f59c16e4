"""What every series of a run has in common."""

from dataclasses import dataclass
from typing import Literal

from flockcast.calendars.calendar import Calendar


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

    @property
    def season_length(self) -> int:
        """The shortest season in whole periods, or 1."""
        return round(self.seasons[0]) if self.seasons else 1

    def seasons_within(self, length: float, cycles: float = 2) -> list[float]:
        """Return the seasons that fit `cycles` times into `length` periods."""
        return [season for season in self.seasons if cycles * round(season) <= length]
