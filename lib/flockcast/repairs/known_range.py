"""Planned values of a known column that lie beyond all that the history has shown."""

from dataclasses import replace

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.task import Task

_MARGIN = 1.25  # An effect is trusted a quarter further than it has been seen.


def learn_ranges(batch: Batch) -> Parameters:
    """Return how far each column has moved within any one series: in logs, if it is always positive."""
    logged = np.count_nonzero(batch.known <= 0, axis=0) == 0
    ranges = [np.ptp(_extremes(batch, at, one), axis=0).max() for at, one in enumerate(logged)]
    return {"known_logged": logged, "known_ranges": np.array(ranges, float)}


def within_evidence(learned: Parameters, batch: Batch, task: Task) -> Batch:
    """Hold each series' future within the widest range of the panel, laid over its own."""
    future = batch.future.copy()
    for at, name in enumerate(task.known_names_of(batch)):
        if not name or (task.known_categories and task.known_categories[at]):
            continue  # Holidays and categories are no amounts.
        logged = learned["known_logged"][at]
        low, high = _extremes(batch, at, logged)
        reach = _MARGIN * np.maximum(learned["known_ranges"][at], high - low)
        limits = np.array([high - reach, low + reach])[:, :, None]
        planned = batch.future[:, :, at]
        held = np.clip(planned, *(np.exp(limits) if logged else limits))
        beyond = ~np.isclose(held, planned, rtol=1e-6, atol=0, equal_nan=True)
        future[:, :, at] = np.where(beyond, held, planned)
        series = np.flatnonzero(beyond.any(axis=1))
        steps = beyond[series].argmax(axis=1)
        notes = [
            f"{name} beyond its past range: {wanted:.4g} is planned, and acts as {used:.4g} would"
            for wanted, used in zip(planned[series, steps], held[series, steps], strict=True)
        ]
        batch = batch.noted(series, notes)
    return replace(batch, future=future)


def _extremes(batch: Batch, column: int, logged: bool) -> Array:
    """Return [2, n] each series' lowest and highest value."""
    found = np.nan_to_num([batch.reduce(one, batch.known[:, column]) for one in (np.fmin, np.fmax)])
    return np.log(np.maximum(found, np.finfo(float).tiny)) if logged else found
