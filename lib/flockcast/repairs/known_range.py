"""Planned values of a known column that lie beyond all that the history has shown."""

from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.task import Task

_MARGIN = 1.25  # An effect is trusted a quarter further than it has been seen.
_ROUNDING = 1e-6  # A value that is limited by less than this share has only been rounded.


def learn_ranges(batch: Batch) -> Parameters:
    """Return [columns] the widest range of each column in any one series: in logs, if it is always positive."""
    logged = np.count_nonzero(batch.known <= 0, axis=0) == 0
    ranges = [
        np.ptp(_extremes(batch, column, in_logs), axis=0).max()
        for column, in_logs in enumerate(logged)
    ]
    return {"known_logged": logged, "known_ranges": np.array(ranges, float)}


def within_evidence(learned: Parameters, batch: Batch, task: Task) -> Batch:
    """Limit the planned values of each known column, and note the series in which that changes one."""
    future = batch.future.copy()
    for column, name in enumerate(task.known_names_of(batch)):
        if not name or (task.known_categories and task.known_categories[column]):
            continue  # Holidays and categories are no amounts.
        planned = batch.future[:, :, column]
        limited = np.clip(planned, *_limits(learned, batch, column))
        beyond = ~np.isclose(limited, planned, rtol=_ROUNDING, atol=0, equal_nan=True)
        future[:, :, column] = np.where(beyond, limited, planned)
        series = np.flatnonzero(beyond.any(axis=1))
        steps = beyond[series].argmax(axis=1)
        notes = [
            f"{name} beyond its past range: {wanted:.4g} is planned, and acts as {used:.4g} would"
            for wanted, used in zip(planned[series, steps], limited[series, steps], strict=True)
        ]
        batch = batch.noted(series, notes)
    return replace(batch, future=future)


def _limits(learned: Parameters, batch: Batch, column: int) -> Array:
    """Return [2, n, 1] the lowest and highest value that each series may plan.

    With its plan, a series may span the panel's widest range, or its own if that is wider, and a margin.
    """
    logged = learned["known_logged"][column]
    low, high = _extremes(batch, column, logged)
    span = _MARGIN * np.maximum(learned["known_ranges"][column], high - low)
    limits = np.array([high - span, low + span])[:, :, None]
    return np.exp(limits) if logged else limits


def _extremes(batch: Batch, column: int, logged: bool) -> Array:
    """Return [2, n] each series' lowest and highest value."""
    values = batch.known[:, column]
    extremes = np.nan_to_num([batch.reduce(np.fmin, values), batch.reduce(np.fmax, values)])
    return np.log(np.maximum(extremes, np.finfo(float).tiny)) if logged else extremes
