"""Turn a table in memory, in any layout, into a long one with typed columns."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.errors import InputError
from flockcast.input.columns import ORDER, Reading, find_columns
from flockcast.input.formats.dates import DateFormat
from flockcast.input.formats.evidence import Evidence, trimmed
from flockcast.input.formats.inference import (
    Format,
    HourFormat,
    at_hours,
    columns_to_parse,
    gather_evidence,
    infer_formats,
    left_out_hours,
)
from flockcast.input.formats.time_parts import joined_times
from flockcast.input.margins import data_rows, filled_down
from flockcast.input.options import InputOptions


@dataclass(frozen=True)
class LongTable:
    table: pa.Table
    """Only the columns that the options name, under those names."""
    reading: Reading

    def remarking(self, *remarks: str | None) -> "LongTable":
        return replace(self, reading=self.reading.remarking(*remarks))


def to_long(table: pa.Table, options: InputOptions) -> LongTable:
    """Read a whole sheet, which may have margins or be a pivot table."""
    rows, remarks = data_rows(table, find_columns(table.column_names, options), options)
    long = reshape(table[rows], options, whole=True)
    reading = Reading.of_parts([Reading(tuple(remarks), len(remarks)), long.reading])
    return parse_text(LongTable(long.table, reading), options)


def reshape(table: pa.Table, options: InputOptions, whole: bool = False) -> LongTable:
    """Return the long form of some rows, with its text not yet parsed. Only a `whole` table can be filled down."""
    found = find_columns([name for name in table.column_names if name != ORDER], options)
    table, reading = filled_down(table, found, options) if whole else (table, Reading())
    columns = {name: plain_column(table.column(at)) for name, at in found.named.items()}
    if len(parts := options.time_parts) > 1:
        columns[options.time_name] = joined_times([columns.pop(name) for name in parts], parts)
    if options.hour_col:
        columns[options.hour_col] = columns[options.hour_col].cast(pa.string())
    if ORDER in table.column_names:
        columns[ORDER] = table[ORDER].combine_chunks()
    if found.value_columns:
        cells = [plain_column(table.column(at)) for at in found.value_columns]
        kind = pa.string() if any(_is_text(cell) for cell in cells) else pa.float64()
        rows = np.tile(np.arange(len(table)), len(cells))
        columns = {name: column.take(rows) for name, column in columns.items()}
        label = options.time_name if options.layout == "time-columns" else options.id_col[0]
        labels = found.labels.take(np.repeat(np.arange(len(cells)), len(table)))
        columns[label] = (
            joined_times([columns.pop(found.year), labels], ["", ""]) if found.year else labels
        )
        try:
            columns[options.target_col] = pa.concat_arrays(
                [c.cast(kind, safe=False) for c in cells]
            )
        except pa.ArrowNotImplementedError:
            raise InputError("Not all columns of values hold numbers. Check --layout.") from None
    long = pa.table(columns)
    if found.year:  # The empty months of the last year are yet to come.
        long = long.filter(trimmed(columns[options.target_col]).is_valid())
    return LongTable(long, Reading.of_parts([found.reading, reading]))


def parse_text(long: LongTable, options: InputOptions, delimiter: str | None = None) -> LongTable:
    refuse_empty(len(long.table))
    formats = infer_formats(
        text_evidence(long.table, options), options, delimiter, long.reading.width
    )
    reading = long.reading.remarking(
        *long.reading.remarks, *(one.remark for one in formats.values())
    )
    return LongTable(parsed(formats, options, long.table), reading)


def refuse_empty(rows: int) -> None:
    if not rows:
        raise InputError("The input has no rows. Check the file or the query that made it.")


def text_columns(schema: pa.Schema, options: InputOptions) -> list[str]:
    """Return the columns of a long table whose text may be dates or numbers."""
    return columns_to_parse((one.name for one in schema if one.type == pa.string()), options)


def text_evidence(
    long: pa.Table, options: InputOptions, rows: pa.Array | None = None
) -> dict[str, list[Evidence]]:
    return {
        name: gather_evidence(name, long[name].combine_chunks(), options, rows)
        for name in text_columns(long.schema, options)
    }


def parsed(formats: dict[str, Format], options: InputOptions, long: pa.Table) -> pa.Table:
    columns = {name: long[name].combine_chunks() for name in long.column_names}
    columns |= {name: one.parse(columns[name]) for name, one in formats.items()}
    if options.hour_col:
        time = options.time_name
        columns[time] = at_hours(columns[time], columns.pop(options.hour_col), time)
    for name, found in formats.items():
        if isinstance(found, DateFormat | HourFormat) and found.marks_repeats and len(long):
            return pa.table(columns).filter(
                ~left_out_hours(long[name], columns[options.time_name], options)
            )
    return pa.table(columns)


def from_pandas(frame: pd.DataFrame, options: InputOptions) -> LongTable:
    """Named index levels count as columns, and so does the index of a column per series."""
    if options.layout == "series-columns" and isinstance(
        frame.index, pd.DatetimeIndex | pd.PeriodIndex
    ):
        frame = frame.rename_axis(frame.index.name or options.time_name)
    if levels := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(levels)
    headers = [str(header) for header in frame.columns]
    found = find_columns(headers, options)
    used = set(found.used)
    columns = [
        _from_series(frame.iloc[:, at]) if at in used else pa.nulls(len(frame))
        for at in range(len(headers))
    ]
    return to_long(pa.table(columns, names=headers), options)


def _from_series(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    try:
        return pa.array(series)
    except (pa.ArrowException, OverflowError):  # Mixed types: let the text readers judge.
        return pa.array(series.map(str, na_action="ignore"), pa.string())


def plain_column(column: pa.ChunkedArray) -> pa.Array:
    """Return the column in a type that Spark has too."""
    array = column.combine_chunks()
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if pa.types.is_timestamp(kind):
        return array.cast(pa.timestamp("us", kind.tz), safe=False)
    if pa.types.is_unsigned_integer(kind):
        large = (pc.max(array).as_py() or 0) >= 2**63
        return array.cast(pa.decimal128(20, 0) if large else pa.int64())
    plainer = {
        pa.large_string(): pa.string(),
        pa.string_view(): pa.string(),
        pa.null(): pa.string(),
    }
    return array.cast(
        (plainer | {pa.date64(): pa.date32(), pa.float16(): pa.float32()}).get(kind, kind)
    )


def _is_text(array: pa.Array) -> bool:
    return array.type == pa.string()
