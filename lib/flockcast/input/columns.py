"""What a reader found out, beside the rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

import numpy as np
import pandas as pd
import pyarrow as pa

from flockcast.core.arrays import Array
from flockcast.errors import InputError, suggestion
from flockcast.input.formats.dates import date_evidence, infer_date_format, is_period
from flockcast.input.formats.time_parts import YEAR, place_in_year
from flockcast.input.options import InputOptions


@dataclass(frozen=True)
class Reading:
    remarks: tuple[str, ...] = ()
    """How the input was read, where that took a decision."""
    left_out: int = 0
    """Rows that hold no data, such as totals and units."""
    seasons: tuple[float, ...] = ()
    """Seasons that the file states, where its times do not imply them."""
    unread_columns: tuple[str, ...] = ()
    width: int = 1
    """How many long rows each row of the input became."""

    @classmethod
    def of_parts(cls, parts: Sequence["Reading"]) -> "Reading":
        return cls(
            tuple(dict.fromkeys(remark for part in parts for remark in part.remarks)),
            sum(part.left_out for part in parts),
            unread_columns=next((part.unread_columns for part in parts if part.unread_columns), ()),
            width=max((part.width for part in parts), default=1),
        )

    def remarking(self, *remarks: str | None) -> "Reading":
        return replace(self, remarks=tuple(dict.fromkeys(filter(None, [*remarks, *self.remarks]))))


_NUMBERED = re.compile(r"([^\W\d]+(?: [^\W\d]+)*[ _.-]?)(\d+)")


def plain_header(header: str) -> str:
    """Ignore letter case, stray spaces and the way accents are composed."""
    return " ".join(unicodedata.normalize("NFKC", header).replace("\ufeff", "").casefold().split())


@dataclass(frozen=True)
class Columns:
    named: dict[str, int]
    """The position of each column that the options name."""
    value_columns: list[int]
    """In a wide layout, the positions of the columns of values."""
    labels: pa.Array
    """The period or the series that each of those stands for."""
    remarks: list[str]
    unread: tuple[str, ...] = ()
    """In a long table, the headers that no option names."""
    year: str | None = None
    """The named column that holds each row's year, if the labels have none."""

    @property
    def used(self) -> list[int]:
        return sorted({*self.named.values(), *self.value_columns})

    @property
    def reading(self) -> Reading:
        return Reading(
            tuple(self.remarks), unread_columns=self.unread, width=len(self.value_columns) or 1
        )


def find_columns(headers: Sequence[str], options: InputOptions) -> Columns:
    named = {name: _position(headers, name, option) for name, option in options.required.items()}
    given = set(map(plain_header, headers))
    named |= {
        name: _position(headers, name, "")
        for name in options.optional
        if plain_header(name) in given
    }
    others = {at: header.strip() for at, header in enumerate(headers) if at not in named.values()}
    if options.layout == "long":
        return Columns(named, [], pa.array([]), [], tuple(filter(None, others.values())))
    if options.layout == "time-columns":
        return _period_columns(named, others, options)
    names = list(others.values())
    if not names:
        raise InputError("The input has no column beside the time. Check --layout.")
    for at, name in others.items():
        if not name or names.count(name) > 1:
            problem = f"repeats the header {name!r}" if name else "has no header"
            raise InputError(f"Column {at + 1} {problem}. Give every series a header of its own.")
    return Columns(named, list(others), pa.array(names), [])


def _position(headers: Sequence[str], name: str, option: str) -> int:
    found = [at for at, header in enumerate(headers) if header == name]
    found = found or [at for at, h in enumerate(headers) if plain_header(h) == plain_header(name)]
    if len(found) > 1:
        raise InputError(f"The input has {len(found)} columns named {name!r}. Rename all but one.")
    if not found:
        known = [header.strip() for header in headers if header.strip()]
        if option == "--holidays":
            raise InputError(
                f"There is no holiday calendar for {name!r}, and the input has no such column. Give --holidays an "
                "ISO code such as US, DE or GB-SCT, or a column of them."
            )
        wide = sum(map(is_period, known)) > 2
        raise InputError(
            f"The input has no column {name!r}. Name the right one with {option}. "
            f"{suggestion(name, known)} For a column per {'period' if wide else 'series'}, pass "
            f"--layout {'time' if wide else 'series'}-columns."
        )
    return found[0]


