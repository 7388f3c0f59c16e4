"""Read one file on the driver, as the input or as a short table that a user writes by hand."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from flockcast.core.arrays import Array
from flockcast.errors import InputError
from flockcast.input.columns import HEAD_ROWS, find_header, plain_header
from flockcast.input.delimited import numbered_rows, sniff
from flockcast.input.formats.numbers import infer_number_format, number_evidence
from flockcast.input.options import InputOptions
from flockcast.input.text_files import read_delimited
from flockcast.input.to_long import LongTable
from flockcast.input.tsf import read_tsf
from flockcast.input.workbook import read_workbook, sheet_rows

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


@dataclass(frozen=True)
class SmallTable:
    columns: dict[str, list[str | None]]
    """Trimmed text by plain header. An empty cell is None."""
    places: list[str]
    """Each row's, such as `line 7`."""
    delimiter: str | None = None

    @classmethod
    def of_file(cls, name: str, data: bytes, headers: Sequence[str]) -> "SmallTable":
        """The header is the row with most of `headers`."""
        options = InputOptions.model_construct(id_col=tuple(headers), target_col="")
        if ending(name) in (".xlsx", ".xlsm"):
            rows, delimiter = list(enumerate(sheet_rows(data, options), 1)), None
        else:
            dialect = sniff(data, options)
            rows, delimiter = list(numbered_rows(data, dialect)), dialect.delimiter
        at = find_header([row for _, row in rows[:HEAD_ROWS]], options)
        header = [cell.strip() for cell in rows[at][1]]
        body = [(line, [cell.strip() for cell in row]) for line, row in rows[at + 1 :]]
        body = [(line, row + [""] * len(header)) for line, row in body if any(row)]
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

    def numbers(self, name: str, decimal: str | None = None) -> Array:
        """Return NaN for an empty cell. `decimal` settles values such as 1,250 alone."""
        texts = pa.array(self.texts(name), pa.string())
        try:
            found = infer_number_format(name, number_evidence(texts), None, self.delimiter)
        except InputError:
            for place, text in zip(self.places, texts, strict=True):
                try:
                    infer_number_format(
                        name, number_evidence(pa.array([text], pa.string())), None, ","
                    )
                except InputError:
                    raise InputError(
                        f"{place}: {name} is {text.as_py()!r}. Write a number."
                    ) from None
            found = infer_number_format(f"Column {name!r}", number_evidence(texts), decimal)
        return np.asarray(found.parse(texts).to_numpy(zero_copy_only=False))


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
    return str(value).strip() or None
