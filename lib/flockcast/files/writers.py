"""Write a stream of batches as one CSV, Parquet or XLSX file. Users' text stays text."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Iterator
from datetime import date, datetime, time
from decimal import Decimal
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from flockcast.errors import InputError

WORKBOOK_ROWS, WORKBOOK_COLUMNS = 1_048_575, 16_384
_CELL_CHARACTERS = 32_767
_SMALL = 0.1  # A smaller number would show too few digits.
_FORMULA = re.compile(r"[\t\r]|\s*[=@]|\s*[+-](?!\d*\.?\d*$)")
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def write_parquet(
    file: BinaryIO, schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> list[str]:
    with pq.ParquetWriter(file, schema) as writer:
        for batch in batches:
            writer.write_batch(batch)
    return []


def write_csv(file: BinaryIO, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> list[str]:
    """CSV has no types, so text that a spreadsheet would run gets an apostrophe in front."""
    text, marked = io.TextIOWrapper(file, "utf-8", newline=""), 0
    writer = csv.writer(text)
    for row in _rows(schema, batches):
        risky = [isinstance(value, str) and bool(_FORMULA.match(value)) for value in row]
        marked += sum(risky)
        writer.writerow(
            [f"'{value}" if mark else value for value, mark in zip(row, risky, strict=True)]
        )
    text.detach()
    remark = (
        f"{marked:,} texts look like formulas and got a leading apostrophe. Parquet and XLSX "
        "keep them as they are."
    )
    return [remark] if marked else []


def write_workbook(
    file: BinaryIO, schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> list[str]:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.freeze_panes = "A2"
    for at in range(len(schema)):  # Dates in a narrow column show as ###.
        sheet.column_dimensions[get_column_letter(at + 1)].width = 20

    def cell(value: Any) -> Any:
        if not (isinstance(value, str) or _unfit_for_a_cell(value)):
            made = WriteOnlyCell(sheet, value)
            made.number_format = _number_format(value)
            return made
        text = _NOT_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
        if len(text) > _CELL_CHARACTERS:
            raise InputError(
                f"A value has {len(text):,} characters, more than a cell holds. Export to .csv or .parquet."
            )
        made = WriteOnlyCell(sheet, text)
        made.data_type = "s"
        return made

    for row in _rows(schema, batches):
        sheet.append([cell(value) for value in row])
    book.save(file)
    return []


def _number_format(value: Any) -> str:
    """Only the display is rounded. Whole numbers are ids, steps or counts, and get no separators."""
    if isinstance(value, datetime):
        return "yyyy-mm-dd hh:mm" if value.time() != time() else "yyyy-mm-dd"
    if isinstance(value, date):
        return "yyyy-mm-dd"
    if isinstance(value, float):
        return "#,##0.00" if abs(value) >= _SMALL or not value else "0.0000"
    return "General"


def _unfit_for_a_cell(value: Any) -> bool:
    """A cell holds 15 digits, no zone and no date before 1900."""
    if isinstance(value, date):
        return value.year < 1900 or (isinstance(value, datetime) and value.tzinfo is not None)
    if isinstance(value, int | Decimal):
        return len(Decimal(value).as_tuple().digits) > 15
    return isinstance(value, float) and not math.isfinite(value)


def _rows(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[list[Any]]:
    """Yield the header and the rows. Nested values become JSON, and bytes hexadecimal text."""
    yield schema.names
    for batch in batches:
        columns = [
            [
                _plain(dict(value) if value is not None and pa.types.is_map(one.type) else value)
                for value in one.to_pylist()
            ]
            for one in batch.columns
        ]
        yield from map(list, zip(*columns, strict=True))


def _plain(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return value.hex() if isinstance(value, bytes) else value


WRITERS = {".csv": write_csv, ".parquet": write_parquet, ".xlsx": write_workbook}
