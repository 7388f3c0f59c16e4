"""The table of `--changes`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.spans import period_length
from flockcast.calendars.stretches import periods_between
from flockcast.core.arrays import Array
from flockcast.errors import InputError, suggestion
from flockcast.files.columns import plain_header
from flockcast.files.formats.dates import date_evidence, infer_date_format
from flockcast.files.options import InputOptions
from flockcast.files.small_tables import SmallTable

Kind = Literal["set", "add", "percent"]
KINDS: tuple[Kind, ...] = ("set", "add", "percent")
OWN_COLUMNS = ("from", "to", *KINDS, "reason")
_ISO = re.compile(r"-?\d+|\d{4}-\d\d(-\d\d([ T].*)?)?")
_EVER = 2**61


@dataclass(frozen=True)
class Change:
    place: str
    where: dict[str, str]
    """The value that a series must have in each of some id or level columns."""
    first: int
    last: int
    kind: Kind
    amount: float
    reason: str | None
    scale: float = 0.0
    shift: float = 0.0
    """Once the change is shared out, each forecast gains `scale` times its size, and `shift`."""

    @property
    def is_dated(self) -> bool:
        return self.last != _EVER

    def wanted(self, before: float) -> float:
        if self.kind == "percent":
            return before + abs(before) * self.amount / 100
        return self.amount + before * (self.kind == "add")

    def matches(self, labels: Mapping[str, Array], count: int) -> Array:
        """Mark those of `count` series whose `labels` it names."""
        chosen = np.ones(count, bool)
        for name, value in self.where.items():
            chosen &= labels[name] == value
        return chosen


def read_changes(table: SmallTable, options: InputOptions, calendar: Calendar) -> list[Change]:
    """`options` and `calendar` are those of the run."""
    columns = list(dict.fromkeys([*options.id_col, *options.level_columns]))
    _check_headers(table, columns)
    amounts = np.column_stack([_amounts(table, kind, options) for kind in KINDS])
    starts, ends = _periods(table, options, calendar)
    changes = []
    for at, place in enumerate(table.places):
        if np.count_nonzero(given := ~np.isnan(amounts[at])) != 1 or np.isinf(amounts[at]).any():
            raise InputError(f"{place} needs a number in exactly one of set, add and percent.")
        first, last = -_EVER, _EVER
        if starts[at] and ends[at]:
            first, last = periods_between(f"{starts[at]}..{ends[at]}", calendar, f"{place}:")
        elif starts[at] or ends[at]:
            raise InputError(
                f"{place} has only one of from and to. Give both, or neither for all periods."
            )
        where = {name: value for name in columns if (value := table.texts(name)[at]) is not None}
        kind, amount = KINDS[given.argmax()], float(amounts[at, given.argmax()])
        changes.append(Change(place, where, first, last, kind, amount, table.texts("reason")[at]))
    return changes


def _check_headers(table: SmallTable, columns: list[str]) -> None:
    """A column that was passed over would make its rows apply to every series."""
    for name in (one for one in columns if plain_header(one) in OWN_COLUMNS):
        raise InputError(
            f"the run's column {name!r} has the name of one of this table's own. Rename it."
        )
    known = [*columns, *OWN_COLUMNS]
    for name in set(table.columns) - set(map(plain_header, known)):
        raise InputError(
            f"the column {name!r} is no id or --aggregate column of the run, so it cannot choose series. "
            f"Remove it. {suggestion(name, known)}"
        )
    if not len(table):
        raise InputError("the table has no rows.")


def _amounts(table: SmallTable, kind: Kind, options: InputOptions) -> Array:
    """As a percent, 10 and 10% are the same."""
    has_sign = np.array([(text or "").endswith("%") for text in table.texts(kind)], bool)
    for at in np.flatnonzero(has_sign & (kind != "percent"))[:1]:
        raise InputError(
            f"{table.places[at]} has a percentage under {kind}. Move it to the column percent."
        )
    return np.round(table.numbers(kind, options.decimal) * np.where(has_sign, 100, 1), 12)


def _periods(
    table: SmallTable, options: InputOptions, calendar: Calendar
) -> list[list[str | None]]:
    """Return `from` and `to` as `--ignore` takes them. A spreadsheet may have written them its own way."""
    columns = [table.texts(name) for name in ("from", "to")]
    odd = sorted({text for texts in columns for text in texts if text and not _ISO.fullmatch(text)})
    spelled = {}
    if odd and calendar.clock.kind != "integer":
        for text in (one for one in odd if len(re.findall(r"\d+|[^\W\d]+", one)) < 3):
            place = table.places[next(texts.index(text) for texts in columns if text in texts)]
            raise InputError(
                f"{place}: {text!r} is not a date. Write it like 2024-03 or 2024-03-16."
            )
        dates = infer_date_format("from and to", date_evidence(pa.array(odd)), options).parse(
            pa.array(odd)
        )
        spelled = dict(zip(odd, map(str, dates.to_pylist()), strict=True))
    is_daily = period_length(calendar) >= 1
    return [
        [text and spelled.get(text, text).removesuffix(" 00:00:00" * is_daily) for text in texts]
        for texts in columns
    ]
