"""Learn from a sample what adjusting a series needs: the effects, and how long changes tend to last."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flockcast.calendars.calendar import period_days
from flockcast.core.arrays import Array, has_values, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.history.diagnosis import Diagnosis, diagnose
from flockcast.history.effects.calendar_terms import HALF_MONTHLY_OR_FINER
from flockcast.history.effects.decomposition import forecast_effects
from flockcast.history.effects.design import (
    DAYS_FOR_MONTH,
    THE_MONTH,
    THE_TREND,
    Adjust,
    has_same_terms,
    learnable_seasons,
    longer_history,
    plan_design,
)
from flockcast.history.effects.prior import (
    learn_effects,
    learning_sample,
    updated_effects,
)
from flockcast.history.effects.terms import learn_ranges
from flockcast.history.survival import learn_survival
from flockcast.history.zeros import State
from flockcast.task import Task

# The effects are learned again if this share of the series had this share of their values repaired.
_WIDESPREAD_SERIES, _WIDESPREAD_VALUES = 0.1, 0.01

# A shock that this share of the series are in is one event. Others are errors that a band must allow for.
_COMMON_SHOCK = 1 / 3


def learn_adjusted(
    batch: Batch, task: Task, adjust: Adjust, earlier: Parameters | None = None
) -> Parameters:
    """Learn the effects, and again from the repaired series if many needed repair.

    `earlier` effects are only refined, if the longer history calls for the same terms.
    """
    batch = learning_sample(batch)
    harmful = harmful_terms(batch, task, adjust, earlier)
    updating = earlier and has_same_terms(earlier, plan_design(batch, task, adjust, harmful))
    effects = (
        earlier if earlier and updating else learn_effects(batch, task, adjust, without=harmful)
    )
    judges = adjust.outliers or adjust.level_shifts or adjust.stopped or adjust.stock_outs
    diagnosis = diagnose(effects, batch, task, adjust) if judges else Diagnosis.none(batch, task)
    repaired, in_shock = diagnosis.repaired, diagnosis.past == State.SHOCK
    survival = learn_survival(diagnosis.episodes, batch.periods[diagnosis.episodes.starts])
    changed = batch.reduce(
        np.add, ((repaired.values != batch.values) & repaired.observed) | in_shock
    )
    repairs_are_widespread = (
        changed > _WIDESPREAD_VALUES * batch.lengths
    ).mean() > _WIDESPREAD_SERIES
    if updating:
        effects = updated_effects(effects, repaired if repairs_are_widespread else batch, task)
    elif repairs_are_widespread:
        effects = learn_effects(repaired, task, adjust, without=harmful)
    learned = effects | choices_of(batch, task, harmful) | survival | learn_ranges(batch)
    learned["shocks"] = _common_shocks(batch, in_shock)
    return learned


def _common_shocks(batch: Batch, in_shock: Array) -> Array:
    """Return [stretches, 2] the first and last period of each stretch in which many series were in a shock."""
    periods, places = np.unique(batch.periods, return_inverse=True)
    is_common = np.bincount(places, in_shock) >= _COMMON_SHOCK * np.bincount(places)
    edges = np.flatnonzero(np.diff(is_common, prepend=False, append=False)).reshape(-1, 2)
    return periods[edges - np.arange(2)]


_CYCLES = 3  # With fewer, a trend is hard to tell from the season.
_GAIN = 0.01  # The share by which a doubtful term must lower the held-out error.
# A column that moves in steps, as a price does, may raise the error by this share.
_HARM = _GAIN / 5
_SERIES, _VALUES = 100, 40_000  # Each trial fits the model anew, so it gets a small sample.
_MOST_TRIED = 8  # Bounds the number of trials for known columns.
_LARGEST_MISS = 5  # In sizes of the series. One wild series must not decide a trial.
_SLOW = 0.3  # A column drifts if its squared steps are below this share of its variance.


def choices_of(batch: Batch, task: Task, without: frozenset[int]) -> Parameters:
    """Record which terms were tried, and which failed."""
    tried = sorted(_doubtful_terms(batch, task))
    return {"tried": np.array(tried, int), "failed": np.array(sorted(without), int)}


def _doubtful_terms(batch: Batch, task: Task) -> dict[int, float]:
    """Return the terms that must pass a trial, each with the gain that it needs."""
    length, period_size = longer_history(batch), period_days(task.calendar)
    gains = {}
    if any(length < _CYCLES * season for season in learnable_seasons(length, task)):
        gains[THE_TREND] = _GAIN
    # The weeks of a few months make a pattern within the month by chance.
    if 1 < period_size < HALF_MONTHLY_OR_FINER and DAYS_FOR_MONTH <= length * period_size < 365:
        gains[THE_MONTH] = _GAIN
    return gains | dict(list(_slow_columns(batch, task))[:_MOST_TRIED])


def harmful_terms(
    batch: Batch, task: Task, adjust: Adjust, earlier: Parameters | None = None
) -> frozenset[int]:
    """Return the known columns to leave out, and `THE_TREND` and `THE_MONTH` if those are to be.

    If the same terms were tried on an `earlier` history, its choice stands.

    Leave out the terms that mislead. A slowly changing column, such as a price index, can fit any trend by
    chance. Such a term is kept only if it passes a trial on the held-out end of the history.
    """
    gains = _doubtful_terms(batch, task)
    if earlier and earlier["tried"].tolist() == sorted(gains):
        return frozenset(earlier["failed"].tolist())
    if not gains:
        return frozenset()
    task = replace(task, horizon=_trial_horizon(batch, task))
    past = learning_sample(batch, _SERIES, _VALUES).hold_out(task.horizon)
    is_long_enough = past.reduce(np.add, past.observed) >= 3
    past = past.take(has_values(past.actual) & is_long_enough)
    if not len(past):
        return frozenset(term for term, gain in gains.items() if gain > 0)

    def error(without: frozenset[int]) -> float:
        parameters = learn_effects(past, task, adjust, without=without, quick=True)
        return held_out_error(parameters, past, task)

    doubtful = frozenset(gains)
    baseline = error(doubtful)
    return frozenset(
        term for term, gain in gains.items() if error(doubtful - {term}) > (1 - gain) * baseline
    )


def _trial_horizon(batch: Batch, task: Task) -> int:
    """Return the periods to hold out: the horizon, but at most a quarter of the history.

    A short horizon would not show a drift, so it is stretched to two seasons or an eighth of the history.
    """
    length = int(longer_history(batch))
    return max(min(task.horizon, length // 4), min(length // 8, 2 * task.season_length), 1)


def held_out_error(parameters: Parameters, past: Batch, task: Task) -> float:
    """Return the mean absolute error on `past.actual`, in units of each series' size."""
    errors = np.abs(forecast_effects(parameters, past, task) - past.actual)
    sizes = past.mean(np.abs(past.values))[:, None] + np.finfo(float).tiny
    return float(mean_of_finite(np.minimum(errors, _LARGEST_MISS * sizes) / sizes))


def _slow_columns(batch: Batch, task: Task) -> Iterator[tuple[int, float]]:
    """Yield the known columns that change slowly and are no flags, each with the gain that it needs.

    One that moves in most hours, as the weather does, cannot pass for a trend.
    """
    same_series = np.diff(batch.owners) == 0
    for column, values in enumerate(np.nan_to_num(batch.known).T):
        steps = np.diff(values)[same_series]
        variance = np.mean((values - batch.mean(values)[batch.owners]) ** 2)
        is_slow = steps.any() and np.mean(steps**2) < _SLOW * variance
        is_slow &= task.periods_a_day == 1 or np.mean(steps != 0) < 0.5
        if is_slow and not np.isin(values, (0, 1)).all():
            yield column, _GAIN if np.mean(steps != 0) > 0.5 else -_HARM