def _period_columns(
    named: dict[str, int], others: dict[int, str], options: InputOptions
) -> Columns:
    if by_year := _year_rows(named, others, options):
        return by_year
    periods = {at: header for at, header in others.items() if is_period(header)}
    remarks: list[str] = []
    if not periods:  # Headers such as d_1, d_2, ...
        numbered = {at: m for at, header in others.items() if (m := _NUMBERED.fullmatch(header))}
        prefix, remarks = _choose_block(Counter(match[1] for match in numbered.values()), options)
        periods = {at: match[2] for at, match in numbered.items() if match[1] == prefix}
    if not periods:
        raise InputError(
            "No header is a date, but --layout time-columns needs a column per period. Write the "
            "headers like 2024-01-31, or check --layout."
        )
    ignored = {at: header for at, header in others.items() if at not in periods}
    for at, header in ignored.items():
        beside = min(periods) - 1 <= at <= max(periods) + 1 and re.match(r"\d", header)
        if min(periods) < at < max(periods) or beside:
            raise InputError(
                f"The header {header!r} stands among the periods but is not a date. Correct it, "
                f"or remove column {at + 1}."
            )
    texts = pa.array(list(periods.values()))
    dates = infer_date_format("The header row", date_evidence(texts), options)
    labels = dates.parse(texts)
    for at in np.flatnonzero(pd.Series(labels.to_pylist()).duplicated())[:1]:
        raise InputError(
            f"Two columns stand for the period {texts[at].as_py()!r}, as if the table had several "
            "blocks of figures. Keep only the block to forecast."
        )
    remarks += _ignoring([*ignored.values()])
    return Columns(named, list(periods), labels, [*remarks, *filter(None, [dates.remark])])


def _ignoring(headers: list[str]) -> list[str]:
    more = f" and {len(headers) - 8} more" * (len(headers) > 8)
    return [f"ignored the columns {', '.join(map(repr, headers[:8]))}{more}"] * bool(headers)


def _year_rows(
    named: dict[str, int], others: dict[int, str], options: InputOptions
) -> Columns | None:
    """Read a row per year, with a column for each of its months, quarters or weeks."""
    places = {
        at: place for at, header in others.items() if (place := place_in_year(header)) is not None
    }
    years = [
        at
        for at, header in others.items()
        if plain_header(header) == plain_header(options.time_name)
    ]
    years = years or [at for at, header in others.items() if YEAR.fullmatch(header)]
    labels = [others[at] for at in places]
    if len(places) < 2 or (len(years) != 1 and labels[0].isdecimal()):
        return None
    if len(years) != 1:
        if any(map(is_period, others.values())) or all(map(_NUMBERED.fullmatch, labels)):
            return None
        raise InputError(
            f"Headers such as {labels[0]!r} have no year. If the table has a row per year, name that column with "
            "--time-col, and not as an id. Otherwise write the headers like 2024-01."
        )
    if any(later <= earlier for earlier, later in pairwise(places.values())):
        raise InputError(
            f"The columns {labels[0]!r} to {labels[-1]!r} do not run through one calendar year, so "
            f"{others[years[0]]!r} does not give their dates. Keep one block of them, January first."
        )
    year, ignored = (
        others[years[0]],
        [header for at, header in others.items() if at not in (*places, *years)],
    )
    remarks = [f"read a row per {year!r}", *_ignoring(ignored)]
    return Columns(named | {year: years[0]}, list(places), pa.array(labels), remarks, year=year)


def _choose_block(sizes: Counter[str], options: InputOptions) -> tuple[str | None, list[str]]:
    """Of the blocks of numbered headers, take the one that the target names, or the first large one."""
    large = [prefix for prefix, size in sizes.items() if 2 * size >= max(sizes.values())]
    names = {prefix: prefix.rstrip(" _.-") for prefix in sizes}
    asked = [one for one in sizes if plain_header(names[one]) == plain_header(options.target_col)]
    if asked or len(large) < 2:
        return next(iter(asked or large), None), []
    first, other = names[large[0]], names[large[1]]
    return large[0], [
        f"read the columns {first!r}; for the columns {other!r}, pass that as --target-col"
    ]


HEAD_ROWS = 100


def header_match(row: Sequence[str], options: InputOptions) -> tuple[int, bool]:
    """Rank a row as the header: by how many required columns it names, then by having others."""
    cells = {plain_header(cell) for cell in row} - {""}
    named = sum(plain_header(name) in cells for name in options.required)
    return named, named > 0 and len(cells) > 1


