"""Turn a DataFrame, in any layout, into a long one with typed columns."""

from collections.abc import Iterator

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type
from pyspark.sql.types import NumericType, StringType, StructField, StructType

from flockcast.errors import InputError
from flockcast.files.columns import find_columns
from flockcast.files.formats import inference
from flockcast.files.formats.evidence import Evidence
from flockcast.files.options import InputOptions
from flockcast.spark.columns import column
from flockcast.spark.compatibility import arrow_schema


def to_long(frame: DataFrame, options: InputOptions) -> tuple[DataFrame, list[str]]:
    """Return the columns that the options name, under those names, and remarks."""
    found = find_columns(frame.columns, options)
    types = [field.dataType for field in frame.schema]
    frame = frame.toDF(*(f"c{at}" for at in range(len(types))))
    named = [F.col(f"c{at}").alias(name) for name, at in found.named.items()]
    if not found.value_columns:
        return frame.select(named), found.remarks
    numbers = all(isinstance(types[at], NumericType) for at in found.value_columns)
    cells = F.array(
        [F.col(f"c{at}").cast("double" if numbers else "string") for at in found.value_columns]
    )
    kind = found.labels.type
    labels = F.array([F.lit(label) for label in found.labels.cast(pa.string()).to_pylist()])
    label = F.get(labels, "position").cast(from_arrow_type(kind, prefer_timestamp_ntz=True))
    name = options.time_col if options.layout == "time-columns" else options.id_col[0]
    spread = frame.select("*", F.posexplode(cells).alias("position", "cell"))
    return spread.select(
        *named, label.alias(name), F.col("cell").alias(options.target_col)
    ), found.remarks


def parse_text(
    frame: DataFrame, options: InputOptions, delimiter: str | None = None
) -> tuple[DataFrame, list[str]]:
    """Settle the format of each text column from all its values, then read it on the executors."""
    text = [field.name for field in frame.schema if isinstance(field.dataType, StringType)]
    names = inference.columns_to_parse(text, options)
    if not names:
        return frame, []
    formats = inference.infer_formats(_evidence(frame, names, options), options, delimiter)
    if not formats:
        return frame, []
    parsers = {frame.columns.index(name): one for name, one in formats.items()}
    types = [
        from_arrow_type(parsers[at].type, prefer_timestamp_ntz=True)
        if at in parsers
        else field.dataType
        for at, field in enumerate(frame.schema)
    ]
    schema = StructType([StructField(f"c{at}", kind) for at, kind in enumerate(types)])
    arrow = arrow_schema(schema)

    def parse(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            arrays = [
                parsers[at].parse(a) if at in parsers else a for at, a in enumerate(batch.columns)
            ]
            yield pa.record_batch(arrays, schema=arrow)

    parsed = frame.toDF(*schema.names).mapInArrow(parse, schema).toDF(*frame.columns)
    return parsed, [one.remark for one in formats.values() if one.remark]


def _evidence(
    frame: DataFrame, names: list[str], options: InputOptions
) -> dict[str, list[Evidence]]:
    def digest(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for name, texts in zip(names, batch.columns, strict=False):
                seen = inference.gather_evidence(name, texts, options, batch.column("rows"))
                if seen:
                    yield pa.RecordBatch.from_pylist(
                        [{"name": name} | one._asdict() for one in seen]
                    )

    texts = frame.select([column(name).alias(f"c{at}") for at, name in enumerate(names)])
    if {options.time_col, options.target_col}.isdisjoint(
        names
    ):  # Categories repeat a few combinations.
        texts = texts.groupBy(texts.columns).agg(F.count("*").alias("rows"))
    else:
        texts = texts.withColumn("rows", F.lit(1).cast("long"))
    digests = texts.mapInArrow(digest, "name string, kind string, example string, rows long")
    merged = digests.groupBy("name", "kind").agg(F.min("example"), F.sum("rows")).collect()
    if not merged and frame.isEmpty():
        raise InputError("The input has no rows. Check the file or the query that made it.")
    return {name: sorted(Evidence(*row[1:]) for row in merged if row[0] == name) for name in names}
