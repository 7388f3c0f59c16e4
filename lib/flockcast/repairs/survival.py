"""How long a change lasts: a survival curve for jumps, one for drops, and one for runs of zeros.

The panel's own episodes give the chance that one ends at each age. Where it has few, a weak prior in
calendar time stands in.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from flockcast.calendars.spans import duration_days
from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.task import Task

JUMP, DROP, ZEROS = range(3)
# Ages are pooled in bins that widen by half, from the ninth on.
_AGES = np.concatenate([np.arange(1, 9), np.ceil(9 * 1.5 ** np.arange(35))]).astype(np.int64)
_PRIOR_EPISODES = 2.0
# The prior: one change in five is for good, and half of the others are over within a week.
_FOR_GOOD, _MEDIAN_DAYS = 0.2, 7.0
_LONE_VALUE_ENDS = (
    0.6  # However long a period is, one odd value is more often an accident than a change.
)


class Episodes(NamedTuple):
    """Stretches in which a series was away from its usual level."""

    series: Array
    starts: Array
    """The place in the batch of each one's first value."""
    kinds: Array
    ages: Array
    """The values that it has lasted for."""
    is_open: Array
    """It lasts up to the end of the history."""
    noticed: Array
    """The age from which it counts as an episode. A shorter one would not have been seen."""
    jumps: Array
    """Its size on the regression's scale. 0 for a run of zeros."""

    def where(self, chosen: Array) -> "Episodes":
        return Episodes(*(one[chosen] for one in self))

    @classmethod
    def join(cls, *parts: "Episodes") -> "Episodes":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def no_survival() -> Parameters:
    """Return the counts of a panel without episodes, which leave it all to the prior."""
    return {
        name: np.zeros((ZEROS + 1, len(_AGES) - 1))
        for name in ("episodes_ended", "episodes_at_risk")
    }


def learn_survival(episodes: Episodes, periods: Array) -> Parameters:
    """Count by kind and age the episodes that ended, and the periods in which one could have.

    Those that began in the same one of `periods`, or in one series, are partly the same evidence.
    """
    table = pd.DataFrame({"kind": episodes.kinds, "period": periods, "series": episodes.series})
    together, repeated = (
        table.groupby(["kind", one])["kind"].transform("size") for one in ("period", "series")
    )
    weights = np.maximum(together, repeated).to_numpy(float) ** -0.5
    ended, at_risk = no_survival().values()
    # Whether an open episode ends at its present age is not known yet.
    last = (episodes.ages - episodes.is_open)[:, None]
    exposed = np.minimum(last + 1, _AGES[1:]) - np.maximum(episodes.noticed[:, None], _AGES[:-1])
    np.add.at(at_risk, episodes.kinds, weights[:, None] * np.maximum(exposed, 0))
    np.add.at(ended, (episodes.kinds, _bins(episodes.ages)), weights * ~episodes.is_open)
    return {"episodes_ended": ended, "episodes_at_risk": at_risk}


def chances_to_last(survival: Parameters, episodes: Episodes, task: Task) -> Array:
    """Return [episodes, horizon] the chance that each is still going on at each step."""
    ages = episodes.ages[:, None] + np.arange(task.horizon)
    cells = episodes.kinds[:, None], _bins(ages)
    prior = _PRIOR_EPISODES * np.diff(_AGES)[cells[1]]
    ended = survival["episodes_ended"][cells] + prior * _prior_hazard(ages, task)
    return np.cumprod(1 - ended / (survival["episodes_at_risk"][cells] + prior), axis=1)


def _prior_hazard(ages: Array, task: Task) -> Array:
    def lasting(periods: Array) -> Array:
        days = periods * duration_days(task.calendar, task.season_length)
        return _FOR_GOOD + (1 - _FOR_GOOD) / (1 + days / _MEDIAN_DAYS)

    return np.maximum(1 - lasting(ages + 1) / lasting(ages), _LONE_VALUE_ENDS * (ages == 1))


def _bins(ages: Array) -> Array:
    return np.searchsorted(_AGES, ages, "right") - 1
