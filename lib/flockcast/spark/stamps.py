"""Time columns to integer stamps and back, in ways that ignore the session's time zone."""

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, DateType, NumericType, TimestampNTZType, TimestampType

from flockcast.calendars.clock import ClockKind
from flockcast.calendars.units import DAY


def clock_kind(kind: DataType) -> ClockKind | None:
    kinds: dict[type, ClockKind] = {
        DateType: "date",
        TimestampNTZType: "naive",
        TimestampType: "zoned",
        NumericType: "integer",
    }
    return next((name for match, name in kinds.items() if isinstance(kind, match)), None)


def to_stamps(times: Column, kind: DataType) -> Column:
    """Return null for a time that is empty, or a number that is not whole."""
    if isinstance(kind, DateType):
        return F.unix_date(times).cast("long") * DAY
    if isinstance(kind, TimestampType):
        return F.unix_micros(times)
    if isinstance(kind, TimestampNTZType):
        since = times - F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'")
        return (since.cast("decimal(18, 6)") * 1_000_000).cast("long")
    return F.when(times.try_cast("long") == times, times.try_cast("long"))


def timestamp_of(micros: Column, zoned: bool) -> Column:
    if zoned:
        return F.timestamp_micros(micros)
    return F.timestamp_add("MICROSECOND", micros, F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'"))


def from_stamps(stamps: Column, kind: DataType) -> Column:
    if isinstance(kind, DateType):
        return F.date_from_unix_date(F.call_function("div", stamps, F.lit(DAY)).cast("int"))
    if isinstance(kind, TimestampType | TimestampNTZType):
        return timestamp_of(stamps, zoned=isinstance(kind, TimestampType))
    return stamps.cast(kind)
