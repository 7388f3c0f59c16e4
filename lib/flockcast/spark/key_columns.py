"""The user's id and time columns: taken off on the way in, and restored on the way out."""

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import (
    AtomicType,
    BinaryType,
    DataType,
    StructField,
    StructType,
    TimestampType,
)

from flockcast.errors import InputError
from flockcast.files.options import InputOptions
from flockcast.spark.stamps import clock_kind, from_stamps


@dataclass(frozen=True)
class KeyColumns:
    ids: tuple[StructField, ...]
    time: StructField

    @classmethod
    def of(cls, schema: StructType, options: InputOptions) -> "KeyColumns":
        *ids, time = (
            StructField(n, schema[n].dataType) for n in (*options.id_col, options.time_col)
        )
        if clock_kind(time.dataType) is None:
            raise InputError(
                f"Column {time.name!r} holds {time.dataType.simpleString()}, not dates, timestamps "
                "or whole numbers. Check --time-col."
            )
        return cls(tuple(ids), time)

    def key(self, ids: list[Column]) -> Column:
        """Return the ids as a JSON array of text."""
        texts = [_to_text(one, field.dataType) for one, field in zip(ids, self.ids, strict=True)]
        return F.to_json(F.array(texts))

    def id_columns(self, key: str = "key") -> list[Column]:
        texts = F.from_json(key, "array<string>")
        return [_from_text(texts[at], f.dataType).alias(f.name) for at, f in enumerate(self.ids)]

    def time_column(self, stamps: Column) -> Column:
        return from_stamps(stamps, self.time.dataType).alias(self.time.name)


def _to_text(value: Column, kind: DataType) -> Column:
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
