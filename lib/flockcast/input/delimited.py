"""CSV and its relatives: the encoding of a text file, its dialect and its cells."""

import codecs
import csv
import heapq
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import filterfalse, islice
from typing import Any, NamedTuple

from flockcast.errors import InputError
from flockcast.input.columns import HEAD_ROWS, find_header, header_match, stacked_header
from flockcast.input.options import InputOptions

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]
# Signs that Western text never has inside a word, but that other code pages use for letters.
_FOREIGN = re.compile(rb"[\x80-\xff]{4}|[a-z][\xb3\xb9\xbf\xbe\x9f][a-z]|[\x81\x8d\x8f\x90\x9d]")
_ACCENTED = re.compile(rb"(?<![a-zA-Z\x80-\xff])[a-zA-Z ]*[\x80-\xff][ @-\xff]*")
_SAMPLED_LINES = 2000


class Accents(NamedTuple):
    """What the lines that are not ASCII say of a file's encoding. Those of its parts add up, however it is cut."""

    lines: int = 0
    not_utf8: int = 0
    sample: tuple[bytes, ...] = ()
    """Some distinct lines that are not UTF-8, chosen by their hash."""

    @classmethod
    def of(cls, data: bytes) -> "Accents":
        if data.isascii():
            return cls()
        lines = list(filterfalse(bytes.isascii, data.removeprefix(codecs.BOM_UTF8).split(b"\n")))
        odd = [] if _is_utf8(data + b"\n") else [one for one in lines if not _is_utf8(one + b"\n")]
        return cls(len(lines), len(odd), _sampled(odd))

    def joined(self, other: "Accents") -> "Accents":
        sample = _sampled([*self.sample, *other.sample])
        return Accents(self.lines + other.lines, self.not_utf8 + other.not_utf8, sample)

    @property
    def encoding(self) -> str:
        # UTF-8 with stray bytes is refused when it is decoded. A code page would garble all of it.
        if not self.not_utf8 or 2 * self.not_utf8 < self.lines:
            return "utf-8"
        return _code_page(b"\n".join(self.sample))


def _sampled(lines: list[bytes]) -> tuple[bytes, ...]:
    """A line counts by its words with accents, so that one rare name is not lost among many rows of another."""
    words = {b" ".join(_ACCENTED.findall(line)) for line in lines}
    return tuple(heapq.nsmallest(_SAMPLED_LINES, words, key=lambda one: (zlib.crc32(one), one)))


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes prove."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    head = head[:2000]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def detect_encoding(data: bytes) -> str:
    return marked_encoding(data) or Accents.of(data).encoding


def _is_utf8(data: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return False
    return True


def _code_page(lines: bytes) -> str:
    """Statistics often mistake Western text, so they are asked only when it is clearly not."""
    if not _FOREIGN.search(lines):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(lines, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


_DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    head: tuple[tuple[str, ...], ...]
    """The rows up to and including the header."""
    header: tuple[str, ...]

    @property
    def remarks(self) -> list[str]:
        found = [f"the text is {self.encoding}"] if self.encoding != "utf-8" else []
        titles = sum(any(row) for row in self.head[:-1])
        if self.header != self.head[-1]:
            return [*found, f"joined the rows of the header, as in {self.header[-1]!r}"]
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
    header, last = stacked_header(heads[delimiter], headers[delimiter], options)
    head = tuple(tuple(map(str.strip, row)) for row in heads[delimiter][: last + 1])
    return Dialect(encoding, delimiter, head, tuple(header))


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
