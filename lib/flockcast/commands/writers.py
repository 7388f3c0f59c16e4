"""Write rows as one CSV, Parquet or XLSX file: sorted in bounded memory, long or with a column per period."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import date, datetime, time
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flockcast.core.arrays import Array
from flockcast.core.batch_table import nullable
from flockcast.core.frame import gathered, pack_piece
from flockcast.core.keys import keys_of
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


PART_BYTES = 128_000_000
_SAMPLES = 64


@contextmanager
def sorted_on_disk(
    pieces: Iterable[pa.Table], keys: list[str]
) -> Iterator[tuple[int, Iterator[pa.Table]]]:
    """Yield the number of rows, and the rows in order.

    Each piece is sorted into a file. The files are then cut at common keys, from a sample.
    """
    with TemporaryDirectory(prefix="flockcast-") as folder, ExitStack() as files:
        runs = []
        for at, piece in enumerate(gathered(pieces, PART_BYTES)):
            keys = sortable(keys, piece.schema)
            path = Path(folder, str(at))
            path.write_bytes(pack_piece(in_order(piece, keys)))
            runs.append(
                pa.ipc.open_stream(files.enter_context(pa.memory_map(str(path)))).read_all()
            )
        yield sum(map(len, runs)), _merged(runs, keys) if keys and len(runs) > 1 else iter(runs)


def sortable(keys: list[str], schema: pa.Schema) -> list[str]:
    return [key for key in keys if not pa.types.is_nested(schema.field(key).type)]


def in_order(rows: pa.Table, keys: list[str]) -> pa.Table:
    return rows.take(_order(rows.select(keys))) if keys else rows


def _order(keys: pa.Table) -> Array:
    """The sort is stable. Names are replaced, as Arrow reads a leading dot as a path."""
    names = [f"c{at}" for at in range(keys.num_columns)]
    return pc.sort_indices(
        keys.rename_columns(names), [(name, "ascending") for name in names]
    ).to_numpy()


def _merged(runs: list[pa.Table], keys: list[str]) -> Iterator[pa.Table]:
    samples = [
        run.select(keys).take(np.linspace(0, len(run) - 1, _SAMPLES, dtype=int)) for run in runs
    ]
    limits = in_order(pa.concat_tables(samples), keys).take(np.arange(1, len(runs)) * _SAMPLES)
    cuts = []
    for run in runs:
        places = np.flatnonzero(_order(pa.concat_tables([limits, run.select(keys)])) < len(limits))
        cuts.append([0, *(places - np.arange(len(limits))), len(run)])
    for part in range(len(runs)):
        slices = [run[cut[part] : cut[part + 1]] for run, cut in zip(runs, cuts, strict=True)]
        yield in_order(pa.concat_tables(slices), keys)


@dataclass(frozen=True)
class PeriodColumns:
    long: pa.Schema
    keys: list[str]
    time: str
    value: str
    times: pa.ChunkedArray

    @cached_property
    def _periods(self) -> pa.Array:
        return self.times.combine_chunks().sort()

    @cached_property
    def schema(self) -> pa.Schema:
        headers = [str(one) for one in self._periods.to_pylist()]
        if all(one.endswith(" 00:00:00") for one in headers):
            headers = [one.removesuffix(" 00:00:00") for one in headers]
        return pa.schema(
            [*map(self.long.field, self.keys), *((one, pa.float64()) for one in headers)]
        )

    def rows(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """`batches` are sorted by the keys. The rows of one key may run on into the next."""
        held = self.long.empty_table()
        for batch in filter(len, batches):
            table = pa.concat_tables([held, pa.table(batch)])
            owners = keys_of(table.select(self.keys)).indices.to_numpy()
            last = int(np.searchsorted(owners, owners[-1]))
            held = table[last:]
            yield from self._wide(table[:last], owners[:last])
        yield from self._wide(held, np.zeros(len(held), int))

    def _wide(self, table: pa.Table, owners: Array) -> list[pa.RecordBatch]:
        firsts = np.unique(owners, return_index=True)[1]
        cells = np.full((len(self._periods), len(firsts)), np.nan)
        cells[pc.index_in(table[self.time], self._periods).to_numpy(), owners] = table[
            self.value
        ].to_numpy()
        columns = [*table.select(self.keys).take(firsts).columns, *map(nullable, cells)]
        return pa.table(columns, schema=self.schema).to_batches()
