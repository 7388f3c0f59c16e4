"""A text file, or a part of one, as long rows. Both engines run this."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from flockcast.errors import InputError
from flockcast.input.columns import ORDER, Reading, find_columns, numbered, text_table
from flockcast.input.delimited import (
    Accents,
    Dialect,
    OpenQuote,
    decode,
    first_rows,
    marked_encoding,
    sniff,
    text_rows,
    undecodable,
)
from flockcast.input.formats.dates import is_period
from flockcast.input.margins import MOST_ROWS, data_rows, has_blank_labels
from flockcast.input.options import InputOptions
from flockcast.input.to_long import LongTable, parse_text, reshape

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
        header, text = dialect.header, decode(head, dialect.encoding, final=False)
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
    return _filled(first_rows(text, dialect.delimiter, len(text)), dialect.header)[-_EDGE_ROWS:]


def _filled(rows: list[list[str]], header: tuple[str, ...]) -> list[list[str]]:
    """Return the rows that `text_table` keeps, trimmed and at least as long as the header."""
    trimmed = ([cell.strip() for cell in row] + [""] * (len(header) - len(row)) for row in rows)
    return [
        row for row in trimmed if any(row[: len(header)]) and tuple(row[: len(header)]) != header
    ]


@dataclass
class Cells:
    plan: TextPlan
    is_whole: bool
    """The chunks are a whole file. A part of one can hold only rows of a single line."""
    skipped: int = 0
    """Counts the rows that equal the header, a title or a margin."""

    def read(self, chunks: Iterable[bytes]) -> Iterator[pa.Table]:
        """Yield trimmed text, with null for an empty cell."""
        line, unfinished, refusal = 1, "", None
        for decoded in self._lines(chunks):
            text = unfinished + decoded
            table, unfinished, refusal = self._plain_rows(text), "", None
            if table is None:
                table, unfinished, refusal = self._any_rows(text, line)
            line += text.count("\n") - unfinished.count("\n")
            yield self._kept(table)
        if refusal:
            raise refusal

    def _lines(self, chunks: Iterable[bytes]) -> Iterator[str]:
        encoding, rest = self.plan.dialect.encoding, ""
        decoder = codecs.getincrementaldecoder(encoding)()
        for chunk in chunks:
            try:
                text, newline, rest = (rest + decoder.decode(chunk)).rpartition("\n")
            except UnicodeError as error:
                raise undecodable(error, encoding) from None
            yield _without_marks(text) + newline
        if rest:
            yield _without_marks(rest)

    def _plain_rows(self, text: str) -> pa.Table | None:
        """Arrow reads well-formed lines ten times as fast as Python's csv, and alike."""
        delimiter, data = self.plan.dialect.delimiter, text.encode()
        if '"' in text:
            gap = re.escape(delimiter) if delimiter != "\t" else delimiter
            cell = rf'(?:"(?:[^"\r\n]|"")*"|[^"\r\n{gap}]*)'
            lines = rf"^(?:{cell}(?:{gap}{cell})*\r?\n)*$"
            if not pc.match_substring_regex(pa.scalar(data), lines).as_py():
                return None
        with suppress(ValueError):
            return csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=self._names
                ),
                csv.ParseOptions(delimiter=delimiter),
                csv.ConvertOptions(column_types=dict.fromkeys(self._names, pa.string())),
            )
        return None

    def _any_rows(self, text: str, first: int) -> tuple[pa.Table, str, OpenQuote | None]:
        """Also return the last row's text if a quote is still open there, and the error should it stay so."""
        dialect, rows, refusal = self.plan.dialect, [], None
        width, unfinished = len(dialect.header), ""
        titles, read = set(dialect.head), 0
        try:
            for line, row in text_rows(text, dialect.delimiter, first):
                breaks = sum(cell.count("\n") for cell in row) if '"' in text else 0
                read = line - first + breaks + 1
                if breaks:
                    self._check_lines(line, row)
                if len(row) > width and tuple(map(str.strip, row)) in titles:
                    self.skipped += any(map(str.strip, row))
                elif len(row) > width and any(map(str.strip, row[width:])):
                    raise InputError(
                        f"Row {line} has more cells than the header's {width}. Put quotes around "
                        "values that hold the separator, or complete the header."
                    )
                else:
                    rows.append((row + [""] * width)[:width])
        except OpenQuote as error:
            unfinished, refusal = "".join(io.StringIO(text, newline="").readlines()[read:]), error
        columns = zip(*rows, strict=True) if rows else [()] * width
        return (
            pa.table([pa.array(one, pa.string()) for one in columns], self._names),
            unfinished,
            refusal,
        )

    def _check_lines(self, line: int, row: list[str]) -> None:
        """Two stray quotes make one value of all the rows between them."""
        dialect = self.plan.dialect
        if not self.is_whole:
            raise InputError("A value spans lines, so the file must be read from its start.")
        for inner in (one for cell in row for one in cell.splitlines()[1:]):
            cells = [one.strip() for one in inner.split(dialect.delimiter)]
            if len(cells) >= max(len(dialect.header) - 1, 2) and sum(map(_is_figure, cells)) >= 2:
                raise InputError(
                    f"A quote that opens on line {line} takes in the rows after it, such as {inner[:60]!r}. "
                    "Close it, and double any quote inside a quoted value."
                )

    def _kept(self, table: pa.Table) -> pa.Table:
        header = self.plan.dialect.header
        columns = [pc.utf8_trim_whitespace(one.combine_chunks()) for one in table.columns]
        blanks = [pc.equal(one, "") for one in columns]
        kept = ~reduce(pc.and_, blanks).to_numpy(zero_copy_only=False)
        for row in {*self.plan.dialect.head, *self.plan.margins}:
            same = np.flatnonzero(kept) if not any(row[len(header) :]) else np.empty(0, int)
            for column, cell in zip(columns, (*row, *[""] * len(header)), strict=False):
                if not len(same):
                    break
                same = same[pc.equal(column.take(same), cell).to_numpy(zero_copy_only=False)]
            kept[same], self.skipped = False, self.skipped + len(same)
        columns = [pc.if_else(blank, None, one) for blank, one in zip(blanks, columns, strict=True)]
        return pa.table(columns, list(header)).filter(kept)

    @property
    def _names(self) -> list[str]:
        return [f"c{at}" for at in range(len(self.plan.dialect.header))]


