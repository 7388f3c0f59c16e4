"""The TSF format of the Monash forecasting archive."""

import re
from dataclasses import replace
from datetime import datetime

import numpy as np
import pyarrow as pa

from flockcast.calendars.grids import EvenGrid, Grid, MonthGrid
from flockcast.calendars.numbering import DAY, HOUR, MINUTE, SECOND, WEEK, month_of, month_start
from flockcast.core.arrays import Array, ranges
from flockcast.errors import InputError, suggestion
from flockcast.input.delimited import decode, detect_encoding
from flockcast.input.options import InputOptions
from flockcast.input.to_long import LongTable, to_long

_GRIDS: dict[str, Grid] = {
    "yearly": MonthGrid(months=12),
    "quarterly": MonthGrid(months=3),
    "monthly": MonthGrid(months=1),
    "weekly": EvenGrid(step=WEEK),
    "daily": EvenGrid(step=DAY),
    "hourly": EvenGrid(step=HOUR),
    "half_hourly": EvenGrid(step=30 * MINUTE),
    "minutely": EvenGrid(step=MINUTE),
}
_UNITS = {"seconds": SECOND, "minutes": MINUTE, "hours": HOUR}


def read_tsf(data: bytes, options: InputOptions) -> LongTable:
    """The first text attribute is the id. Series without a start get integer steps."""
    lines = decode(data, options.encoding or detect_encoding(data)).splitlines()
    attributes: dict[str, str] = {}
    frequency, records = None, []
    for number, line in enumerate(map(str.strip, lines), 1):
        words = line.split()
        if line.startswith("@attribute") and len(words) == 3:
            attributes[words[1]] = words[2]
        elif line.startswith("@frequency") and len(words) == 2:
            frequency = words[1]
        elif line and line[0] not in "@#":
            records.append(line.split(":"))
            if not attributes or len(records[-1]) != len(attributes) + 1:
                raise InputError(
                    f"Line {number} does not have the {len(attributes)} attributes of the header "
                    "and a list of values, separated by colons. Correct the line or the header."
                )
    if not records:
        raise InputError("The input has no series after @data. Check the file.")
    fields = dict(zip(attributes, zip(*records, strict=True), strict=False))
    values = [record[-1].split(",") for record in records]
    lengths = np.array([len(one) for one in values])
    owners, steps = np.repeat(np.arange(len(values)), lengths), ranges(0 * lengths, lengths)
    columns = {name: pa.array(field).take(owners) for name, field in fields.items()}
    columns.setdefault(options.id_col[0], next(iter(columns.values())))
    columns[options.target_col] = pa.array([v if v != "?" else None for one in values for v in one])
    start = next((fields[name] for name, kind in attributes.items() if kind == "date"), None)
    grid = _grid(frequency)
    dated = start is not None and grid is not None
    columns[options.time_name] = (
        _times(start, grid, owners, steps) if start and grid else pa.array(steps + 1)
    )
    result = to_long(
        pa.table(columns), options.model_copy(update={"layout": "long", "decimal": "point"})
    )
    seasons = grid.seasons() if grid and not dated else ()
    return replace(result, reading=replace(result.reading, seasons=seasons))


def _grid(frequency: str | None) -> Grid | None:
    if match := re.fullmatch(r"([1-9]\d*)_(seconds|minutes|hours)", frequency or ""):
        return EvenGrid(step=int(match[1]) * _UNITS[match[2]])
    if frequency and frequency not in _GRIDS:
        raise InputError(
            f"The @frequency {frequency!r} is unknown. {suggestion(frequency, _GRIDS)}"
        )
    return _GRIDS[frequency] if frequency else None


def _times(starts: tuple[str, ...], grid: Grid, owners: Array, steps: Array) -> pa.Array:
    try:
        parsed = [datetime.strptime(start, "%Y-%m-%d %H-%M-%S") for start in starts]
    except ValueError as error:
        raise InputError(f"A start is not like 2024-01-31 00-00-00: {error}. Correct it.") from None
    first = np.array(parsed, "M8[us]").astype(np.int64)[owners]
    if isinstance(grid, MonthGrid):
        months = month_of(first) + steps * grid.months
        at_end = month_of(first + DAY) > month_of(first)
        within = np.where(at_end, 31 * DAY, first - month_start(month_of(first)))
        wall = np.minimum(month_start(months) + within, month_start(months + 1) - DAY)
    else:
        wall = first + steps * grid.step
    if isinstance(grid, MonthGrid) or grid.step >= DAY:
        return pa.array((wall // DAY).astype("M8[D]"))
    return pa.array(wall.astype("M8[us]"))
