"""A planner's table of changes, and how each change is shared out over the forecasts."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.optimize import brentq

from flockcast.calendars.calendar import Calendar, period_length, periods_between
from flockcast.core.arrays import Array, Arrays
from flockcast.errors import InputError, suggestion
from flockcast.history.zeros import State
from flockcast.input.columns import plain_header
from flockcast.input.formats.dates import date_evidence, infer_date_format
from flockcast.input.options import InputOptions
from flockcast.input.small_tables import SmallTable

Kind = Literal["set", "add", "percent"]
KINDS: tuple[Kind, ...] = ("set", "add", "percent")
OWN_COLUMNS = ("from", "to", *KINDS, "reason")
_ISO = re.compile(r"-?\d+|\d{4}-\d\d(-\d\d([ T].*)?)?")
_EVER = 2**61

SHUT = {
    State.CLOSED: "its periods are closed",
    State.REPLACED: "its series were replaced, so change their successors",
    State.DISCONTINUED: "its series have ended",
}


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
    revival: float = 0.0
    shift: float = 0.0
    """Once the change is shared out, each forecast gains `scale` times its size, `revival` times that of the
    model's forecast, and `shift`."""

    @property
    def is_dated(self) -> bool:
        return self.last != _EVER

    def wanted(self, before: float) -> float:
        if self.kind == "percent":
            return before + abs(before) * self.amount / 100
        return self.amount + before * (self.kind == "add")


def matching_rows(changes: Sequence[Change], labels: Mapping[str, Array]) -> list[Array]:
    """Return for each change the rows whose [n] `labels` it names."""
    frame, nothing = pd.DataFrame(labels), np.empty(0, np.int64)
    by_columns: dict[tuple[str, ...], dict[Any, Array]] = {(): {(): np.arange(len(frame))}}
    for columns in {tuple(change.where) for change in changes} - {()}:
        groups = frame.groupby(list(columns)).indices.items()
        by_columns[columns] = {
            values if len(columns) > 1 else (values,): rows for values, rows in groups
        }
    return [
        by_columns[tuple(change.where)].get(tuple(change.where.values()), nothing)
        for change in changes
    ]


def read_changes(
    table: SmallTable, options: InputOptions, calendar: Calendar, ids: pa.Schema
) -> list[Change]:
    """`options` and `calendar` are those of the run, and `ids` the types of its id and level columns."""
    _check_headers(table, ids.names)
    amounts, labels = (
        _amounts(table, options),
        {one.name: table.ids(one.name, one.type, options.ways) for one in ids},
    )
    starts, ends = _periods(table, options, calendar)
    changes, reasons = [], [text and str(text) for text in table.texts("reason")]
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
        where = {name: str(value) for name in labels if (value := labels[name][at]) is not None}
        kind, amount = KINDS[given.argmax()], float(amounts[at, given.argmax()])
        changes.append(Change(place, where, first, last, kind, amount, reasons[at]))
    *above, final = changes
    is_sum = np.isclose(sum(one.amount for one in above if one.kind == final.kind), final.amount)
    if (
        len(above) > 1
        and is_sum
        and final.amount
        and not (final.where or final.is_dated or final.reason)
    ):
        raise InputError(
            f"{final.place} is the sum of the rows above, and would change every series. "
            "Remove it, or give it a reason if that is meant."
        )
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


def _amounts(table: SmallTable, options: InputOptions) -> Array:
    """Return [rows, kinds]. As a percent, 10 and 10% are the same."""
    has_sign = np.array(
        [[(text or "").endswith("%") for text in table.texts(kind)] for kind in KINDS]
    ).T
    for at, kind in np.argwhere(has_sign & (np.array(KINDS) != "percent"))[:1]:
        raise InputError(
            f"{table.places[at]} has a percentage under {KINDS[kind]}. Move it to the column percent."
        )
    return np.round(table.numbers(KINDS, options.ways.decimal) * np.where(has_sign, 100, 1), 12)


def _periods(
    table: SmallTable, options: InputOptions, calendar: Calendar
) -> list[list[str | None]]:
    """Return `from` and `to` as `--ignore` takes them. A spreadsheet may have written them its own way."""
    columns = [table.texts(name) for name in ("from", "to")]

    def is_plain(text: str) -> bool:
        return bool(_ISO.fullmatch(text)) and not (
            options.ways.has_dates and re.fullmatch(r"\d{5}|\d{8}", text)
        )

    odd = sorted({text for texts in columns for text in texts if text and not is_plain(text)})
    spelled = {}
    if odd and calendar.clock.kind != "integer":
        for text in (
            one
            for one in odd
            if len(re.findall(r"\d+|[^\W\d]+", one)) < 3 and not _ISO.fullmatch(one)
        ):
            place = table.places[next(texts.index(text) for texts in columns if text in texts)]
            raise InputError(
                f"{place}: {text!r} is not a date. Write it like 2024-03 or 2024-03-16."
            )
        dates = infer_date_format(
            "from and to", date_evidence(pa.array(odd)), InputOptions().written_as(options.ways)
        ).parse(pa.array(odd))
        spelled = dict(zip(odd, map(str, dates.to_pylist()), strict=True))
    is_daily = period_length(calendar) >= 1
    return [
        [text and spelled.get(text, text).removesuffix(" 00:00:00" * is_daily) for text in texts]
        for texts in columns
    ]


