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

from flockcast.errors import InputError
from flockcast.files.encodings import detect_encoding
from flockcast.files.header import HEAD_ROWS, find_header, header_match
from flockcast.files.options import InputOptions

_DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    head: tuple[tuple[str, ...], ...]
    """The rows up to and including the header."""

    @property
    def remarks(self) -> list[str]:
        found = [f"the text is {self.encoding}"] if self.encoding != "utf-8" else []
        titles = sum(any(row) for row in self.head[:-1])
        return found + [f"skipped {titles} rows above the header"] * (titles > 0)


def sniff(data: bytes, options: InputOptions, encoding: str | None = None) -> Dialect:
    """Settle the dialect from a file, or from its first part and the `encoding` of the whole."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        raise InputError(
            "The input is not a text file. Give it its right ending, or save it as CSV."
        )
    encoding = options.encoding or encoding or detect_encoding(data)
    text = decode(data[:1_000_000], encoding, final=False)
    stated = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    heads = {
        one: first_rows(text, one, HEAD_ROWS) for one in (stated[1] if stated else _DELIMITERS)
    }
    heads = {delimiter: head for delimiter, head in heads.items() if head} or {",": []}
    headers = {delimiter: find_header(head, options) for delimiter, head in heads.items()}

    def fit(delimiter: str) -> tuple[Any, ...]:
        header = heads[delimiter][headers[delimiter]]
        return header_match(header, options), len(header)

    delimiter = max(heads, key=fit)
    head = heads[delimiter][: headers[delimiter] + 1]
    return Dialect(encoding, delimiter, tuple(tuple(map(str.strip, row)) for row in head))


def decode(data: bytes, encoding: str, final: bool = True) -> str:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(data, final).removeprefix("\ufeff")
    except UnicodeError as error:
        raise undecodable(error, encoding) from None


def undecodable(error: UnicodeError, encoding: str) -> InputError:
    at, data = getattr(error, "start", 0), getattr(error, "object", b"")
    return InputError(
        f"The input is not {encoding} text: see {data[max(at - 15, 0) : at + 15]!r}. Name its "
        "encoding with --encoding, or save it as UTF-8."
    )


def numbered_rows(data: bytes, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the line that it begins on."""
    return text_rows(decode(data, dialect.encoding).rstrip("\x1a"), dialect.delimiter)


class OpenQuote(InputError):
    """The text ends inside a quoted value."""


def text_rows(text: str, delimiter: str, first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """The same for text that begins on the line `first`."""
    rows, line = _rows(text, delimiter, strict=True), first
    try:
        for row in rows:
            yield line, row
            line = first + rows.line_num
    except csv.Error as error:
        raise (OpenQuote if "end of data" in str(error) else InputError)(
            f"The quotes of the input do not add up from line {line} on. Close the open quote, and "
            "double any quote inside a quoted value."
        ) from None


def first_rows(text: str, delimiter: str, count: int) -> list[list[str]]:
    """Read leniently. A wrong delimiter can make one huge field."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend(islice(_rows(text, delimiter, strict=False), count))
    return rows


def _rows(text: str, delimiter: str, strict: bool) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
