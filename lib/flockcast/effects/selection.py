"""Leave out the terms that mislead. What drifts slowly fits any history, so it must prove itself."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flockcast.calendars.spans import period_days
from flockcast.core.arrays import has_values, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.decomposition import forecast_effects
from flockcast.effects.design import THE_MONTH, THE_TREND
from flockcast.effects.prior import learn_effects, learning_sample
from flockcast.task import Task

_CYCLES = 3  # With fewer, a trend is hard to tell from the season.
_GAIN = 0.01  # The share by which a doubtful term must lower the held-out error.
_SERIES, _VALUES = 100, 40_000  # Each trial fits the model anew, so it gets a small sample.
_MOST_TRIED = 8
_LARGEST_MISS = 5  # In sizes of the series. One wild series must not decide a trial.
_SLOW = 0.3  # A column drifts if its squared steps are below this share of its variance.


def choices_of(batch: Batch, task: Task, without: frozenset[int]) -> Parameters:
    """Record which terms were tried, and which failed."""
    tried = sorted(_doubts(batch, task))
    return {"tried": np.array(tried, int), "failed": np.array(sorted(without), int)}


def _doubts(batch: Batch, task: Task) -> dict[int, float]:
    """Return the terms that must prove themselves, each with the gain that it needs."""
    longest = np.quantile(batch.lengths, 0.9)
    doubts = (
        {THE_TREND: _GAIN}
        if any(
            one < longest + task.horizon and one < 2 * longest < 2 * _CYCLES * one
            for one in task.seasons
        )
        else {}
    )
    days = period_days(task.calendar)
    if (
        1 < days < 20 and 90 <= longest * days < 365
    ):  # A few months' weeks make a pattern by chance.
        doubts[THE_MONTH] = _GAIN
    return doubts | dict(list(_drifting(batch))[:_MOST_TRIED])


def harmful_terms(
    batch: Batch, task: Task, closures: bool, earlier: Parameters | None = None
) -> frozenset[int]:
    """Return the known columns to leave out, and `THE_TREND` and `THE_MONTH` if those are to be.

    If the same terms were tried on an `earlier` history, its choice stands.
    """
    doubts, longest = _doubts(batch, task), np.quantile(batch.lengths, 0.9)
    if earlier and earlier["tried"].tolist() == sorted(doubts):
        return frozenset(earlier["failed"].tolist())
    task = replace(
        task,
        horizon=max(
            min(task.horizon, int(longest) // 4), min(int(longest) // 8, 2 * task.season_length), 1
        ),
    )
    past = (
        learning_sample(batch, _SERIES, _VALUES).hold_out(task.horizon)
        if doubts
        else batch.take(np.arange(0))
    )
    past = past.take(has_values(past.actual) & (past.reduce(np.add, past.observed) >= 3))
    if not len(past):
        return frozenset(at for at, gain in doubts.items() if gain > 0)

    def error(without: frozenset[int]) -> float:
        return held_out_error(
            learn_effects(past, task, closures, without=without, quick=True), past, task
        )

    base = error(frozenset(doubts))
    return frozenset(
        at for at, gain in doubts.items() if error(frozenset(doubts) - {at}) > (1 - gain) * base
    )


def held_out_error(parameters: Parameters, past: Batch, task: Task) -> float:
    misses = np.abs(forecast_effects(parameters, past, task) - past.actual)
    sizes = past.mean(np.abs(past.values))[:, None] + np.finfo(float).tiny
    return float(mean_of_finite(np.minimum(misses, _LARGEST_MISS * sizes) / sizes))


def _drifting(batch: Batch) -> Iterator[tuple[int, float]]:
    """Yield slow columns with the gain that they need. One that moves in steps, as prices do, need only do no harm."""
    inside = np.diff(batch.owners) == 0
    for at, column in enumerate(np.nan_to_num(batch.known).T):
        steps = np.diff(column)[inside]
        variance = np.mean((column - batch.mean(column)[batch.owners]) ** 2)
        if (
            len(steps)
            and steps.any()
            and np.mean(steps**2) < _SLOW * variance
            and not np.isin(column, (0, 1)).all()
        ):
            yield at, _GAIN if np.mean(steps != 0) > 0.5 else -_GAIN / 5