def find_header(head: Sequence[Sequence[str]], options: InputOptions) -> int:
    """Return the header's position. If no row names a column, it is the first full row."""
    widths = [sum(bool(cell.strip()) for cell in row) for row in head]
    if not any(widths):
        raise InputError("The input is empty. Check the file or the export that made it.")
    best = max(range(len(head)), key=lambda at: header_match(head[at], options))
    if header_match(head[best], options)[0]:
        return best
    usual = Counter(filter(None, widths)).most_common(1)[0][0]
    return next(at for at, width in enumerate(widths) if width >= usual)


def stacked_header(
    head: Sequence[Sequence[str]], at: int, options: InputOptions
) -> tuple[list[str], int]:
    """Return the header that row `at` is a part of, and the place of its last row.

    Several rows make one header where none of them tells the columns apart: years above months, or measures above
    the names of series.
    """
    width = max(map(len, head))
    rows = [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in head]
    required = set(map(plain_header, options.required))
    values = [place for place, cell in enumerate(rows[at]) if plain_header(cell) not in required]
    used = [place for place in values if any(row[place] for row in rows[at:])]

    def cells(row: int) -> list[str]:
        return [rows[row][place] for place in used]

    def is_heading(row: int) -> bool:
        given = list(filter(None, cells(row)))
        if options.layout == "time-columns":
            return bool(given) and all(
                re.fullmatch(r"\d{4}", one) or place_in_year(one) for one in given
            )
        has_figures = any(map(is_period, rows[row])) or any(
            re.fullmatch(r"[-+\d.,]+", one) for one in given
        )
        return not has_figures and (row > at or len(given) > 1)

    def is_distinct(names: list[str]) -> bool:
        return all(names) and len(set(names)) == len(names)

    block = [at]
    if options.layout == "series-columns" and not is_distinct(cells(at)):
        block = [*takewhile(is_heading, range(at - 1, -1, -1))][::-1] + block
        block += takewhile(is_heading, range(at + 1, len(rows) - 1))
    elif options.layout == "time-columns":
        pairs = ([first, first + 1] for first in (at - 1, at) if 0 <= first < len(rows) - 1)
        for upper, lower in pairs:
            has_years = re.fullmatch(r"\d{4}", next(filter(None, cells(upper)), ""))
            if (
                has_years
                and is_heading(upper)
                and any(place_in_year(one) for one in cells(lower) if not one.isdecimal())
            ):
                block = [upper, lower]
    if len(block) == 1:
        return rows[at][: len(head[at])], at
    header, outer = list(rows[at]), [""] * len(block)
    for place in values:
        # An outer label stands only above the first of its columns.
        outer = [
            rows[row][place] or (label if row != block[-1] else "")
            for row, label in zip(block, outer, strict=True)
        ]
        is_used = any(row[place] for row in rows[block[0] :])
        header[place] = " ".join(filter(None, outer)) * is_used
    return header, block[-1]


def text_table(header: Sequence[str], rows: Iterable[tuple[int, Sequence[str]]]) -> pa.Table:
    """Build a table of trimmed text from numbered rows. Empty cells are null."""
    header, kept = [cell.strip() for cell in header], []
    for number, row in rows:
        cells = [cell.strip() for cell in row]
        if any(cells[len(header) :]):
            raise InputError(
                f"Row {number} has more cells than the header's {len(header)}. Put quotes around "
                "values that hold the separator, or complete the header."
            )
        cells = (cells + [""] * len(header))[: len(header)]
        if any(cells) and cells != header:
            kept.append(cells)
    used = [at for at, name in enumerate(header) if name or any(row[at] for row in kept)]
    columns = [pa.array([row[at] or None for row in kept], pa.string()) for at in used]
    return pa.table(columns, names=[header[at] for at in used])


ORDER = "flockcast row order"
"""The column that carries it. It is always the last."""
PLACES = 2**40
UNORDERED = PLACES - 1
"""The place of every row whose source has no order, such as a file that Delta has rewritten."""


def numbered(rows: pa.Table, first: int) -> pa.Table:
    """Count on from `first`, unless that says that there is no order."""
    steps = np.arange(len(rows)) * (first % PLACES != UNORDERED)
    return rows.append_column(ORDER, pa.array(first + steps, pa.int64()))


def is_unordered(order: Array) -> Array:
    return order % PLACES == UNORDERED
