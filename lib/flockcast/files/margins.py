"""Rows above and below a sheet's data that hold none: units, totals and footnotes."""

import re

import pyarrow as pa

from flockcast.files.columns import Columns
from flockcast.files.formats.dates import is_period
from flockcast.files.formats.evidence import quoted
from flockcast.files.formats.numbers import mostly_numbers, number_evidence, without_placeholders
from flockcast.files.options import InputOptions

_TOTAL = re.compile(
    r"(?i)\W*((grand|overall|sub)\W?)?(totals?|totale|totaal|totalt|totaux|sum|summe|suma|somme|"
    r"gesamt|gesamtsumme|gesamtergebnis|insgesamt|ergebnis|razem|итого|всего|合計|合计|总计)"
    r"( (général|general|geral|result))?\W*"
)
MOST_ROWS = 10


def data_rows(table: pa.Table, found: Columns, options: InputOptions) -> tuple[slice, list[str]]:
    """Return the rows between such rows, and a remark for each of those."""
    time = found.named.get(options.time_col)
    values = found.value_columns or [
        at for name, at in found.named.items() if name == options.target_col
    ]
    ids = [found.named[name] for name in options.id_col if name in found.named]

    def kind_of(row: int, top: bool) -> str | None:
        cells = [one[row].as_py() for one in table.columns]
        texts = ["" if one is None or one != one else str(one).strip() for one in cells]
        if time is not None and texts[time] and is_period(texts[time]):
            return None
        given = [texts[at] for at in values if texts[at]]
        numbers = bool(given) and mostly_numbers(
            without_placeholders(number_evidence(pa.array(given)))
        )
        named = any(texts[at] for at in ids)
        words = [texts[at] for at in (ids if time is None else range(len(texts)))]
        if any(_TOTAL.fullmatch(one) for one in words):
            return "totals"
        if top:
            return "units" if given and not numbers and not any(map(_is_amount, given)) else None
        if time is not None and not given:
            return "notes" if sum(map(bool, texts)) == 1 else None
        return "totals" if numbers and not named and (time is None or not texts[time]) else None

    first, end, remarks = 0, len(table), []
    for top in (True, False):
        for _ in range(MOST_ROWS):
            row = first if top else end - 1
            if end - first < 2 or not values or not (kind := kind_of(row, top)):
                break
            shown = ", ".join(str(one[row]) for one in table.columns if one[row].is_valid)
            remarks.append(
                f"left out a row of {kind} {'above' if top else 'below'} the data: {quoted(shown)}"
            )
            first, end = first + top, end - (not top)
    return slice(first, end), remarks


def _is_amount(text: str) -> bool:
    """`1000` in `in 1000 EUR` is a unit's, but that in `12 units` a value's."""
    return bool(re.match(r"(?!1[.,]?000|0{3})\d", text))
