"""Time columns to integer stamps, in ways that ignore the session's time zone."""

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import (
    DataType,
    DateType,
    LongType,
    TimestampNTZType,
    TimestampType,
)

from flockcast.calendars.units import DAY
from flockcast.engines.spark.columns import column
from flockcast.engines.spark.compatibility import try_cast


def to_stamps(name: str, kind: DataType) -> Column:
    """Return null for a time that is empty, or a number that is not whole."""
    times = column(name)
    if isinstance(kind, DateType):
        return F.unix_date(times).cast("long") * DAY
    if isinstance(kind, TimestampType):
        return F.unix_micros(times)
    if isinstance(kind, TimestampNTZType):
        since = times - F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'")
        return (since.cast("decimal(18, 6)") * 1_000_000).cast("long")
    whole = try_cast(name, LongType())
    return F.when(whole == times, whole)


def timestamp_of(micros: Column, zoned: bool) -> Column:
    if zoned:
        return F.timestamp_micros(micros)
    seconds = (micros.cast("decimal(19, 0)") / 1_000_000).cast("decimal(18, 6)")
    return F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'") + F.make_dt_interval(secs=seconds)