@dataclass(frozen=True)
class Cells(Arrays):
    """Forecasts of `n` series, or of sums of series that every change treats alike."""

    values: Array
    """[n, horizon]"""
    model: Array
    """[n, horizon] the sizes of the model's own forecasts."""
    open: Array
    """[n, horizon] how many series can sell: those that are not closed, replaced or discontinued."""
    states: Array
    """[n, states] how many series are in each `State` at some step."""
    origins: Array
    least: Array
    most: Array
    """[n] the limits of an open period."""

    def covered(self, change: Change) -> Array:
        periods = self.origins[:, None] + np.arange(self.values.shape[1])
        return (periods >= change.first) & (periods <= change.last)

    def total(self) -> "Cells":
        """Return the sum, as one row."""
        sums = {
            name: getattr(self, name).sum(axis=0, keepdims=True)
            for name in ("values", "model", "open", "states")
        }
        return replace(self.take(slice(1)), **sums)

    def changed(self, change: Change) -> Array:
        moved = self.values + change.scale * np.abs(self.values)
        moved += change.revival * self.model + change.shift * self.open
        # What rounding leaves of a forecast that was taken away must not set the proportions of a later change.
        moved[np.abs(moved) < 1e-9 * np.abs(self.values)] = 0
        is_moved = self.covered(change) & (self.open > 0) & (moved != self.values)
        return np.where(
            is_moved, np.clip(moved, self.least[:, None], self.most[:, None]), self.values
        )


def replayed(
    cells: Cells, changes: Sequence[Change], matches: Sequence[Array]
) -> Iterator[tuple[Array, Cells, Array]]:
    """Apply changes that are shared out, in place. Yield each one's rows, as they were, and their new values.

    `matches` has the rows of each change.
    """
    for change, rows in zip(changes, matches, strict=True):
        before = cells.take(rows)
        cells.values[rows] = after = before.changed(change)
        yield rows, before, after


def shared_out(
    cells: Cells, changes: Sequence[Change], matches: Sequence[Array], calendar: Calendar
) -> list[tuple[Change, float, float]]:
    """Return each change with its `scale` and `shift`, and the sum that it covers before and after."""
    found = []
    for change, rows in zip(changes, matches, strict=True):
        own = cells.take(rows)

        if not (covered := own.covered(change)).any():
            first, last = own.origins.min(), own.origins.max() + own.values.shape[1] - 1
            raise InputError(
                f"{change.place} matches nothing: its series are forecast from {calendar.show(first)} to "
                f"{calendar.show(last)}."
            )
        _refuse_past(change, own, calendar)
        solved = _solved(own, change)
        cells.values[rows] = after = own.changed(solved)
        found.append((solved, float(own.values[covered].sum()), float(after[covered].sum())))
    return found


def _refuse_past(change: Change, cells: Cells, calendar: Calendar) -> None:
    """A sum that is set for a whole month must not be pressed into the days that the run has of it."""
    first = max(cells.origins.min(), change.first)
    last = min(cells.origins.max() + cells.values.shape[1] - 1, change.last)
    if change.kind == "set" and change.is_dated and (first, last) != (change.first, change.last):
        raise InputError(
            f"{change.place} sets a sum over periods of which only those from {calendar.show(first)} "
            f"to {calendar.show(last)} are forecast. Name those, or use add or percent."
        )


def _solved(cells: Cells, change: Change) -> Change:
    """Forecasts that are all 0 have no proportions. Those of the model stand in, or else equal ones."""
    covered = cells.covered(change)
    before = cells.values[covered].sum()
    sizes = {"scale": np.abs(cells.values), "revival": cells.model, "shift": cells.open}
    rooms = ((name, size[covered].sum()) for name, size in sizes.items())
    way, room = next((pair for pair in rooms if pair[1]), ("shift", 0.0))
    wanted = change.wanted(before)

    def turned(setting: float) -> Change:
        return replace(change, **cast(dict[str, Any], {way: setting}))

    def miss(setting: float) -> float:
        return float(cells.changed(turned(setting))[covered].sum() - wanted)

    tolerance, setting = (
        1e-9 * (sizes["scale"][covered].sum() + abs(wanted)),
        (wanted - before) / (room or 1),
    )
    for _ in range(200):
        gap = miss(setting) * np.sign(wanted - before)
        if abs(gap) <= tolerance:
            return turned(float(setting))
        if gap > 0:
            setting = brentq(miss, 0, setting, xtol=1e-15)
            if abs(miss(setting)) <= 1e3 * tolerance:  # A floor makes a forecast of 0 leap.
                return turned(setting)
            break
        if miss(2 * setting) == miss(setting):
            break
        setting *= 2
    cause = " and ".join(text for state, text in SHUT.items() if cells.states[:, state].any())
    if room:
        reached = miss(setting) + wanted
        cause = f"the forecasts' floor or cap lets it go only from {before:.6g} to {reached:.6g}"
    raise InputError(
        f"{change.place} cannot be met: it asks for a sum of {wanted:.6g}, but {cause}."
    )
