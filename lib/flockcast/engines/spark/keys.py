"""Ids of any of Spark's types, as keys and back."""

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import (
    AtomicType,
    BinaryType,
    DataType,
    StructType,
    TimestampType,
)

from flockcast.engines.spark.columns import column


def key_column(ids: StructType) -> Column:
    """Return the columns of `ids` as a JSON array of text."""
    return F.to_json(F.array([to_text(column(one.name), one.dataType) for one in ids]))


def id_columns(key: str, ids: StructType) -> list[Column]:
    texts = F.from_json(key, "array<string>")
    return [_from_text(texts[at], one.dataType) for at, one in enumerate(ids)]


def to_text(value: Column, kind: DataType) -> Column:
    if isinstance(kind, TimestampType):
        return F.unix_micros(value).cast("string")
    if isinstance(kind, BinaryType):
        return F.hex(value)
    return value.cast("string") if isinstance(kind, AtomicType) else F.to_json(value)


def _from_text(text: Column, kind: DataType) -> Column:
    if isinstance(kind, TimestampType):
        return F.timestamp_micros(text.cast("long"))
    if isinstance(kind, BinaryType):
        return F.unhex(text)
    return (
        text.cast(kind) if isinstance(kind, AtomicType) else F.from_json(text, kind.simpleString())
    )
