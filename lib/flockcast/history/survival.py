"""How long a change lasts: a survival curve for jumps, one for drops, and one for runs of zeros.

The panel's own episodes give the chance that one ends at each age. Where it has few, a weak prior in
calendar time stands in.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flockcast.core.arrays import Array, Arrays
from flockcast.core.parameters import Parameters
from flockcast.task import Task

JUMP, DROP, ZEROS = range(3)
# The edges of the bins of age. Old episodes are few, so from the ninth on each bin is wider by half.
_AGES = np.concatenate([np.arange(1, 9), np.ceil(9 * 1.5 ** np.arange(35))]).astype(np.int64)
_PRIOR_EPISODES = 2.0  # The prior weighs as much as so many episodes, so a panel soon outweighs it.
# The prior: one change in five is for good, and half of the others are over within a week.
_FOR_GOOD, _MEDIAN_DAYS = 0.2, 7.0
# However long a period is, one odd value, or one odd day of many values, is more often an accident than a change.
_LONE_VALUE_ENDS = 0.6


@dataclass(frozen=True)
class Episodes(Arrays):
    """Stretches in which a series was away from its usual level. All fields are [episodes]."""

    series: Array
    starts: Array
    """The place in the batch of each one's first value."""
    kinds: Array
    """`JUMP`, `DROP` or `ZEROS`."""
    ages: Array
    """The number of values that it has lasted for."""
    is_open: Array
    """It lasts up to the end of the history."""
    noticed: Array
    """The age from which it counts as an episode. A shorter one would not have been seen."""
    jumps: Array
    """Its size on the regression's scale. 0 for a run of zeros."""

    @classmethod
    def none(cls) -> "Episodes":
        whole = np.empty(0, np.int64)
        return cls(whole, whole, whole, whole, np.empty(0, bool), whole, np.empty(0))


def no_survival() -> Parameters:
    """Return the counts of a panel without episodes, which leave it all to the prior."""
    return {
        name: np.zeros((ZEROS + 1, len(_AGES) - 1))
        for name in ("episodes_ended", "episodes_at_risk")
    }


def learn_survival(episodes: Episodes, periods: Array) -> Parameters:
    """Return [kinds, bins of age] the episodes that ended, and the periods in which one could have.

    `periods` [episodes] are those in which they began.
    """
    weights = _evidence_weights(episodes, periods)
    ended, at_risk = no_survival().values()
    # Whether an open episode ends at its present age is not known yet.
    last_age = (episodes.ages - episodes.is_open)[:, None]
    first_age = episodes.noticed[:, None]
    exposed = np.minimum(last_age + 1, _AGES[1:]) - np.maximum(first_age, _AGES[:-1])
    np.add.at(at_risk, episodes.kinds, weights[:, None] * np.maximum(exposed, 0))
    np.add.at(ended, (episodes.kinds, _bins(episodes.ages)), weights * ~episodes.is_open)
    return {"episodes_ended": ended, "episodes_at_risk": at_risk}


def _evidence_weights(episodes: Episodes, periods: Array) -> Array:
    """Return [episodes] weights by which k episodes of one period, or of one series, count as √k.

    Such episodes probably have one cause, so they are partly the same evidence.
    """
    table = pd.DataFrame({"kind": episodes.kinds, "period": periods, "series": episodes.series})
    in_period = table.groupby(["kind", "period"])["kind"].transform("size")
    in_series = table.groupby(["kind", "series"])["kind"].transform("size")
    return np.maximum(in_period, in_series).to_numpy(float) ** -0.5


def chances_to_last(survival: Parameters, episodes: Episodes, task: Task) -> Array:
    """Return [episodes, horizon] the chance that each is still going on at each step."""
    ages = episodes.ages[:, None] + np.arange(task.horizon)
    kinds, bins = episodes.kinds[:, None], _bins(ages)
    prior_at_risk = _PRIOR_EPISODES * np.diff(_AGES)[bins]
    ended = survival["episodes_ended"][kinds, bins] + prior_at_risk * _prior_hazard(ages, task)
    at_risk = survival["episodes_at_risk"][kinds, bins] + prior_at_risk
    return np.cumprod(1 - ended / at_risk, axis=1)


def _prior_hazard(ages: Array, task: Task) -> Array:
    """Return the prior's chance that an episode which has reached an age ends there."""

    def lasting(periods: Array) -> Array:
        days = periods * task.period_days
        return _FOR_GOOD + (1 - _FOR_GOOD) / (1 + days / _MEDIAN_DAYS)

    return np.maximum(
        1 - lasting(ages + 1) / lasting(ages),
        _LONE_VALUE_ENDS * np.isin(ages, (1, task.periods_a_day)),
    )


def _bins(ages: Array) -> Array:
    return np.searchsorted(_AGES, ages, "right") - 1


SURE = 0.98
"""From this chance on, the other outcome lies outside a 95% band, and zero sales are forecast as exactly 0."""


@dataclass(frozen=True)
class Doubt(Arrays):
    """The second outcome is the members' forecast times `factors`, plus `offsets`. It comes with `chances`.

    For example, sales that have just doubled may go back: a factor of 0.5. All fields are [n, horizon].
    The steps are not independent: if one takes the second outcome, so does every step with a higher chance.
    """

    chances: Array
    factors: Array
    offsets: Array

    @classmethod
    def none(cls, count: int, horizon: int) -> "Doubt":
        shape = (count, horizon)
        return cls(np.zeros(shape), np.ones(shape), np.zeros(shape))

    def other(self, paths: Array) -> Array:
        """Return the second outcome of [n, any, horizon] paths."""
        return paths * self.factors[:, None] + self.offsets[:, None]

    def variance(self, forecasts: Array) -> Array:
        """Return [n] what the doubt adds to the variance of [n, horizon] forecasts, as a mean over the steps."""
        gaps = self.other(forecasts[:, None])[:, 0] - forecasts
        return (self.chances * (1 - self.chances) * gaps**2).mean(axis=1)

    def resolved(self, paths: Array, aim: str) -> Array:
        """Return [n, any, horizon] the mean of both outcomes, or for the median the likelier one."""
        shares = self.chances if aim == "mean" else self.chances > 0.5
        return paths + shares[:, None] * (self.other(paths) - paths) if shares.any() else paths
