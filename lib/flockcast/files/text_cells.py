"""From chunks of a text file's lines to tables of cells. Both engines run this, on files or on their parts."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from flockcast.errors import InputError
from flockcast.files.delimited import OpenQuote, text_rows, undecodable
from flockcast.files.formats.dates import is_period
from flockcast.files.text_plan import TextPlan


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
        width, unfinished = len(dialect.head[-1]), ""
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
            if len(cells) >= max(len(dialect.head[-1]) - 1, 2) and sum(map(_is_figure, cells)) >= 2:
                raise InputError(
                    f"A quote that opens on line {line} takes in the rows after it, such as {inner[:60]!r}. "
                    "Close it, and double any quote inside a quoted value."
                )

    def _kept(self, table: pa.Table) -> pa.Table:
        header = self.plan.dialect.head[-1]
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
        return [f"c{at}" for at in range(len(self.plan.dialect.head[-1]))]


def _without_marks(text: str) -> str:
    """Files that were joined keep their byte-order marks, and old ones end in a control character."""
    return text.removeprefix("\ufeff").replace("\n\ufeff", "\n").rstrip("\x1a")


def _is_figure(text: str) -> bool:
    return bool(re.fullmatch(r"-?[\d.,]+", text)) or is_period(text)
