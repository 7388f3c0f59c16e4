"""The long input as a DataFrame."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from flockcast.core.frame import Frame
from flockcast.core.keys import is_plain_id
from flockcast.engines.spark.columns import spark_schema, to_stamps, to_text, try_cast
from flockcast.engines.spark.frame import SparkFrame
from flockcast.input.columns import ORDER
from flockcast.input.profile import KeyColumns
from flockcast.stages.packing import NULL_NUMBER, NULL_WHOLE, LongRows

_MOST_STAMPS = 2_000_000


@dataclass(frozen=True)
class SparkRows(LongRows):
    frame: DataFrame
    """The columns of `schema`, named by their positions."""
    counted: Mapping[str, Counter[str] | None]
    """The values of the text columns that have been counted already."""

    def by_time(self, key_columns: KeyColumns) -> pa.Table:
        rows = self._internal(key_columns, self.text_roles(None))
        ids = [F.col(name).isNull() for name in rows.columns if name.startswith("id_")]
        value = F.col("value") if self.options.target_col else F.lit(None).cast("double")
        finite = F.when(F.abs(value) < float("inf"), value)
        by_time = rows.groupBy("time").agg(
            F.count("*").alias("rows"),
            F.count(finite).alias("values"),
            F.sum(finite).alias("total"),
            F.count_if(reduce(lambda left, right: left & right, ids)).alias("nameless"),
            F.sum(F.hash(*(_checked(*one) for one in rows.dtypes)).cast("long")).alias("checksum"),
        )
        found = SparkFrame.of(by_time.limit(_MOST_STAMPS + 1)).collect()
        if len(found) <= _MOST_STAMPS:
            return found
        distinct, first, last = by_time.agg(F.count("*"), F.min("time"), F.max("time")).collect()[0]
        time = F.col("time")
        kept = (
            (F.hash(time) % (distinct // _MOST_STAMPS + 1) == 0)
            | time.isin(first, last)
            | time.isNull()
        )
        sums = [F.sum(name).alias(name) for name in by_time.columns[1:]]
        return SparkFrame.of(
            by_time.groupBy(F.when(kept, time).otherwise(last).alias("time")).agg(*sums)
        ).collect()

    def most_frequent(self, name: str, limit: int) -> dict[str, int]:
        if (counts := self.counted.get(name)) is not None:
            return dict(sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))[:limit])
        values = self.frame.select(
            F.col(self._stored(name).name).cast("string").alias("value")
        ).dropna()
        ranked = values.groupBy("value").count().orderBy(F.desc("count"), "value")
        return {row["value"]: row["count"] for row in ranked.limit(limit).collect()}

    def internal(self, key_columns: KeyColumns, texts: set[str]) -> Frame:
        rows = self._internal(key_columns, texts)
        ids = zip(key_columns.ids.types, rows.schema, strict=False)
        written = {
            one.name: to_text(F.col(one.name), one.dataType)
            for kind, one in ids
            if not is_plain_id(kind)
        }
        return SparkFrame.of(rows.withColumns(written) if written else rows)

    def _stored(self, name: str) -> StructField:
        return self.frame.schema[self.schema.get_field_index(name)]

    def _internal(self, key_columns: KeyColumns, texts: set[str]) -> DataFrame:
        columns = {}
        for at, (wanted, kind) in enumerate(
            zip(key_columns.ids, spark_schema(key_columns.ids), strict=True)
        ):
            name = self._stored(wanted.name).name
            is_same = self.schema.field(wanted.name).type == wanted.type
            columns[f"id_{at}"] = F.col(name) if is_same else try_cast(name, kind.dataType)
        time = self._stored(self.options.time_name)
        columns["time"] = to_stamps(time.name, time.dataType)
        for role, name in self.number_roles.items():
            columns[role] = F.col(self._stored(name).name).cast(
                "string" if role in texts else "double"
            )
        for role, name in self.descriptive_roles.items():
            stored = self._stored(name)
            values = F.col(stored.name)
            columns[role] = (
                to_text(values, stored.dataType) if "level_" in role else values.cast("string")
            )
        if self.options.needs_row_order:
            columns["order"] = F.col(self._stored(ORDER).name)
        return self.frame.select([value.alias(role) for role, value in columns.items()])


def _checked(name: str, kind: str) -> Column:
    """Return the 64-bit number that stands for a column in the checksum."""
    value = F.col(name)
    if name.startswith("id_") or kind == "string":
        value = F.crc32(value.cast("string").cast("binary"))
    elif kind == "double":
        return F.coalesce(value, F.lit(NULL_NUMBER))
    return F.coalesce(value, F.lit(NULL_WHOLE).cast("long"))
