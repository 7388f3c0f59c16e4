"""Sales so far in the calendar periods that have begun, such as the month to date."""

import numpy as np

from flockcast.calendars.sums import CalendarSums
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch


def to_date(sums: CalendarSums, sold: Batch, filled: Batch, ended: Array) -> Array:
    """Return [n, frequencies, 2]: what was sold, and the estimate for periods that have no value."""
    totals = np.zeros((len(sold), len(sums.frequencies), 2))
    for end in np.unique(sold.ends):
        rows = np.flatnonzero(sold.ends == end)
        for frequency, buckets in enumerate(sums.buckets(int(end))):
            given, estimated = (
                _last_values(batch, rows, len(buckets.before)) for batch in (sold, filled)
            )
            missing = np.isnan(given) & ~ended[rows, None]
            totals[rows, frequency] = (
                np.nan_to_num([given, estimated * missing]).dot(buckets.before).T
            )
    return totals


def _last_values(batch: Batch, rows: Array, count: int) -> Array:
    """Return [rows, count] the last values of some series, with NaN before their start."""
    places = batch.offsets[rows + 1, None] - np.arange(count, 0, -1)
    return np.append(batch.values, np.nan)[
        np.where(places >= batch.offsets[rows, None], places, -1)
    ]
