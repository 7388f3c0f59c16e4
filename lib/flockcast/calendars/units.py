"""Lengths of time, in microseconds, and months."""

from __future__ import annotations

import numpy as np

from flockcast.core.arrays import Array

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
MONDAY = 4 * DAY  # 1970-01-05


def month_of(wall: Array) -> Array:
    """Return months since January 1970."""
    return wall.astype("M8[us]").astype("M8[M]").astype(np.int64)


def month_start(months: Array) -> Array:
    return months.astype("M8[M]").astype("M8[us]").astype(np.int64)
