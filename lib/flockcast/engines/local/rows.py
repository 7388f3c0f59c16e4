"""Read a source into memory, as one long Arrow table."""

import math
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.clock import clock_kind, stamps_of
from flockcast.core.arrays import Array
from flockcast.core.frame import Frame, joined_pieces
from flockcast.core.keys import SEED, is_plain_id, murmur
from flockcast.engines.local.engine import LocalEngine, LocalFrame, Workers
from flockcast.errors import InputError
from flockcast.input.columns import ORDER, Reading, find_columns, numbered
from flockcast.input.options import InputOptions
from flockcast.input.profile import KeyColumns, stored_type
from flockcast.input.to_long import LongTable, parse_text, reshape
from flockcast.stages.packing import NULL_NUMBER, NULL_WHOLE, LongRows
from flockcast.stages.reading import read_text_files
from flockcast.storage.delta_log import (
    add_actions,
    open_table,
)
from flockcast.storage.parquet_files import common_types, read_pieces
from flockcast.storage.sources import (
    DeltaFolder,
    FileGroup,
    ParquetFiles,
    Source,
    TextFiles,
    file_groups,
    naming,
)


def rows_in(source: Source) -> float:
    """Estimate the rows, without reading them. What only Spark can read has infinitely many."""
    if isinstance(source, LongTable):
        return len(source.table)
    if isinstance(source, DeltaFolder):
        actions = add_actions(open_table(source.place))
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


_ROWS_PER_TASK = 250_000


@dataclass(frozen=True)
class LocalRows(LongRows):
    table: pa.Table
    workers: Workers

    @classmethod
    def of(cls, source: Source, options: InputOptions, workers: Workers) -> "LocalRows":
        found, version = read_source(source, options, workers)
        zone = getattr(found.table[options.time_name].type, "tz", None)
        zone = source.zone(options) if isinstance(source, ParquetFiles) else zone
        return cls(
            options,
            found.table.schema,
            found.reading,
            version,
            (zone or "UTC",),
            found.table,
            workers,
        )

    @property
    def unlike_spark(self) -> str | None:
        """A column whose values this engine would write as other text than Spark does."""
        options, kinds = self.options, dict(zip(self.schema.names, self.schema.types, strict=True))
        names = [
            one
            for one in options.static_columns
            if one in kinds and clock_kind(kinds[one]) != "integer"
        ]
        names += [*options.id_col, *options.level_columns, *filter(None, [options.group_col])]
        return next(
            (name for name in names if name in kinds and not is_plain_id(kinds[name])), None
        )

    def by_time(self, key_columns: KeyColumns) -> pa.Table:
        rows = self._internal(key_columns, self.text_roles(None))
        hashes = np.full(len(rows), SEED)
        for name, column in zip(rows.column_names, rows.columns, strict=True):
            hashes = murmur(
                _checked(column.cast(pa.string()) if name.startswith("id_") else column), hashes
            )
        ids = [rows[name].is_null() for name in rows.column_names if name.startswith("id_")]
        values = rows["value"] if self.options.target_col else pa.nulls(len(rows), pa.float64())
        finite = pc.is_finite(values).fill_null(False)
        parts = {
            "rows": np.ones(len(rows), np.int64),
            "values": finite.cast(pa.int64()),
            "total": pc.if_else(finite, values, 0.0),
            "nameless": reduce(pc.and_, ids).cast(pa.int64()),
            "checksum": hashes.view(np.int32).astype(np.int64),
        }
        grouped = pa.table({"time": rows["time"]} | parts).group_by("time", use_threads=False)
        found = grouped.aggregate([(name, "sum") for name in parts])
        return found.rename_columns([name.removesuffix("_sum") for name in found.column_names])

    def most_frequent(self, name: str, limit: int) -> dict[str, int]:
        counts = pc.value_counts(self.table[name].drop_null().cast(pa.string())).to_pylist()
        counts.sort(key=lambda one: (-one["counts"], one["values"]))
        return {one["values"]: one["counts"] for one in counts[:limit]}

    def internal(self, key_columns: KeyColumns, texts: set[str]) -> Frame:
        rows = self._internal(key_columns, texts)
        parts = [
            rows[first : first + _ROWS_PER_TASK] for first in range(0, len(rows), _ROWS_PER_TASK)
        ]
        return LocalFrame.of(parts, rows.schema, self.workers)

    def _internal(self, key_columns: KeyColumns, texts: set[str]) -> pa.Table:
        table, options = self.table, self.options
        columns = {
            f"id_{at}": _try_cast(table[one.name], one.type)
            for at, one in enumerate(key_columns.ids)
        }
        columns["time"] = stamps_of(table[options.time_name])
        for role, name in self.number_roles.items():
            columns[role] = table[name].cast(
                pa.string() if role in texts else pa.float64(), safe=False
            )
        columns |= {
            role: table[name].cast(pa.string()) for role, name in self.descriptive_roles.items()
        }
        if options.needs_row_order:
            columns["order"] = (table if ORDER in table.column_names else numbered(table, 0))[ORDER]
        return pa.table(columns)


def _checked(column: pa.ChunkedArray) -> Array:
    """Return the 64-bit numbers that stand for a column in the checksum."""
    if column.type == pa.string():
        encoded = column.combine_chunks().dictionary_encode()
        sums = [zlib.crc32(text.encode()) for text in encoded.dictionary.to_pylist()]
        column = pa.array(sums, pa.int64()).take(encoded.indices)
    if column.type == pa.int64():
        return column.fill_null(NULL_WHOLE).to_numpy()
    numbers = column.fill_null(NULL_NUMBER).to_numpy()
    return np.where(np.isnan(numbers), np.nan, numbers + 0.0)


def _try_cast(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """Ids of the future table that the input's type cannot hold become null."""

    def converted(value: pa.Scalar) -> object:
        with suppress(pa.ArrowException):
            return value.cast(kind).as_py()
        return None

    with suppress(pa.ArrowException):
        return column.cast(kind)
    encoded = column.combine_chunks().dictionary_encode()
    return pa.chunked_array(
        [pa.array(map(converted, encoded.dictionary), kind).take(encoded.indices)]
    )
