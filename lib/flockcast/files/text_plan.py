"""How one text file is read. That is settled from its start, its end, and a survey of all its bytes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from flockcast.files.columns import find_columns
from flockcast.files.delimited import Dialect, decode, first_rows, sniff
from flockcast.files.encodings import Accents, marked_encoding
from flockcast.files.header import text_table
from flockcast.files.margins import MOST_ROWS, data_rows
from flockcast.files.options import InputOptions

HEAD_BYTES = 256_000
_TAIL_BYTES = 64_000
_EDGE_ROWS = MOST_ROWS + 2


class Survey(NamedTuple):
    """Of a file, or of a part of it."""

    accents: Accents = Accents()
    size: int = 0
    tail: bytes = b""

    @classmethod
    def of(cls, chunk: bytes) -> "Survey":
        last_lines = chunk.rstrip().rfind(b"\n", 0, -_TAIL_BYTES) + 1
        return cls(Accents.of(chunk), len(chunk), chunk[last_lines:])

    @classmethod
    def joined(cls, parts: Iterable["Survey"]) -> "Survey":
        """`parts` come in the file's order."""
        accents, size, tail = cls()
        for part in parts:
            tail = tail + part.tail if part.size == len(part.tail) else part.tail
            tail = tail[tail.rfind(b"\n", 0, -_TAIL_BYTES) + 1 :]
            accents, size = accents.joined(part.accents), size + part.size
        return cls(accents, size, tail)


@dataclass(frozen=True)
class TextPlan:
    dialect: Dialect
    margins: tuple[tuple[str, ...], ...]
    """The rows of units, totals and notes. They are left out wherever they stand, as the header is."""
    remarks: tuple[str, ...]

    @classmethod
    def of(cls, head: bytes, survey: Survey, options: InputOptions) -> "TextPlan":
        dialect = sniff(head, options, marked_encoding(head) or survey.accents.encoding)
        header, text = dialect.head[-1], decode(head, dialect.encoding, final=False)
        rows = _filled(first_rows(text, dialect.delimiter, len(text))[len(dialect.head) :], header)
        if len(head) >= HEAD_BYTES:
            rows = rows[:-1][:_EDGE_ROWS] + _last_rows(head, survey, dialect)
        rows = rows if len(rows) <= 2 * _EDGE_ROWS else rows[:_EDGE_ROWS] + rows[-_EDGE_ROWS:]
        table = text_table(header, enumerate(row[: len(header)] for row in rows))
        kept, remarks = data_rows(table, find_columns(table.column_names, options), options)
        margins = tuple(map(tuple, rows[: kept.start] + rows[kept.stop :]))
        return cls(dialect, margins, (*dialect.remarks, *remarks))

    @property
    def is_wide(self) -> bool:
        """In UTF-16 and UTF-32, a line's end cannot be found from the middle of a file."""
        return self.dialect.encoding.startswith(("utf-16", "utf-32"))


def _last_rows(head: bytes, survey: Survey, dialect: Dialect) -> list[list[str]]:
    """The tail may begin inside a character or a quoted value. At worst a margin is missed, and then refused."""
    encoding, tail = dialect.encoding, survey.tail
    if encoding.startswith(("utf-16", "utf-32")):
        is_little = encoding.endswith("le") or head.startswith(b"\xff\xfe")
        tail = tail[-(survey.size - len(tail)) % (int(encoding[4:6]) // 8) :]
        encoding = f"{encoding[:6]}-{'le' if is_little else 'be'}"
    text = tail.decode(encoding, "ignore").rstrip("\x1a\n").partition("\n")[2]
    if text.count('"') % 2:
        text = text.partition('"')[2].partition("\n")[2]
    return _filled(first_rows(text, dialect.delimiter, len(text)), dialect.head[-1])[-_EDGE_ROWS:]


def _filled(rows: list[list[str]], header: tuple[str, ...]) -> list[list[str]]:
    """Return the rows that `text_table` keeps, trimmed and at least as long as the header."""
    trimmed = ([cell.strip() for cell in row] + [""] * (len(header) - len(row)) for row in rows)
    return [
        row for row in trimmed if any(row[: len(header)]) and tuple(row[: len(header)]) != header
    ]
