"""One input vector per window, for models that forecast all steps at once."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.models.inputs.covariates import common_columns, plan_covariates, static_inputs
from flockcast.models.inputs.preprocessing import fourier
from flockcast.models.inputs.windows import PAST_LAGS, History, Windows

_HARMONICS = 6
_FEWEST_GROUPS = 100
_MOST_CELLS = 15_000_000  # Bounds the memory of the training data.


def plan_inputs(history: History, calendar: bool) -> Parameters:
    """Choose the lags and seasons that this data can support."""
    task, lengths = history.task, history.batch.lengths
    longest = np.quantile(lengths, 0.75)
    seasons = [season for season in task.seasons if season + 2 < longest]
    short = max((season for season in seasons if season <= 24), default=1)
    recent = int(min(max(3 * short + 1, 1.5 * task.horizon, 12), 100, longest))
    around = np.arange(-3, task.horizon + 2)
    lags = np.concatenate([np.arange(1, recent + 1), *(round(s) - around for s in seasons)])
    plan = {
        "lags": np.unique(lags[lags >= 1]),
        "seasons": np.array(seasons, float),
        "longest": np.array(longest),
        "calendar": np.array(calendar),
        "common": common_columns(history.batch),
        "siblings": _fine_groupings(history.batch),
    }
    return plan | plan_covariates(history.batch)


def _fine_groupings(batch: Batch) -> Array:
    """Return the groupings with many groups. A few groups' signals would tell a network the date, to learn by heart."""
    if not batch.siblings.size:
        return np.empty(0, int)
    latest = batch.siblings[batch.offsets[1:] - 1]
    return np.flatnonzero([len(np.unique(signals)) >= _FEWEST_GROUPS for signals in latest.T])


def window_inputs(plan: Parameters, windows: Windows) -> Array:
    """Return [windows, inputs], with 0 for whatever lies before a series' start."""
    batch, task = windows.history.batch, windows.history.task
    blocks = [windows.lagged(plan["lags"]) / 2, windows.summary()]
    for season in plan["seasons"]:
        steps = np.arange(-3, min(task.horizon, round(season)))
        blocks.append(windows.profile(season, 8, steps % round(season)) / 2)
        if 5 * season < plan["longest"]:
            blocks.append(windows.medians(season, 10, steps[3:]) / 2)
        blocks.append(np.minimum(windows.origins / season, 4)[:, None] / 2 - 1)
        blocks.append((windows.origins >= season)[:, None] * 1.0)
        if plan["calendar"] and 1.5 * season < plan["longest"]:
            blocks.append(fourier(windows.periods(), season, _HARMONICS))
    if batch.known.shape[1]:
        common = plan.get("common", np.ones(batch.known.shape[1], bool))
        known = (
            windows.covariates(np.arange(-6, task.horizon), common) / plan["known_spread"][common]
        )
        blocks.append(np.clip(known, -10, 10).reshape(len(known), -1))
    if batch.past.shape[1]:
        blocks.append(
            windows.past_covariates(np.arange(1, PAST_LAGS + 1)).reshape(len(windows.rows), -1) / 2
        )
    blocks.append(static_inputs(plan, batch, task, windows.rows))
    blocks += [windows.siblings(plan.get("siblings", ())), windows.shortages()]
    inputs = np.hstack(blocks)
    inputs[np.isnan(inputs)] = 0
    return inputs


def training_data(
    plan: Parameters, history: History, limit: int, random: np.random.Generator
) -> tuple[tuple[Array, Array, Array], Windows]:
    """Return inputs, targets and loss weights for up to `limit` windows, and those windows."""
    width = window_inputs(plan, history.latest().take(slice(1))).shape[1]
    count = min(limit, 2 * len(history.values), _MOST_CELLS // (width + 2 * history.task.horizon))
    windows = history.draw(count, random)
    parts = [windows.take(slice(first, first + 5000)) for first in range(0, count, 5000)]
    inputs = np.vstack([window_inputs(plan, part).astype(np.float32) for part in parts])
    targets = windows.targets(np.arange(history.task.horizon))
    weights = np.isfinite(targets) * windows.sample_weight()[:, None]
    return (inputs, np.nan_to_num(targets), weights), windows
