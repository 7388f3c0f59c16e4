"""A text file, or a part of one, as long rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import pyarrow as pa

from flockcast.files.columns import find_columns
from flockcast.files.options import InputOptions
from flockcast.files.pivots import has_blank_labels
from flockcast.files.reading import Reading
from flockcast.files.row_order import ORDER, numbered
from flockcast.files.text_cells import Cells
from flockcast.files.text_plan import HEAD_BYTES, Survey, TextPlan
from flockcast.files.to_long import LongTable, parse_text, reshape


@dataclass
class TextReader:
    plan: TextPlan
    options: InputOptions
    is_whole: bool = True
    at_once: bool = False
    """The whole file is held in memory, so that it can be read as a pivot table."""
    first_row: int | None = None
    """Where the rows' order is wanted, the number of the first."""
    readings: set[Reading] = field(default_factory=set)
    skipped: int = 0
    has_blank_labels: bool = False

    def read(self, chunks: Iterable[bytes]) -> Iterator[pa.Table]:
        """The last three fields are complete once all is read."""
        cells, order = Cells(self.plan, self.is_whole), self.first_row
        tables: Iterable[pa.Table] = cells.read(chunks)
        for table in [pa.concat_tables(tables)] if self.at_once else tables:
            table = _without_empty_columns(table)
            found = find_columns(table.column_names, self.options)
            self.has_blank_labels |= has_blank_labels(table, found, self.options)
            if order is not None:
                table, order = numbered(table, order), order + len(table)
            long = reshape(table, self.options, self.at_once)
            self.readings.add(long.reading)
            yield long.table
        self.skipped = cells.skipped

    @property
    def schema(self) -> pa.Schema:
        empty = pa.schema((name, pa.string()) for name in self.plan.dialect.head[-1] if name)
        empty = empty if self.first_row is None else empty.append(pa.field(ORDER, pa.int64()))
        return reshape(empty.empty_table(), self.options).table.schema


def reading_of(plan: TextPlan, parts: Iterable[Reading], skipped: int) -> Reading:
    """Account for every row of a file that is no data."""
    left_out = skipped - sum(map(any, plan.dialect.head))
    repeats = left_out - len(plan.margins)
    remarks = [f"left out {repeats:,} rows that repeat the header, a title or a total"] * (
        repeats > 0
    )
    own = Reading((*plan.remarks, *remarks), left_out)
    return Reading.of_parts([own, *sorted(parts, key=repr)])


def read_delimited(data: bytes, options: InputOptions) -> LongTable:
    plan = TextPlan.of(data[:HEAD_BYTES], Survey.of(data), options)
    reader = TextReader(plan, options, at_once=True)
    (table,) = reader.read([data])
    reading = reading_of(plan, reader.readings, reader.skipped)
    return parse_text(LongTable(table, reading), options, plan.dialect.delimiter)


def _without_empty_columns(table: pa.Table) -> pa.Table:
    """Spreadsheets leave columns that have neither a header nor a value."""
    used = [
        at
        for at, name in enumerate(table.column_names)
        if name or table[at].null_count < len(table)
    ]
    return table.select(used)
