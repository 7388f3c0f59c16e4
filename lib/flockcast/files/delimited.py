"""CSV and its relatives."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pyarrow as pa

from flockcast.errors import InputError
from flockcast.files.encodings import detect_encoding
from flockcast.files.header import HEAD_ROWS, find_header, header_match, text_table
from flockcast.files.options import InputOptions
from flockcast.files.to_long import LongTable, to_long

_DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    head: tuple[tuple[str, ...], ...]
    """The rows up to and including the header."""
    quoted: bool

    @property
    def remarks(self) -> list[str]:
        found = [f"the text is {self.encoding}"] if self.encoding != "utf-8" else []
        titles = sum(any(row) for row in self.head[:-1])
        return found + [f"skipped {titles} rows above the header"] * (titles > 0)


def sniff(data: bytes, options: InputOptions) -> Dialect:
    """Settle the dialect from a file, or from its first part."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        raise InputError(
            "The input is not a text file. Give it its right ending, or save it as CSV."
        )
    encoding = options.encoding or detect_encoding(data)
    text = decode(data[:1_000_000], encoding, final=False)
    stated = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    heads: dict[str, list[list[str]]] = {}
    for delimiter in stated[1] if stated else _DELIMITERS:
        heads[delimiter] = []
        with suppress(csv.Error):  # A wrong delimiter can make one huge field.
            heads[delimiter].extend(islice(_rows(text, delimiter, strict=False), HEAD_ROWS))
    heads = {delimiter: head for delimiter, head in heads.items() if head} or {",": []}
    headers = {delimiter: find_header(head, options) for delimiter, head in heads.items()}

    def fit(delimiter: str) -> tuple[Any, ...]:
        header = heads[delimiter][headers[delimiter]]
        return header_match(header, options), len(header)

    delimiter = max(heads, key=fit)
    head = heads[delimiter][: headers[delimiter] + 1]
    return Dialect(
        encoding, delimiter, tuple(tuple(map(str.strip, row)) for row in head), '"' in text
    )


def decode(data: bytes, encoding: str, final: bool = True) -> str:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(data, final).removeprefix("\ufeff")
    except UnicodeError as error:
        at = getattr(error, "start", 0)
        raise InputError(
            f"The input is not {encoding} text: see {data[max(at - 15, 0) : at + 15]!r}. Name its "
            "encoding with --encoding, or save it as UTF-8."
        ) from None


def read_delimited(data: bytes, options: InputOptions) -> LongTable:
    cells, dialect = read_cells(data, options)
    return to_long(cells, options, dialect.delimiter).remarking(*dialect.remarks)


def read_cells(data: bytes, options: InputOptions) -> tuple[pa.Table, Dialect]:
    dialect = sniff(data, options)
    body = islice(numbered_rows(data, dialect), len(dialect.head), None)
    return text_table(dialect.head[-1], body), dialect


def numbered_rows(data: bytes, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the line that it begins on."""
    rows = _rows(decode(data, dialect.encoding).rstrip("\x1a"), dialect.delimiter, strict=True)
    line = 1
    try:
        for row in rows:
            yield line, row
            line = rows.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"The quotes of the input do not add up from line {line} on ({error}). Close the "
            "open quote, and double any quote inside a quoted value."
        ) from None


def _rows(text: str, delimiter: str, strict: bool) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
