"""XLSX workbooks. Cells become text, so that they pass the same checks as a CSV file's."""

import io
import re
import warnings
import zipfile
from datetime import datetime, timedelta
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from flockcast.core import limits
from flockcast.errors import InputError, suggestion
from flockcast.input.columns import (
    HEAD_ROWS,
    find_columns,
    find_header,
    header_match,
    plain_header,
    stacked_header,
    text_table,
)
from flockcast.input.formats.numbers import infer_number_format, mostly_numbers, number_evidence
from flockcast.input.options import InputOptions
from flockcast.input.to_long import LongTable, to_long

_TOO_LARGE = "The workbook is past the limit of {}. Save it as CSV, which has no limit."


class Number(str):
    """The text of a cell that holds a real number."""


class _Percentage(Number):
    """The same for one that is shown as a percentage."""


def sheet_rows(data: bytes, options: InputOptions) -> list[list[str]]:
    """Return the cells of the sheet that fits the options, with percentages as they are shown."""
    return [
        [
            Number(f"{100 * float(cell):.12g}%") if isinstance(cell, _Percentage) else cell
            for cell in row
        ]
        for row in _read_sheet(data, options)[0]
    ]


def _read_sheet(data: bytes, options: InputOptions) -> tuple[list[list[str]], list[str]]:
    """Also return remarks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which do not matter here.
        book = _open(data, data_only=True)
        sheet = _choose_sheet(book, options)
        rows = _rows(sheet)
        _refuse_uncalculated(data, sheet.title, rows)
        _fill_merged(sheet, rows, options)
    return rows, [f"read the sheet {sheet.title!r}"] * (len(book.worksheets) > 1)


def read_workbook(data: bytes, options: InputOptions) -> LongTable:
    rows, remarks = _read_sheet(data, options)
    header, at = stacked_header(rows[:HEAD_ROWS], find_header(rows[:HEAD_ROWS], options), options)
    width = max(map(len, rows))
    header, body = header + [""] * (width - len(header)), rows[at + 1 :]
    comma = _match_decimal_marks(header, body, options)
    settled = options.model_copy(update={"decimal": "comma" if comma else "point"})
    result = to_long(text_table(header, enumerate(body, at + 2)), settled)
    return result.remarking(*remarks)


def _open(data: bytes, data_only: bool) -> Any:
    import openpyxl

    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if size <= limits.MAX_WORKBOOK_BYTES:
            return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise InputError(
            "The input is not a readable XLSX workbook. Save it again as XLSX or CSV, without a "
            "password."
        ) from None
    raise InputError(_TOO_LARGE.format(f"{limits.MAX_WORKBOOK_BYTES:,} bytes unpacked"))


def _choose_sheet(book: Any, options: InputOptions) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Some programs write wrong ones.
    if options.sheet:
        if options.sheet not in sheets:
            raise InputError(
                f"There is no sheet {options.sheet!r}. {suggestion(options.sheet, sheets)}"
            )
        return sheets[options.sheet]
    ranks = {
        title: max(
            (header_match(row, options) for row in _rows(sheet, HEAD_ROWS)), default=(-1, False)
        )
        for title, sheet in sheets.items()
    }
    best = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1 and ranks[best[0]][0] >= (len(options.required) if options.target_col else 1):
        raise InputError(f"The sheets {', '.join(map(repr, best))} all fit. Name one with --sheet.")
    return sheets[best[0]]


def _rows(sheet: Any, limit: int | None = None) -> list[list[str]]:
    rows, cells = [], 0
    for row in islice(sheet.iter_rows(), limit):
        cells += len(row)
        if cells > limits.MAX_WORKBOOK_CELLS:
            raise InputError(_TOO_LARGE.format(f"{limits.MAX_WORKBOOK_CELLS:,} cells"))
        rows.append([_text(cell) for cell in row])
    return rows


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):  # Days are stored as floats, so times are slightly off.
        return str((value + timedelta(milliseconds=500)).replace(microsecond=0))
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if "%" in (cell.number_format or ""):
        return _Percentage(repr(value))
    if value != int(value):
        return Number(repr(value))
    padded = re.fullmatch("0+", cell.number_format or "")
    return str(int(value)).zfill(len(padded[0]) if padded else 0)


def _fill_merged(sheet: Any, rows: list[list[str]], options: InputOptions) -> None:
    """A label that is merged over several rows holds in each. A merged amount counts once."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:  # A sheet that is opened read-only does not list them.
        ranges = re.findall(rb"mergeCell ref=\"([A-Z\d:]+)", source.read())
    at = find_header(rows[:HEAD_ROWS], options)
    labels = set(map(plain_header, [*options.id_col, *options.time_parts, *options.descriptive]))
    columns = {place for place, name in enumerate(rows[at], 1) if plain_header(name) in labels}
    for column, first, _, last in (range_boundaries(one.decode()) for one in ranges):
        for row in rows[first:last] if column in columns and first > at + 1 else ():
            row.extend([""] * (column - len(row)))
            row[column - 1] = "".join(rows[first - 1][column - 1 : column])


def _refuse_uncalculated(data: bytes, title: str, rows: list[list[str]]) -> None:
    """A formula that no spreadsheet program has calculated would pass for an empty cell."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [name for name in archive.namelist() if "worksheets/" in name]
        unsaved = re.compile(rb"<c(?![^>]*t=\"str\")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>|</c>)")
        if not any(unsaved.search(archive.read(name)) for name in parts):
            return
    sheet = _open(data, data_only=False)[title]
    sheet.reset_dimensions()
    for cell in chain.from_iterable(sheet.iter_rows()):
        if cell.data_type == "f" and not rows[cell.row - 1][cell.column - 1]:
            raise InputError(
                f"Cell {cell.coordinate} has a formula without a saved result. Open the workbook "
                "in a spreadsheet program and save it again."
            )


def _match_decimal_marks(header: list[str], body: list[list[str]], options: InputOptions) -> bool:
    """Rewrite real numbers with the decimal mark of those typed as text; tell if it is a comma."""
    used = [at for at, name in enumerate(header) if name.strip()]
    found = find_columns([header[at] for at in used], options)
    names = {
        options.target_col,
        *options.known_col,
        *options.history_columns,
        *options.static_col,
        options.value_col,
    }
    names -= set(options.id_col)
    columns = [
        used[at]
        for at in (*found.value_columns, *(a for n, a in found.named.items() if n in names))
    ]
    cells = [(row, at) for row in body for at in columns if at < len(row)]
    typed = pa.array([row[at] for row, at in cells if type(row[at]) is str], pa.string())
    seen = [one for one in number_evidence(typed) if mostly_numbers([one])]
    if not infer_number_format("The sheet", seen, options.decimal).comma:
        return False
    for row, at in cells:
        if isinstance(row[at], Number):
            row[at] = row[at].replace(".", ",")
    return True
