"""The Parquet files of an input, grouped by their columns, as both engines read them."""

from typing import NamedTuple

import pyarrow as pa

from flockcast.files.options import InputOptions
from flockcast.files.row_order import PLACES, UNORDERED
from flockcast.storage.commit_order import first_rows
from flockcast.storage.location import Location
from flockcast.storage.sources import DeltaFolder, ParquetFiles, plain_delta


class FileGroup(NamedTuple):
    files: list[Location]
    schema: pa.Schema
    values: pa.Table
    """A row per file, with the columns that are not in the file itself."""
    first_rows: list[int]
    """Where the rows' order matters, that of each file's first."""


def file_groups(
    source: ParquetFiles | DeltaFolder, options: InputOptions
) -> tuple[list[FileGroup], str | None, list[str]]:
    """Also return the source's version, and remarks."""
    if isinstance(source, DeltaFolder):
        (files, schema, values), version = plain_delta(source.place)
        firsts = first_rows(source.place, int(version)) if options.needs_row_order else []
        if options.duplicates != "last":  # Any order tells a repeated hour from its twin.
            firsts = [one - UNORDERED * (one % PLACES > 0) for one in firsts]
        return [FileGroup(files, schema, values, firsts)], version, []
    paths = sorted(file.path for files in source.alike.values() for file in files)
    ranks = {path: rank for rank, path in enumerate(paths)}
    groups = [
        FileGroup(
            files,
            pa.schema([*schema, *values.schema]),
            values,
            [ranks[file.path] * PLACES for file in files if options.needs_row_order],
        )
        for schema, files, values in source.groups()
    ]
    return groups, None, source.remarks
