"""How far off a simple forecaster would have been on each series, from many past origins.

It is exponential smoothing of a level, a drift and up to two seasons, with the best of a few
settings. One pass over a series gives its forecasts from every origin, so it costs next to nothing.
"""

from dataclasses import dataclass

import numpy as np

from flockcast.core.arrays import Array, Arrays, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.compiled import compiled, helper
from flockcast.task import Task

ORIGINS = 20
_CLOSE_ORIGINS = 8  # These lie half a horizon apart, and the earlier ones a whole one.
_FEWEST_PERIODS_APART = 3  # Half a horizon of 1 or 2 would look back too briefly.
_MOST_VALUES = 1000
_SMOOTHINGS = np.array([0.04, 0.2, 0.7])
_SEASON_SMOOTHING = 0.2
_FEWEST_VALUES = 6
_DRIFT_GAIN = 0.9  # A drift counts if it lowers the errors to this share.
LOG_OFFSET = 0.1  # As a share of the mean: below it, errors are no longer relative.
_RECENT_PERIODS = 12  # The half-life of the recent error, unless a season is longer.
# A place in the season has the series' mean error, as if it had shown that so often.
_PRIOR_VISITS = 8
_LARGEST_REPLAY = 30.0


@dataclass(frozen=True)
class TrackRecord(Arrays):
    """NaN where a series is too short to have one."""

    errors: Array
    """[n, horizon] the usual absolute error at each step, as a share of the level."""
    recent: Array
    """[n] the latest one-step errors, over the usual ones."""
    by_place: Array
    """[n, horizon] the one-step errors at that hour or weekday, over the usual ones."""
    replays: Array
    """[n, 1 + ORIGINS, horizon] signed errors over the usual ones: of the held-out values, and then from
    ever earlier origins. Without held-out values, it has no steps."""


