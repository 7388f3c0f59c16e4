"""Pack what is known ahead, over the history and the horizon: the user's covariates and holidays."""

from dataclasses import replace

import numpy as np

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.holidays import HOLIDAY_COLUMNS, holiday_columns
from flockcast.core.arrays import Array, offsets_of, ranges
from flockcast.core.batch import Batch
from flockcast.preparation.sorted_rows import Rows, period_means


class KnownPeriods:
    """The M periods that a batch's known covariates cover: each series' history, then its horizon."""

    def __init__(self, batch: Batch, horizon: int) -> None:
        self.horizon = horizon
        self.lengths = batch.lengths + horizon
        self.offsets = offsets_of(self.lengths)
        self.owners = np.repeat(np.arange(len(batch)), self.lengths)
        positions = np.arange(len(self)) - self.offsets[self.owners]
        self.is_future = positions >= batch.lengths[self.owners]

    def __len__(self) -> int:
        return len(self.owners)


def known_covariates(
    batch: Batch, rows: Rows, periods: KnownPeriods, has_future: bool
) -> tuple[Batch, Array]:
    """Return the batch with notes on missing covariates, and [M, columns] the covariates.

    A period takes the mean of its rows, or else the last known value.
    """
    positions = rows.periods - batch.starts[rows.owners]
    after_history = positions >= batch.lengths[rows.owners]
    # The input speaks for the history alone, and the future table for the horizon alone.
    used = (after_history == rows.future) & (positions < periods.lengths[rows.owners])
    cells = (periods.offsets[rows.owners] + positions)[used]
    known = period_means(rows.known[used], cells, len(periods))
    missing = np.isnan(known.sum(axis=1))
    if not missing.any():
        return batch, known
    _carry_into_gaps(known, periods)
    has_row = np.bincount(cells, minlength=len(periods)) > 0
    for text, marked in {
        "covariates missing: {} periods took the last known value": (
            missing & has_row & ~periods.is_future
        ),
        "future covariates missing: {} periods took the last known value": (
            missing & periods.is_future & has_future
        ),
    }.items():
        batch = batch.noted_counts(np.bincount(periods.owners[marked], minlength=len(batch)), text)
    return batch, known


def known_holidays(
    batch: Batch,
    periods: KnownPeriods,
    calendar: Calendar,
    codes: tuple[str, ...],
    country_column: int | None,
) -> tuple[Batch, Array]:
    """Return the batch with notes on series without a country, and [M, HOLIDAY_COLUMNS] the holidays.

    The static column `country_column` holds each series' place in `codes`. Without it there is one code.
    """
    countries = np.zeros(len(batch)) if country_column is None else batch.static[:, country_column]
    numbers = ranges(batch.starts, periods.lengths)
    holidays = np.zeros((len(periods), HOLIDAY_COLUMNS))
    for country in np.unique(countries[np.isfinite(countries)]).astype(int):
        in_country = countries[periods.owners] == country
        holidays[in_country] = holiday_columns(codes[country], calendar, numbers[in_country])
    note = "no holidays: its country is empty, or new since the training"
    return batch.noted_counts(np.isnan(countries), note), holidays


def with_known(batch: Batch, periods: KnownPeriods, known: Array) -> Batch:
    """Split [M, columns] covariates into the batch's `known` and `future`."""
    future = known[periods.is_future].reshape(len(batch), periods.horizon, known.shape[1])
    return replace(batch, known=known[~periods.is_future], future=future)


def _carry_into_gaps(known: Array, periods: KnownPeriods) -> None:
    """Fill each NaN in place with its series' last value before, or else with its first after."""
    places, offsets, owners = np.arange(len(known)), periods.offsets, periods.owners
    for column in known.T:
        if (given := ~np.isnan(column)).all():
            continue
        before = np.maximum.accumulate(np.where(given, places, -1))
        after = np.minimum.accumulate(np.where(given, places, len(known))[::-1])[::-1]
        after = np.where(after < offsets[owners + 1], after, places)
        column[:] = column[np.where(before >= offsets[owners], before, after)]
