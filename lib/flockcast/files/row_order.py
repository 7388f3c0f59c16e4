"""Where a row stands in the input, as one number: its file's rank, and its place in that file."""

import numpy as np
import pyarrow as pa

from flockcast.core.arrays import Array

ORDER = "flockcast row order"
"""The column that carries it. It is always the last."""
PLACES = 2**40
UNORDERED = PLACES - 1
"""The place of every row whose source has no order, such as a file that Delta has rewritten."""


def numbered(rows: pa.Table, first: int) -> pa.Table:
    """Count on from `first`, unless that says that there is no order."""
    steps = np.arange(len(rows)) * (first % PLACES != UNORDERED)
    return rows.append_column(ORDER, pa.array(first + steps, pa.int64()))


def is_unordered(order: Array) -> Array:
    return order % PLACES == UNORDERED
