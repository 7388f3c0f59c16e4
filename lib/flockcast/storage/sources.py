"""Find out what `--input` names, and read as much of it as needs no engine."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import pyarrow as pa
from pyarrow import fs

from flockcast.errors import InputError, first_line
from flockcast.input.columns import PLACES, UNORDERED, plain_header
from flockcast.input.options import InputOptions
from flockcast.input.small_tables import DRIVER_ENDINGS, TEXT_ENDINGS, ending, read_file
from flockcast.input.to_long import LongTable, from_pandas
from flockcast.storage.delta_log import (
    delta_files,
    first_rows,
    is_table,
    open_table,
    refuse_unless_plain,
)
from flockcast.storage.location import Location, table_name
from flockcast.storage.parquet_files import folder_values, parquet_schemas

DRIVER_BYTES = 16_000_000
"""A text file up to this size is read on the driver."""
_BYTES_PER_ROW = 20


@dataclass(frozen=True)
class ParquetFiles:
    place: Location
    alike: dict[pa.Schema, list[Location]]
    rows: int
    remarks: list[str]

    def groups(self) -> Iterator[tuple[pa.Schema, list[Location], pa.Table]]:
        """Yield the files of each schema, with the columns that their folders' names add."""
        values = folder_values(
            self.place, [file for files in self.alike.values() for file in files]
        )
        for schema, files in self.alike.items():
            added = [name for name in values.column_names if name not in schema.names]
            yield schema, files, values.select(added)[: len(files)]
            values = values[len(files) :]

    def zone(self, options: InputOptions) -> str | None:
        zones = {
            getattr(one.type, "tz", None)
            for schema in self.alike
            for one in schema
            if plain_header(one.name) == plain_header(options.time_name)
        }
        return zones.pop() if len(zones) == 1 and zones != {"UTC"} else None


@dataclass(frozen=True)
class TextFiles:
    files: list[Location]
    rows: int
    remarks: list[str]


@dataclass(frozen=True)
class DeltaFolder:
    place: Location


@dataclass(frozen=True)
class CatalogTable:
    name: str


@dataclass(frozen=True)
class SparkData:
    frame: Any


Source = LongTable | ParquetFiles | TextFiles | DeltaFolder | CatalogTable | SparkData
Data: TypeAlias = Any
"""A Spark or pandas DataFrame, a path, or the name of a catalog table."""


def name_of(data: Data) -> str:
    return str(data) if isinstance(data, str | PathLike) else "a DataFrame"


def open_source(
    data: Data,
    options: InputOptions,
    locate: Callable[[str | PathLike[str]], Location] = Location.of,
) -> Source:
    """Most mistakes show here, before Spark has started."""
    if isinstance(data, pd.DataFrame):
        return from_pandas(data, options)
    if not isinstance(data, str | PathLike):
        if not hasattr(data, "sparkSession"):
            raise InputError(f"A {type(data).__name__} cannot be read. Pass a DataFrame or a path.")
        return SparkData(data)
    name = table_name(data) if isinstance(data, str) else None
    like_file = ending(str(data)) in (*TEXT_ENDINGS, *DRIVER_ENDINGS, ".parquet")
    place = locate(data)
    try:
        if place.exists():
            return _open_place(place, options)
    except OSError as error:
        raise InputError(
            f"{place} cannot be read: {first_line(error)}. Check the path and the access rights."
        ) from None
    if like_file or not name:
        raise InputError(f"{place} does not exist. Check the path.")
    return CatalogTable(name)


def _open_place(place: Location, options: InputOptions) -> Source:
    if is_table(place):
        return DeltaFolder(place)
    files, remarks = input_files(place)
    text = [file for file in files if ending(file.name) in TEXT_ENDINGS]
    if not text and next(iter(files)).read(4) == b"PAR1":
        return ParquetFiles(place, *parquet_schemas(list(files)), remarks)
    if ending(place.name) == ".parquet":
        raise InputError(f"{place} is not a Parquet file. Export it again.")
    size = sum(
        info.size * (10 if file.name.endswith((".gz", ".bz2")) else 1)
        for file, info in files.items()
    )
    if not place.is_folder() and (size <= DRIVER_BYTES or ending(place.name) in DRIVER_ENDINGS):
        return read_file(place.name, place.read(), options)
    if place.is_folder() and (others := [file.name for file in files if file not in text]):
        raise InputError(
            f"The folder {place} holds {others[0]!r}, but a folder must hold only CSV files or only "
            "Parquet files. Move the others away."
        )
    return TextFiles(list(files), size // _BYTES_PER_ROW, remarks)


def plain_delta(place: Location) -> tuple[tuple[list[Location], pa.Schema, pa.Table], str]:
    """Return a Delta table as `Engine.read_parquet` takes it, and its version."""
    table = open_table(place)
    refuse_unless_plain(table, place)
    return delta_files(table, place), str(table.version())


@contextmanager
def naming(file: Location, several: bool = True) -> Iterator[None]:
    """Say which file a refusal is about, if there are `several`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file.name}: {error}" if several else str(error)) from None


def place_of(
    data: Data, source: Source, locate: Callable[[str | PathLike[str]], Location]
) -> Location | str | None:
    """Return where an input is, or its quoted name in the catalog."""
    if isinstance(source, CatalogTable):
        return source.name
    return locate(data) if isinstance(data, str | PathLike) else None


def input_files(place: Location) -> tuple[dict[Location, fs.FileInfo], list[str]]:
    """Return the files that hold data, at any depth, and remarks."""
    if not place.is_folder():
        found, hidden = {place: place.info}, []
    else:
        every = place.all_files()
        _refuse_part_of_a_table(place, every)
        found = {file: info for file, info in every.items() if not place.hides(file)}
        endings = (*TEXT_ENDINGS, ".parquet")
        hidden = [file for file in every if file not in found and ending(file.name) in endings]
    found = {file: info for file, info in found.items() if info.size}
    if not found:
        raise InputError(f"{place} is empty. Check the path, or the export that made it.")
    remarks = [
        f"skipped {len(hidden):,} hidden files, whose paths have a leading _, . or ~, such as "
        f"{file.path[len(place.path) + 1 :]!r}"
        for file in hidden[:1]
    ]
    return found, remarks


def _refuse_part_of_a_table(place: Location, files: Iterable[Location]) -> None:
    """A Delta table's folders also hold the files of rows that were deleted."""
    tables = [file.parent.parent for file in files if file.parent.name == "_delta_log"]
    above = place
    while "=" in above.name:
        above = above.parent
        tables += [above] * is_table(above)
    for table in tables[:1]:
        raise InputError(
            f"{place} has files of the Delta table {table}, which cannot be read as plain files. "
            "Pass that table as --input, or a folder without it."
        )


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
