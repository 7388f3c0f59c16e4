"""Arrow's time columns to integer stamps and back."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.clock import ClockKind
from flockcast.calendars.units import DAY
from flockcast.core.arrays import Array


def clock_kind(kind: pa.DataType) -> ClockKind | None:
    if pa.types.is_timestamp(kind):
        return "zoned" if kind.tz else "naive"
    if pa.types.is_date32(kind):
        return "date"
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return "integer" if numeric else None


def stamps_of(times: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return null for a time that is empty, or a number that is not whole."""
    if pa.types.is_date32(times.type):
        return pc.multiply(times.cast(pa.int32()).cast(pa.int64()), DAY)
    if pa.types.is_floating(times.type) or pa.types.is_decimal(times.type):
        whole = pc.and_(pc.equal(pc.floor(times), times), pc.is_finite(times.cast(pa.float64())))
        times = pc.if_else(whole, times, None)
    return times.cast(pa.int64(), safe=False)


def from_stamps(stamps: Array, kind: pa.DataType) -> pa.Array:
    if pa.types.is_date32(kind):
        return pa.array((stamps // DAY).astype(np.int32)).cast(kind)
    if pa.types.is_decimal(kind):
        return pa.array(stamps).cast(pa.decimal128(19, 0)).cast(kind)
    return pa.array(stamps).cast(kind)