def track_record(batch: Batch, task: Task, actual: Array) -> TrackRecord:
    """`batch` and `actual` [n, horizon or 0] are without events."""
    seasons = np.array([*task.seasons[:2], 0.0, 0.0][:2])
    batch = batch.tail(max(_MOST_VALUES, 4 * task.horizon, 3 * round(seasons[0])))
    sizes = batch.mean(np.abs(batch.values))
    sizes = np.where(sizes > 0, sizes, 1)
    logged = batch.reduce(np.minimum) >= 0

    def scaled(values: Array, series: Array) -> Array:
        shares = values / sizes[series]
        return np.where(logged[series], np.log(np.maximum(shares, 0) + LOG_OFFSET), shares)

    misses = np.full((len(batch), 1 + ORIGINS, task.horizon), np.nan, np.float32)
    by_place, one_step = np.ones((len(batch), task.horizon)), np.full((len(batch), 2), np.nan)
    held_out = np.full((len(batch), task.horizon), np.nan)
    held_out[:, : actual.shape[1]] = scaled(actual, np.arange(len(batch))[:, None])
    values = np.where(batch.observed, scaled(batch.values, batch.owners), np.nan)
    apart = max(task.horizon // 2, _FEWEST_PERIODS_APART)
    _replay(
        values, batch.offsets, held_out, seasons, apart, _SMOOTHINGS, misses, by_place, one_step
    )
    misses /= by_place[:, None]
    errors = _by_step(misses[:, 1:], one_step[:, 0])
    replays = (misses / errors[:, None])[:, :, : actual.shape[1]]
    replays = np.clip(replays, -_LARGEST_REPLAY, _LARGEST_REPLAY).astype(np.float16)
    return TrackRecord(errors, one_step[:, 1] / one_step[:, 0], by_place, replays)


def _by_step(misses: Array, first: Array) -> Array:
    """Return [n, horizon] the power of the step that starts at the one-step error and has the misses' mean."""
    steps = np.arange(1, misses.shape[2] + 1)
    typical_step = mean_of_finite(np.log(steps) + 0 * misses, axis=(1, 2))
    overall = np.maximum(mean_of_finite(np.abs(misses), axis=(1, 2)), first)
    power = np.clip(np.log(overall / first) / np.maximum(typical_step, 1), 0, 1)
    return (overall / np.exp(power * typical_step))[:, None] * steps ** power[:, None]


@compiled
def _replay(
    values: Array,
    offsets: Array,
    held_out: Array,
    seasons: Array,
    apart: int,
    smoothings: Array,
    misses: Array,
    by_place: Array,
    one_step: Array,
) -> None:
    """Fill `misses`, `by_place` and `one_step`, which is [n, 2]: the usual error and the recent one."""
    horizon = misses.shape[2]
    trial = np.zeros((2, 1 + ORIGINS, horizon), np.float32)
    for series in range(len(offsets) - 1):
        own = values[offsets[series] : offsets[series + 1]]
        if len(own) < _FEWEST_VALUES:
            continue
        usable = 0
        while usable < 2 and seasons[usable] > 0 and 1.5 * seasons[usable] <= len(own):
            usable += 1
        earliest = min(max(3, len(own) // 4, int(seasons[0] + 1) if usable else 0), len(own))
        # Settings are chosen by one-step errors. The few long ones would flatter whichever fits them.
        steps, least, best = np.zeros(len(own)), np.inf, (0, 0)
        for used in range(usable + 1):
            for choice in range(len(smoothings)):
                _smooth(
                    own,
                    held_out[series],
                    seasons[:used],
                    smoothings[choice],
                    len(own) + 1,
                    apart,
                    trial,
                    steps,
                )
                if _total(steps[earliest:]) < least:
                    least, best = _total(steps[earliest:]), (used, choice)
        _smooth(
            own,
            held_out[series],
            seasons[: best[0]],
            smoothings[best[1]],
            earliest,
            apart,
            trial,
            steps,
        )
        level_only, with_drift = 0.0, 0.0
        for origin in range(1, 1 + ORIGINS):
            level_only += _total(trial[0, origin])
            with_drift += _total(trial[1, origin])
        drifts = int(with_drift < _DRIFT_GAIN * level_only)
        for origin in range(1 + ORIGINS):
            for step in range(horizon):
                misses[series, origin, step] = trial[drifts, origin, step]
        _summarise(
            steps, earliest, max(int(seasons[0] + 0.5), 1), by_place[series], one_step[series]
        )


@helper
def _total(misses: Array) -> float:
    total = 0.0
    for miss in misses:
        total += abs(miss) if miss == miss else 0.0
    return total


@helper
def _smooth(
    values: Array,
    held_out: Array,
    seasons: Array,
    smoothing: float,
    earliest: int,
    apart: int,
    misses: Array,
    one_step: Array,
) -> None:
    """Write the misses from the origins since `earliest`, without and with the drift, and each one-step error."""
    count, horizon = len(values), misses.shape[2]
    short = int(seasons[0] + 0.5) if len(seasons) else 1
    long = int(seasons[1] + 0.5) if len(seasons) > 1 else 1
    first, second = np.zeros(short), np.zeros(long)
    level, seen, drift = 0.0, 0, 0.0
    for at in range(short):
        if values[at] == values[at]:
            seen += 1
            level += (values[at] - level) / seen
    for at in range(short):
        first[at] = values[at] - level if values[at] == values[at] else 0.0
    for origin in range(1 + ORIGINS if earliest <= count else 0):
        for step in range(horizon):
            misses[0, origin, step] = misses[1, origin, step] = np.nan
    for at in range(short, count + 1):
        back = (count - at) // apart
        origin = back if back <= _CLOSE_ORIGINS else (back + _CLOSE_ORIGINS) // 2
        is_origin = back * apart == count - at and (back <= _CLOSE_ORIGINS or back % 2 == 0)
        if is_origin and at >= earliest and origin <= ORIGINS:
            for step in range(horizon):
                later = at + step
                actual = (
                    held_out[step] if at == count else values[later] if later < count else np.nan
                )
                miss = actual - level - first[later % short] - second[later % long]
                misses[0, origin, step], misses[1, origin, step] = (
                    miss,
                    miss - drift * (step + 1 / smoothing),
                )
        if at == count:
            break
        one_step[at] = miss = values[at] - level - first[at % short] - second[at % long]
        if miss == miss:
            gain = max(smoothing, 1 / (at + 1))
            level += gain * miss
            drift += (gain * miss - drift) / min(at - short + 4, 60)
            first[at % short] += (
                max(1 / (at // short + 1), _SEASON_SMOOTHING / 2) * (1 - gain) * miss * (short > 1)
            )
            second[at % long] += (
                max(0.5 / (at // long + 1), _SEASON_SMOOTHING) * (1 - gain) * miss * (long > 1)
            )


@helper
def _summarise(one_step: Array, earliest: int, season: int, by_place: Array, into: Array) -> None:
    sums, visits, recent, weights = np.zeros(season), np.zeros(season), 0.0, 0.0
    total, seen, kept = 0.0, 0, 0.5 ** (1 / max(_RECENT_PERIODS, season))
    for at in range(earliest, len(one_step)):
        size = abs(one_step[at])
        if size == size:
            sums[at % season], visits[at % season] = (
                sums[at % season] + size,
                visits[at % season] + 1,
            )
            total, seen, recent, weights = (
                total + size,
                seen + 1,
                kept * recent + size,
                kept * weights + 1,
            )
    if seen < 3 or total <= 0:
        return
    into[0], into[1] = total / seen, recent / weights
    for step in range(len(by_place)):
        place = (len(one_step) + step) % season
        by_place[step] = (sums[place] / into[0] + _PRIOR_VISITS) / (visits[place] + _PRIOR_VISITS)
