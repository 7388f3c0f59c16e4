"""Read one file on the driver, as the input or as a short table that a user writes by hand."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, time
from decimal import Decimal
from itertools import product
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array
from flockcast.errors import InputError
from flockcast.input.columns import HEAD_ROWS, find_header, plain_header
from flockcast.input.delimited import detect_encoding, numbered_rows, sniff
from flockcast.input.formats.dates import date_evidence, infer_date_format
from flockcast.input.formats.numbers import NumberFormat, infer_number_format, number_evidence
from flockcast.input.options import InputOptions, Ways
from flockcast.input.text_files import read_delimited
from flockcast.input.to_long import LongTable
from flockcast.input.tsf import read_tsf
from flockcast.input.workbook import Number, read_workbook, sheet_rows

TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".tab", ".psv")
DRIVER_ENDINGS = (".xlsx", ".xlsm", ".tsf", ".xls", ".ods")


def ending(name: str) -> str:
    """Return the ending in lower case, looking past that of a compression."""
    return PurePath(name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix


def read_file(name: str, data: bytes, options: InputOptions) -> LongTable:
    kind = ending(name)
    if kind in (".xls", ".ods"):
        raise InputError(f"{kind} files cannot be read. Save the sheet as XLSX or CSV.")
    reader = {".xlsx": read_workbook, ".xlsm": read_workbook, ".tsf": read_tsf}
    return reader.get(kind, read_delimited)(data, options)


# A short table has no options of its own, so an error says what to change in it.
_ADVICE = {
    "date-order": "Write the dates like 2024-01-31.",
    "time-col": "Write the dates like 2024-01-31.",
    "decimal": "Write the numbers in one way, without separators of thousands.",
    "encoding": "Save it as UTF-8.",
    "sheet": "Keep only one of them.",
}


@contextmanager
def about_table(option: str) -> Iterator[None]:
    """Say which short table a refusal is about."""
    try:
        yield
    except InputError as error:
        advice = rf"(?<=\. )[^.]*--({'|'.join(_ADVICE)}).*"
        raise InputError(
            f"{option}: {re.sub(advice, lambda found: _ADVICE[found[1]], str(error))}"
        ) from None


@dataclass(frozen=True)
class SmallTable:
    columns: dict[str, list[str | None]]
    """Trimmed text by plain header. An empty cell is None, and one that holds a real number a `Number`."""
    places: list[str]
    """Each row's, such as `line 7`."""
    delimiter: str | None = None

    @classmethod
    def of_file(
        cls,
        name: str,
        data: bytes,
        labels: Sequence[str],
        amounts: Sequence[str],
        encoding: str | None = None,
    ) -> "SmallTable":
        """The header is the row with most of the `labels` and `amounts`. Text that is no Unicode has `encoding`."""
        encoding = None if detect_encoding(data).startswith("utf") else encoding
        options = InputOptions.model_construct(
            id_col=tuple(labels), known_col=tuple(amounts), target_col="", encoding=encoding
        )
        if ending(name) in (".xlsx", ".xlsm"):
            rows, delimiter = list(enumerate(sheet_rows(data, options), 1)), None
        else:
            dialect = sniff(data, options)
            rows, delimiter = list(numbered_rows(data, dialect)), dialect.delimiter
        at = find_header([row for _, row in rows[:HEAD_ROWS]], options)
        header = [cell.strip() for cell in rows[at][1]]
        body = [(line, [type(cell)(cell.strip()) for cell in row]) for line, row in rows[at + 1 :]]
        body = [
            (line, row + [""] * len(header)) for line, row in body if any(row) and row != header
        ]
        for line, row in body:
            if any(
                cell and not name for name, cell in zip(header + [""] * len(row), row, strict=False)
            ):
                raise InputError(
                    f"line {line} has a cell without a header. Put quotes around values that hold the separator."
                )
        columns = [
            (name, [row[at] or None for _, row in body]) for at, name in enumerate(header) if name
        ]
        return cls(_by_header(columns), [f"line {line}" for line, _ in body], delimiter)

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> "SmallTable":
        columns = [(str(name), [_text(one) for one in column]) for name, column in frame.items()]
        return cls(_by_header(columns), [f"row {at + 1}" for at in range(len(frame))])

    def __len__(self) -> int:
        return len(self.places)

    def has(self, name: str) -> bool:
        return plain_header(name) in self.columns

    def texts(self, name: str) -> list[str | None]:
        """A column that is absent is empty."""
        return self.columns.get(plain_header(name), [None] * len(self))

    def ids(self, name: str, kind: pa.DataType, ways: Ways) -> list[str | None]:
        """Return a column as keys write ids of that type: `007` is the number 7, and `1.5.2024` a date."""
        texts = self.texts(name)
        if pa.types.is_integer(kind):
            return [
                str(int(found[1]))
                if (found := re.fullmatch(r"([-+]?\d+)([.,]0)?", text or ""))
                else text
                for text in texts
            ]
        if kind == pa.date32() and any(texts):
            given = pa.array(texts, pa.string())
            options = InputOptions().written_as(ways._replace(has_dates=True))
            return (
                infer_date_format(f"Column {name!r}", date_evidence(given), options)
                .parse(given)
                .cast(pa.string())
                .to_pylist()
            )
        return [text and text.lower() for text in texts] if kind == pa.bool_() else texts

    def numbers(self, names: Sequence[str], usual: str | None) -> Array:
        """Return [rows, names], with NaN for an empty cell. The `usual` decimal mark settles values such as 1,250."""
        cells = [cell for name in names for cell in self.texts(name)]
        texts, real = (
            pa.array(
                [cell if isinstance(cell, Number) == is_real else None for cell in cells],
                pa.string(),
            )
            for is_real in (False, True)
        )
        try:
            found = infer_number_format(
                "The table", number_evidence(texts), None, self.delimiter, usual
            )
        except InputError:
            for (name, place), text in zip(product(names, self.places), texts, strict=True):
                try:
                    infer_number_format(
                        name, number_evidence(pa.array([text], pa.string())), None, ","
                    )
                except InputError:
                    raise InputError(
                        f"{place}: {name} is {text.as_py()!r}. Write a number."
                    ) from None
            raise
        values = pc.coalesce(found.parse(texts), NumberFormat().parse(real))
        return values.to_numpy(zero_copy_only=False).reshape(len(names), -1).T


def _by_header(columns: list[tuple[str, list[str | None]]]) -> dict[str, list[str | None]]:
    names = [plain_header(name) for name, _ in columns]
    for name in (one for one in names if names.count(one) > 1):
        raise InputError(f"two columns are named {name!r}. Rename one.")
    return dict(zip(names, (cells for _, cells in columns), strict=True))


def _text(value: Any) -> str | None:
    """As ids are written in keys. pandas turns whole numbers into floats where one is missing."""
    if pd.isna(value):
        return None
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, datetime) and value.time() == time() and not value.tzinfo:
        value = value.date()
    return (
        Number(value)
        if isinstance(value, float | np.floating | Decimal)
        else str(value).strip() or None
    )
