"""What the files of a Parquet input hold: their columns, and the values in their folders' names."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from flockcast.errors import InputError
from flockcast.storage.location import Location

_PIECE_BYTES = 16_000_000


def parquet_schemas(files: list[Location]) -> tuple[dict[pa.Schema, list[Location]], int]:
    """Group the files by their columns, and count the rows. Spark would take one file's for all."""

    def schema_of(file: Location) -> tuple[pa.Schema, int]:
        try:
            with pq.ParquetFile(file.path, filesystem=file.files) as parquet:
                # Spark's INT96 timestamps are instants, though they name no zone.
                instants = {one.path for one in parquet.schema if one.physical_type == "INT96"}
                zoned = pa.timestamp("us", "UTC")
                fields = [
                    (one.name, zoned if one.name in instants else one.type)
                    for one in parquet.schema_arrow
                ]
                return pa.schema(fields), parquet.metadata.num_rows
        except pa.ArrowInvalid as error:
            raise InputError(
                f"{file} is damaged, or is no Parquet file: {error}. Export it again, or move it "
                "out of the input."
            ) from None

    alike, total = defaultdict(list), 0
    with ThreadPoolExecutor(16) as threads:
        for file, (schema, rows) in zip(files, threads.map(schema_of, files), strict=True):
            alike[schema].append(file)
            total += rows
    return alike, total


def folder_values(place: Location, files: list[Location]) -> pa.Table:
    """Return a row per file, with the values of the folders named `column=value` above it."""
    found = [
        {
            unquote(name): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for name, equals, value in (
                part.partition("=") for part in file.path[len(place.path) :].split("/")[:-1]
            )
            if equals
        }
        for file in files
    ]
    names = dict.fromkeys(name for one in found for name in one)
    return pa.table(
        {name: _typed(pa.array([one.get(name) for one in found], pa.string())) for name in names}
    )


def _typed(texts: pa.Array) -> pa.Array:
    """Take the types that Spark would, but only where no text changes: 007 is not 7."""
    for kind in (pa.int32(), pa.int64(), pa.date32(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            if texts.null_count < len(texts) and texts.cast(kind).cast(pa.string()) == texts:
                return texts.cast(kind)
    return texts


def common_types(schemas: list[pa.Schema]) -> pa.Schema:
    """Return the types that hold the values of all parts of an input."""
    fields = []
    for name in schemas[0].names:
        kinds = {schema.field(name).type for schema in schemas}
        if len(kinds) > 1 and all(map(pa.types.is_integer, kinds)):
            kinds = {pa.int64()}
        elif len(kinds) > 1 and all(map(_is_number, kinds)):
            kinds = {pa.float64()}
        elif kinds == {pa.date32(), pa.timestamp("us")}:
            kinds = {pa.timestamp("us")}
        if len(kinds) > 1:
            raise InputError(
                f"Column {name!r} holds {' in some files and '.join(sorted(map(str, kinds))[:2])} in "
                "others. Export all files in one way."
            )
        fields.append((name, kinds.pop()))
    return pa.schema(fields)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def read_pieces(
    file: Location, schema: pa.Schema, values: pa.Table | None = None
) -> Iterator[pa.Table]:
    """Yield the columns of `schema`. Those that the file lacks are in the one row of `values`, or null."""
    given = {} if values is None else dict(zip(values.column_names, values.columns, strict=True))
    with pq.ParquetFile(
        file.path, filesystem=file.files, coerce_int96_timestamp_unit="us"
    ) as parquet:
        stored = [
            name
            for name in schema.names
            if name in parquet.schema_arrow.names and name not in given
        ]
        size = sum(
            parquet.metadata.row_group(at).total_byte_size for at in range(parquet.num_row_groups)
        )
        rows = max(_PIECE_BYTES * parquet.metadata.num_rows // max(size, 1), 1)
        # A list of names would be taken as paths, in which a dot leads into a struct.
        leaves = _leaves(parquet, stored)
        batches = parquet.reader.iter_batches(rows, range(parquet.num_row_groups), leaves, False)
        for batch in batches:
            columns = [
                batch[one.name].cast(one.type, safe=False)
                if one.name in stored
                else pa.repeat(
                    given[one.name][0] if one.name in given else pa.scalar(None, one.type),
                    len(batch),
                )
                for one in schema
            ]
            yield pa.table(columns, schema=schema)


def _leaves(parquet: pq.ParquetFile, names: list[str]) -> list[int]:
    return [at for at, path in enumerate(parquet.reader.column_paths) if path[0] in names]
