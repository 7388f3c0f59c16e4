"""What the files of a Parquet input hold: their columns, and the values in their folders' names."""

from __future__ import annotations

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from flockcast.errors import InputError
from flockcast.storage.location import Location


def parquet_schemas(files: list[Location]) -> dict[pa.Schema, list[Location]]:
    """Group the files by their columns. Spark would take one file's for those of all."""

    def schema_of(file: Location) -> pa.Schema:
        try:
            return pq.read_schema(file.path, filesystem=file.files).remove_metadata()
        except pa.ArrowInvalid as error:
            raise InputError(
                f"{file} is damaged, or is no Parquet file: {error}. Export it again, or move it "
                "out of the input."
            ) from None

    alike = defaultdict(list)
    with ThreadPoolExecutor(16) as threads:
        for file, schema in zip(files, threads.map(schema_of, files), strict=True):
            alike[schema].append(file)
    return alike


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
