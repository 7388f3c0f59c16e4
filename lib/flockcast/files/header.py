"""From rows of cells, as in a text file or a sheet, to a table: titles and empty rows are skipped."""

from collections import Counter
from collections.abc import Iterable, Sequence

import pyarrow as pa

from flockcast.errors import InputError
from flockcast.files.columns import plain_header
from flockcast.files.options import InputOptions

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
