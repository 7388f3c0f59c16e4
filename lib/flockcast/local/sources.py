"""Read a source into memory."""

import math

import pyarrow as pa

from flockcast.core.frame import joined_pieces
from flockcast.errors import InputError
from flockcast.files.columns import find_columns
from flockcast.files.delimited import read_cells
from flockcast.files.options import InputOptions
from flockcast.files.reading import Reading
from flockcast.files.to_long import LongTable, parse_text, reshape
from flockcast.stages.key_columns import stored_type
from flockcast.storage.delta_log import (
    open_table,
)
from flockcast.storage.location import Location
from flockcast.storage.parquet_files import common_types, read_pieces
from flockcast.storage.sources import (
    DeltaFolder,
    ParquetFiles,
    Source,
    TextFiles,
    naming,
    plain_delta,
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


def read_source(source: Source, options: InputOptions) -> tuple[LongTable, str | None]:
    """Return the long table, and the source's version if it has one."""
    if isinstance(source, LongTable):
        return source, None
    if isinstance(source, DeltaFolder):
        (files, schema, values), version = plain_delta(source.place)
        return parse_text(_parquet(schema, files, values, options), options), version
    parts, delimiters = [], set()
    if isinstance(source, ParquetFiles):
        for schema, files, values in source.groups():
            with naming(files[0], len(source.alike) > 1):
                parts.append(_parquet(pa.schema([*schema, *values.schema]), files, values, options))
    elif isinstance(source, TextFiles):
        for file in source.files:
            with naming(file):
                cells, dialect = read_cells(file.read(), options)
                parts.append(reshape(cells, options).remarking(*dialect.remarks))
                delimiters.add(dialect.delimiter)
    else:
        raise InputError(
            "A Spark DataFrame or a catalog table needs Spark. Leave out engine=local."
        )
    tables = [part.table for part in parts]
    if len(tables) > 1:
        common = common_types(
            [pa.schema((f.name, stored_type(f.type)) for f in one.schema) for one in tables]
        )
        tables = [one.select(common.names).cast(common, safe=False) for one in tables]
    reading = Reading(left_out=sum(part.reading.left_out for part in parts)).remarking(
        *source.remarks, *(remark for part in parts for remark in part.reading.remarks)
    )
    whole = LongTable(pa.concat_tables(tables), reading)
    return parse_text(whole, options, delimiters.pop() if len(delimiters) == 1 else None), None


def _parquet(
    schema: pa.Schema, files: list[Location], values: pa.Table, options: InputOptions
) -> LongTable:
    found = find_columns(schema.names, options)
    used = sorted({*found.named.values(), *found.value_columns})
    wanted = pa.schema(schema.field(at) for at in used)
    pieces = (
        piece
        for at, file in enumerate(files)
        for piece in read_pieces(file, wanted, values[at : at + 1])
    )
    return reshape(joined_pieces(pieces, wanted), options, margins=False).remarking(*found.remarks)
