"""The columns of the effects model's regression."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import sparse

from flockcast.core.arrays import Array, as_sparse

LEVEL, TREND, HOLIDAYS, CALENDAR = "level", "trend", "holidays", "calendar"
UNEXPLAINED, RECONCILIATION, STOCK_OUTS = "unexplained", "reconciliation", "stock_out"
OVERRIDE = "override"

WEEK_LENGTHS = (5, 6, 7)
"""The season lengths of daily data, in which a week has five, six or seven trading days."""
_MOST_KNOTS = 168  # One for each hour of the week. Every knot is a column of the regression.
# A year of days, or a season of fractional length, gets at most one knot a week.
_SMOOTH_KNOTS = 52
_DAYS_IN_A_YEAR = range(360, 367)
_COARSE_KNOTS = 12  # One a month, if the season is a year.
_MOST_WITHOUT_COARSE = 24  # A season of up to 24 knots is short enough to be learned knot by knot.


@dataclass(frozen=True)
class Terms:
    """Columns that belong to one component of an explanation."""

    component: str
    values: Array | sparse.csr_array
    """[rows, columns]"""
    event: bool = True
    """Events are taken out of a series for the other members. Seasons and the trend stay."""
    alike: bool = True
    """Whether the columns' coefficients share one prior variance, or each has its own."""


def hats(phases: Array, knots: int) -> sparse.csr_array:
    """Return [rows, knots] a cyclic basis of hat functions, for [rows] phases from 0 to 1.

    Each row divides a weight of 1 between the two knots next to its phase.
    """
    left, share = np.divmod(np.round(phases * knots, 9), 1)
    columns = np.column_stack([left, left + 1]).astype(np.int64).ravel() % knots
    values = np.column_stack([1 - share, share]).ravel()
    matrix = sparse.csr_array(
        (values, columns, np.arange(len(phases) + 1) * 2), (len(phases), knots)
    )
    matrix.eliminate_zeros()
    return matrix


def side_by_side(
    first: sparse.csr_array, others: Sequence[Array | sparse.csr_array]
) -> sparse.csr_array:
    """Return the blocks as one matrix. Adjacent dense blocks are converted together, which is faster."""
    blocks = [first]
    for is_dense, run in groupby(others, key=lambda block: isinstance(block, np.ndarray)):
        neighbours = list(run)
        blocks += [as_sparse(np.hstack(neighbours))] if is_dense else neighbours
    return sparse.hstack(blocks, format="csr")


def season_name(season: float) -> str:
    return f"season_{round(season, 2):.12g}".replace(".", "_")


def seasonal_terms(periods: Array, seasons: Array) -> Iterator[Terms]:
    """Yield each season's terms. A long season also gets a coarse set, so little data gives a smooth curve."""
    for season in seasons:
        is_smooth = season % 1 != 0 or season in _DAYS_IN_A_YEAR
        fine = min(round(season), _SMOOTH_KNOTS if is_smooth else _MOST_KNOTS)
        for knots in (fine, _COARSE_KNOTS) if fine > _MOST_WITHOUT_COARSE else (fine,):
            yield Terms(season_name(season), hats(periods % season / season, knots), event=False)


def component_of(column: str) -> str:
    """Name a known column's component: the column's name, with `_column` added if that is reserved.

    The columns without a name are the counts of holidays.
    """
    reserved = (LEVEL, TREND, CALENDAR, UNEXPLAINED, RECONCILIATION, STOCK_OUTS, OVERRIDE)
    is_reserved = column in reserved or re.fullmatch(r"season_[\d_]+", column)
    return f"{column}_column" if is_reserved else column or HOLIDAYS