def _without_marks(text: str) -> str:
    """Files that were joined keep their byte-order marks, and old ones end in a control character."""
    return text.removeprefix("\ufeff").replace("\n\ufeff", "\n").rstrip("\x1a")


def _is_figure(text: str) -> bool:
    return bool(re.fullmatch(r"-?[\d.,]+", text)) or is_period(text)


@dataclass
class TextReader:
    plan: TextPlan
    options: InputOptions
    is_whole: bool = True
    at_once: bool = False
    """The whole file is held in memory, so that it can be read as a pivot table."""
    first_row: int | None = None
    """Where the rows' order is wanted, the number of the first."""
    readings: set[Reading] = field(default_factory=set)
    skipped: int = 0
    has_blank_labels: bool = False

    def read(self, chunks: Iterable[bytes]) -> Iterator[pa.Table]:
        """The last three fields are complete once all is read."""
        cells, order = Cells(self.plan, self.is_whole), self.first_row
        tables: Iterable[pa.Table] = cells.read(chunks)
        for table in [pa.concat_tables(tables)] if self.at_once else tables:
            table = _without_empty_columns(table)
            found = find_columns(table.column_names, self.options)
            self.has_blank_labels |= has_blank_labels(table, found, self.options)
            if order is not None:
                table, order = numbered(table, order), order + len(table)
            long = reshape(table, self.options, self.at_once)
            self.readings.add(long.reading)
            yield long.table
        self.skipped = cells.skipped

    @property
    def schema(self) -> pa.Schema:
        empty = pa.schema((name, pa.string()) for name in self.plan.dialect.header if name)
        empty = empty if self.first_row is None else empty.append(pa.field(ORDER, pa.int64()))
        return reshape(empty.empty_table(), self.options).table.schema


def reading_of(plan: TextPlan, parts: Iterable[Reading], skipped: int) -> Reading:
    """Account for every row of a file that is no data."""
    left_out = skipped - sum(map(any, plan.dialect.head))
    repeats = left_out - len(plan.margins)
    remarks = [f"left out {repeats:,} rows that repeat the header, a title or a total"] * (
        repeats > 0
    )
    own = Reading((*plan.remarks, *remarks), left_out)
    return Reading.of_parts([own, *sorted(parts, key=repr)])


def read_delimited(data: bytes, options: InputOptions) -> LongTable:
    plan = TextPlan.of(data[:HEAD_BYTES], Survey.of(data), options)
    reader = TextReader(plan, options, at_once=True)
    (table,) = reader.read([data])
    reading = reading_of(plan, reader.readings, reader.skipped)
    return parse_text(LongTable(table, reading), options, plan.dialect.delimiter)


def _without_empty_columns(table: pa.Table) -> pa.Table:
    """Spreadsheets leave columns that have neither a header nor a value."""
    used = [
        at
        for at, name in enumerate(table.column_names)
        if name or table[at].null_count < len(table)
    ]
    return table.select(used)
