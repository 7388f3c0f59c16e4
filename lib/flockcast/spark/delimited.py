"""Large CSV files and folders of them. The driver reads only the start of each file."""

import codecs
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from flockcast.errors import InputError
from flockcast.files.delimited import Dialect, decode, sniff
from flockcast.files.options import InputOptions
from flockcast.spark.to_long import parse_text, to_long
from flockcast.storage.location import Location
from flockcast.storage.sources import naming

_HEAD_BYTES = 256_000
_WIDE_ENCODINGS = {
    "utf-16": "UTF-16",
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "utf-32": "UTF-32",
}


def read_delimited_files(
    spark: SparkSession, files: list[Location], options: InputOptions
) -> tuple[DataFrame, list[str]]:
    """Files may differ in dialect and column order, but share their dates' and numbers' format."""

    def dialect_of(file: Location) -> Dialect:
        with naming(file):
            return sniff(file.read(_HEAD_BYTES), options)

    alike: dict[Dialect, list[Location]] = defaultdict(list)
    with ThreadPoolExecutor(8) as threads:
        for file, dialect in zip(files, threads.map(dialect_of, files), strict=True):
            alike[dialect].append(file)
    frames, remarks = [], []
    for dialect, group in alike.items():
        with naming(group[0]):
            frame, found = to_long(_cells(spark, group, dialect), options)
        frames.append(frame)
        remarks += dialect.remarks + found
    delimiters = {dialect.delimiter for dialect in alike}
    whole = reduce(lambda left, right: left.unionByName(right), frames)
    frame, found = parse_text(whole, options, delimiters.pop() if len(delimiters) == 1 else None)
    return frame, list(dict.fromkeys(remarks + found))


def _cells(spark: SparkSession, files: list[Location], dialect: Dialect) -> DataFrame:
    header, wide = dialect.head[-1], dialect.encoding in _WIDE_ENCODINGS
    names = [f"c{at}" for at in range(len(header) + 2)]  # The last two catch surplus cells.
    reader = spark.read.schema(", ".join(f"{name} string" for name in names)).options(
        sep=dialect.delimiter,
        escape='"',
        ignoreLeadingWhiteSpace=True,
        # Spark would replace bytes that it cannot decode, so they are decoded in Python instead.
        encoding=_WIDE_ENCODINGS.get(dialect.encoding, "ISO-8859-1"),
        # A quoted value may span lines, and then the file cannot be split.
        multiLine=dialect.quoted or wide,
        maxColumns=max(2 * len(names), 20_480),
    )
    encoding = None if wide else dialect.encoding
    skipped = [[cell or None for cell in row] for row in dialect.head if any(row)]

    def clean(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            columns = [_decoded(texts, encoding) for texts in batch.columns]
            kept = reduce(pc.or_, map(pc.is_valid, columns))
            for row in skipped:
                pairs = zip(columns, row + [None] * len(columns), strict=False)
                differs = [
                    pc.is_valid(c) if v is None else pc.not_equal(c, v).fill_null(True)
                    for c, v in pairs
                ]
                kept = pc.and_(kept, reduce(pc.or_, differs))
            rows = pa.record_batch(columns, names=names).filter(kept)
            for row in rows.filter(pc.or_(*map(pc.is_valid, rows.columns[-2:])))[:1].to_pylist():
                raise InputError(
                    f"The row {list(filter(None, row.values()))} has more cells than the header's "
                    f"{len(header)}. Put quotes around values that hold the separator."
                )
            yield rows

    raw = reader.csv([file.for_spark_reading for file in files])
    cells = raw.mapInArrow(clean, raw.schema)
    return cells.select([F.col(f"c{at}").alias(name) for at, name in enumerate(header) if name])


def _decoded(texts: pa.Array, encoding: str | None) -> pa.Array:
    if encoding and not pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        coded = texts.dictionary_encode()
        raws = [text.encode("latin-1") for text in coded.dictionary.to_pylist()]
        # Behind a byte-order mark, Spark does not see the first header's quotes.
        raws = [raw[3:].strip(b'"') if raw.startswith(codecs.BOM_UTF8) else raw for raw in raws]
        texts = pa.array([decode(raw, encoding) for raw in raws], pa.string()).take(coded.indices)
    texts = pc.utf8_trim_whitespace(texts)
    return pc.if_else(pc.equal(texts, ""), None, texts)
