"""Repair a first or last period whose sum lacks a part of its rows."""

from dataclasses import replace

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.period_bounds import PartialPeriod
from flockcast.core.batch import Batch
from flockcast.files.options import InputOptions


def repair_partial(
    batch: Batch, edge: PartialPeriod, calendar: Calendar, options: InputOptions
) -> Batch:
    """Scale the period's sum up if it is nearly whole, or a series' only value. Otherwise make it missing."""
    rows = np.flatnonzero((batch.starts <= edge.period) & (edge.period < batch.ends))
    note = (
        f"incomplete {'last' if edge.last else 'first'} period: the input covers about "
        f"{edge.share:.0%} of {calendar.show(edge.period)}"
    )
    if options.partial_period == "keep" or options.duplicates != "sum":
        return batch.noted(rows, [f"{note}, which is kept as it is"] * len(rows))
    cells = batch.offsets[rows] + edge.period - batch.starts[rows]
    scaled = edge.scalable | (batch.reduce(np.add, batch.observed)[rows] == 1)
    is_count = batch.reduce(np.add, batch.observed & (batch.values % 1 != 0))[rows] == 0
    values, estimates = batch.values.copy(), batch.values[cells] / edge.share
    values[cells] = np.where(scaled, np.where(is_count, estimates.round(), estimates), np.nan)
    notes = [
        f"{note}, which is {'scaled up' if is_scaled else 'taken as unknown'}"
        for is_scaled in scaled
    ]
    return replace(batch.noted(rows, notes), values=values, observed=np.isfinite(values))
