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


@dataclass(frozen=True)
class Terms:
    """Columns that belong to one component of an explanation."""

    component: str
    values: Array | sparse.csr_array
    """[rows, columns]"""
    event: bool = True
    """Events are taken out of a series for the other members. Seasons and the trend stay."""
    alike: bool = True
    """The coefficients share one variance."""


def hats(phases: Array, knots: int) -> sparse.csr_array:
    """Return [rows, knots] the linear interpolation, around a cycle, of phases from 0 to 1."""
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
    """Return the blocks as one matrix. Finding the entries of all dense ones at once is far faster."""
    blocks = [first]
    for is_dense, run in groupby(others, key=lambda block: isinstance(block, np.ndarray)):
        neighbours = list(run)
        blocks += [as_sparse(np.hstack(neighbours))] if is_dense else neighbours
    return sparse.hstack(blocks, format="csr")


def season_name(season: float) -> str:
    return f"season_{round(season, 2):.12g}".replace(".", "_")


def seasonal_terms(periods: Array, seasons: Array) -> Iterator[Terms]:
    """A long season has a coarse shape and a fine one, so that little data gives a smooth curve."""
    for season in seasons:
        fine = min(round(season), 168 if season % 1 == 0 and season not in range(360, 367) else 52)
        for knots in (fine, 12) if fine > 24 else (fine,):
            yield Terms(season_name(season), hats(periods % season / season, knots), event=False)


def component_of(column: str) -> str:
    """A known column has its own name, unless that is one of ours. The counts of holidays have none."""
    ours = (LEVEL, TREND, CALENDAR, UNEXPLAINED, RECONCILIATION, STOCK_OUTS, OVERRIDE)
    taken = column in ours or re.fullmatch(r"season_[\d_]+", column)
    return f"{column}_column" if taken else column or HOLIDAYS
