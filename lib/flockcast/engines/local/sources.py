"""Read a source into memory."""

import math

import pyarrow as pa

from flockcast.core.frame import joined_pieces
from flockcast.engines.local.engine import LocalEngine
from flockcast.engines.local.workers import Workers
from flockcast.errors import InputError
from flockcast.files.columns import find_columns
from flockcast.files.options import InputOptions
from flockcast.files.reading import Reading
from flockcast.files.row_order import numbered
from flockcast.files.to_long import LongTable, parse_text, reshape
from flockcast.stages.key_columns import stored_type
from flockcast.stages.text_reading import read_text_files
from flockcast.storage.delta_log import (
    open_table,
)
from flockcast.storage.file_groups import FileGroup, file_groups
from flockcast.storage.parquet_files import common_types, read_pieces
from flockcast.storage.sources import (
    DeltaFolder,
    ParquetFiles,
    Source,
    TextFiles,
    naming,
)


def rows_in(source: Source) -> float:
    """Estimate the rows, without reading them. What only Spark can read has infinitely many."""
    if isinstance(source, LongTable):
        return len(source.table)
    if isinstance(source, DeltaFolder):
        actions = pa.table(open_table(source.place).get_add_actions(flatten=True))
        counts = actions["num_records"].to_pylist() if len(actions) else []
        return math.inf if None in counts else sum(counts)
    return source.rows if isinstance(source, ParquetFiles | TextFiles) else math.inf


def read_source(
    source: Source, options: InputOptions, workers: Workers
) -> tuple[LongTable, str | None]:
    """Return the long table, and the source's version if it has one."""
    if isinstance(source, LongTable):
        return source, None
    if isinstance(source, TextFiles):
        rows, reading = read_text_files(LocalEngine(workers), source.files, options)
        return LongTable(rows.collect(), reading).remarking(*source.remarks), None
    if not isinstance(source, ParquetFiles | DeltaFolder):
        raise InputError(
            "A Spark DataFrame or a catalog table needs Spark. Leave out engine=local."
        )
    groups, version, remarks = file_groups(source, options)
    parts = []
    for group in groups:
        with naming(group.files[0] if group.files else source.place, len(groups) > 1):
            parts.append(_long(group, options))
    tables = [part.table for part in parts]
    if len(tables) > 1:
        common = common_types(
            [pa.schema((f.name, stored_type(f.type)) for f in one.schema) for one in tables]
        )
        tables = [one.select(common.names).cast(common, safe=False) for one in tables]
    reading = Reading.of_parts([part.reading for part in parts]).remarking(*remarks)
    return parse_text(LongTable(pa.concat_tables(tables), reading), options), version


def _long(group: FileGroup, options: InputOptions) -> LongTable:
    found = find_columns(group.schema.names, options)
    wanted = pa.schema(group.schema.field(at) for at in found.used)
    tables = [
        joined_pieces(read_pieces(file, wanted, group.values[at : at + 1]), wanted)
        for at, file in enumerate(group.files)
    ]
    if group.first_rows:
        tables = list(map(numbered, tables, group.first_rows))
    long = reshape(pa.concat_tables(tables or [wanted.empty_table()]), options)
    return LongTable(long.table, found.reading)
