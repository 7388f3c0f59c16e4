"""`--successors`: which series take over from which, and how their history moves."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from flockcast.core.arrays import Array, offsets_of
from flockcast.core.batch import Batch
from flockcast.core.keys import key_of, show_key
from flockcast.errors import InputError
from flockcast.input.options import Ways
from flockcast.input.small_tables import SmallTable

Pattern = tuple[str | None, ...]
"""A value for each id column. None matches any value, which the successor then shares."""
ROUNDING = 0.011
"""Shares that add up to within this of 1 count as the whole, as three of 0.33 do."""


class Link(NamedTuple):
    """A row of the table. It links every pair of series that match its patterns."""

    place: str
    """Where the row stands, for messages, such as "line 2"."""
    old: Pattern
    new: Pattern
    share: float


class Succession(NamedTuple):
    """A link between two series, by their keys."""

    old: str
    new: str
    share: float


def link_headers(ids: Sequence[str]) -> list[str]:
    return [*ids, *(f"from_{name}" for name in ids)]


def read_links(table: SmallTable, columns: pa.Schema, ways: Ways) -> list[Link]:
    ids = columns.names
    lacking = [name for name in ids if table.has(name) != table.has(f"from_{name}")]
    if lacking or not any(map(table.has, ids)):
        name = (lacking or ids)[0]
        raise InputError(f"the table needs both columns {name!r} and 'from_{name}'.")
    successors, predecessors = (
        zip(*(table.ids(prefix + one.name, one.type, ways) for one in columns), strict=True)
        for prefix in ("", "from_")
    )
    shares = table.numbers(["share"], None)[:, 0]
    shares = np.where(np.isnan(shares), 1, shares)
    links = list(map(Link, table.places, predecessors, successors, shares.tolist()))
    _check_links(links)
    return links


def _check_links(links: list[Link]) -> None:
    for place, old, new, share in links:
        if not any(new) or _given_columns(old) != _given_columns(new):
            raise InputError(f"{place} lacks an id. Fill both the column and its from_ column.")
        if not 0 < share <= 1:
            raise InputError(f"{place} has a share of {share:g}. Give one above 0, and up to 1.")


@dataclass(frozen=True)
class Links:
    links: list[Link]
    is_inherited: bool = False
    """The links come from a stored run. Newer data may lack their series, which is then no error."""

    def named(self, keys: Iterable[str]) -> list[str]:
        """Return the keys that some link names."""
        patterns = {pattern for link in self.links for pattern in (link.old, link.new)}
        masks = {_given_columns(pattern) for pattern in patterns}
        return [key for key in keys if any(_pattern_of(key, mask) in patterns for mask in masks)]

    def successions(self, keys: Iterable[str]) -> list[Succession]:
        """Pair the series, or refuse the links. In a chain, the earlier succession comes first."""
        places: dict[tuple[str, str], str] = {}
        successions, shares_given = [], defaultdict[str, float](float)
        for link, old, new in self._pairs(set(keys)):
            shares_given[old] += link.share
            if (old, new) in places:
                raise InputError(f"{link.place} repeats {places[old, new]}. Keep one of them.")
            if shares_given[old] > 1 + ROUNDING:
                raise InputError(
                    f"with {link.place}, the shares of {show_key(old)} add up to {shares_given[old]:g}. "
                    "Its successors can take no more than 1."
                )
            places[old, new] = link.place
            successions.append(Succession(old, new, link.share))
        ranks = _chain_ranks(places)
        return sorted(successions, key=lambda succession: ranks[succession.old])

    def _pairs(self, keys: set[str]) -> Iterator[tuple[Link, str, str]]:
        """Yield each link with the old and the new key of every pair of series that it matches."""
        masks = {_given_columns(link.old) for link in self.links}
        matching: dict[Pattern, list[str]] = defaultdict(list)
        for key in sorted(keys):
            for mask in masks:
                matching[_pattern_of(key, mask)].append(key)
        for link in self.links:
            candidates = [(old, _successor_key(old, link.new)) for old in matching[link.old]]
            pairs = [(link, old, new) for old, new in candidates if new in keys]
            if not (pairs or self.is_inherited):
                raise _unmatched(link, matching)
            yield from pairs


def _chain_ranks(places: dict[tuple[str, str], str]) -> dict[str, int]:
    """Rank each key below its successors, or refuse a cycle. `places` has the row of each (old, new)."""
    order = TopologicalSorter[str]()
    for old, new in places:
        order.add(new, old)
    try:
        return {key: rank for rank, key in enumerate(order.static_order())}
    except CycleError as error:
        cycle = error.args[1]
        rows = ", ".join(sorted({places[pair] for pair in pairwise(cycle)}))
        raise InputError(
            f"the links of {rows} make a cycle: {' to '.join(map(show_key, cycle))}. Remove one."
        ) from None


def _unmatched(link: Link, matching: dict[Pattern, list[str]]) -> InputError:
    for pattern in (link.old, link.new):
        if not matching[pattern]:
            return InputError(
                f"{link.place} names {show_key(key_of(filter(None, pattern)))}, which the input lacks. "
                "Correct the id. An item that has no rows yet can be named in --future."
            )
    return InputError(
        f"{link.place} links items that never share their other ids. Give those columns too."
    )


def _given_columns(pattern: Pattern) -> tuple[bool, ...]:
    return tuple(value is not None for value in pattern)


def _pattern_of(key: str, mask: tuple[bool, ...]) -> Pattern:
    """Return a series' ids in the columns that `mask` marks, and None in the others."""
    return tuple(value if kept else None for value, kept in zip(json.loads(key), mask, strict=True))


def _successor_key(key: str, pattern: Pattern) -> str:
    return key_of(new or old for old, new in zip(json.loads(key), pattern, strict=True))


_NEVER = 2**62  # The launch of a series that has not sold: later than any period.


@dataclass
class _History:
    """One series, on the periods of its whole batch. Times count from the batch's first period."""

    values: Array
    """[periods] NaN where unknown."""
    sources: Array
    """[periods] the place among the batch's N values whose covariates each period has, or -1."""
    start: int
    end: int
    launch: int
    """Its first sale. For a series that only the future table has, its first forecast."""
    inherited: float = 0.0
    """The largest volume that it has taken from one predecessor. That predecessor gives the covariates."""


def hand_over(batch: Batch, successions: Sequence[Succession], new_sell: bool) -> Batch:
    """Return the batch after the successions, which are in the order of their chains.

    A succession counts once its successor has sold. With `new_sell`, a successor without any history
    counts too, since it is about to sell.
    """
    rows = {key: row for row, key in enumerate(batch.keys)}
    links = [(rows[old], rows[new], share) for old, new, share in successions if old in rows]
    first = int(batch.starts.min())
    histories = [_history(batch, row, first, new_sell) for row in range(len(batch))]
    launches, replaced = _launches(histories, links), np.zeros((len(batch), 1), bool)
    actual = batch.actual.copy()
    for old, old_links in groupby(links, key=lambda link: link[0]):
        shares = {new: share for _, new, share in old_links if launches[new] < _NEVER}
        if shares and not np.isnan(histories[old].values).all():
            _move_history(histories, old, shares, launches)
            batch = _note_succession(batch, old, shares)
            replaced[old] = _is_replaced(shares)
            if replaced[old]:  # A backtest scores the demand where it is forecast.
                for new, share in shares.items():
                    part = _share_of(actual[old], share / sum(shares.values()))
                    actual[new] += np.nan_to_num(part)
                actual[old] *= 0
    return replace(_batch_of(batch, histories, first), replaced=replaced, actual=actual)


def _launches(histories: list[_History], links: list[tuple[int, int, float]]) -> list[int]:
    """Return each series' launch. One that never sold takes its successor's, to pass a history on."""
    launches = [history.launch for history in histories]
    for old, new, _ in reversed(links):
        if histories[old].launch == _NEVER:
            launches[old] = min(launches[old], launches[new])
    return launches


def _is_replaced(shares: dict[int, float]) -> bool:
    """Tell whether the successors' shares leave their predecessor nothing."""
    return sum(shares.values()) >= 1 - ROUNDING


def _move_history(
    histories: list[_History], old: int, shares: dict[int, float], launches: list[int]
) -> None:
    """Move the values of row `old` to the rows in `shares`, in place."""
    predecessor, replaced = histories[old], _is_replaced(shares)
    moved = np.zeros(len(predecessor.values))
    for new, share in shares.items():
        part = _share_of(predecessor.values, share / sum(shares.values()) if replaced else share)
        if not replaced:  # A predecessor that goes on selling keeps its sales since the launch.
            part[launches[new] :] = 0
        _inherit(histories[new], predecessor, part, launches[new])
        moved += np.nan_to_num(part)
    predecessor.values = np.zeros(len(moved)) if replaced else predecessor.values - moved


def _note_succession(batch: Batch, old: int, shares: dict[int, float]) -> Batch:
    notes = [
        f"successor: it takes over {share:.0%} of the history of {show_key(batch.keys[old])}"
        for share in shares.values()
    ]
    names = ", ".join(show_key(batch.keys[new]) for new in shares)
    if _is_replaced(shares):
        notes.append(f"replaced: by {names}, so its forecast is 0")
    else:
        notes.append(f"partly replaced: by {names}")
    return batch.noted(np.array([*shares, old]), notes)


def _history(batch: Batch, row: int, first: int, new_sell: bool) -> _History:
    start, end = int(batch.starts[row] - first), int(batch.ends[row] - first)
    length = batch.ends.max() - first
    values, sources = np.full(length, np.nan), np.full(length, -1)
    values[start:end] = np.where(batch.observed[batch.span(row)], batch.series(row), np.nan)
    sources[start:end] = np.arange(*batch.offsets[row : row + 2])
    launch = np.flatnonzero(values > 0).min(initial=end if new_sell and start == end else _NEVER)
    return _History(values, sources, start, end, int(launch))


def _share_of(values: Array, share: float) -> Array:
    """Return a share of [periods] values. Counts stay whole, by rounding their running sum."""
    if (np.nan_to_num(values) % 1).any():
        return values * share
    counts = np.diff((np.nancumsum(values) * share).round(), prepend=0)
    return np.where(np.isnan(values), np.nan, counts)


def _inherit(new: _History, old: _History, part: Array, launch: int) -> None:
    """Add [periods] `part` of the old series' values to the new one, with covariates before its launch."""
    periods, known = np.arange(len(part)), np.flatnonzero(np.isfinite(old.values))
    before_launch = periods < min(launch, new.end)
    old_life = (periods >= known[0]) & (periods <= known[-1])
    # Before its launch a series sold nothing itself, whether or not it has rows there.
    sales = np.where(before_launch & old_life, np.nan_to_num(new.values), new.values)
    new.values = np.where(old_life, sales + part, sales)
    volume = np.nansum(np.abs(part))
    is_largest = volume > new.inherited
    taken = before_launch & (old.sources >= 0) & ((is_largest & old_life) | (new.sources < 0))
    new.sources = np.where(taken, old.sources, new.sources)
    new.start, new.inherited = min(new.start, old.start), max(new.inherited, volume)


def _batch_of(batch: Batch, histories: list[_History], first: int) -> Batch:
    values = np.concatenate([history.values[history.start : history.end] for history in histories])
    sources = np.concatenate(
        [history.sources[history.start : history.end] for history in histories]
    )
    # Between an item's end and its successor's start, the covariates stay as they were.
    sources = sources[np.maximum.accumulate(np.arange(len(sources)) * (sources >= 0))]
    covariates = {
        name: column[sources]
        for name in ("known", "past", "siblings", "stock")
        if len(column := getattr(batch, name))
    }
    return replace(
        batch,
        starts=first + np.array([history.start for history in histories]),
        offsets=offsets_of(np.array([history.end - history.start for history in histories])),
        values=values,
        observed=np.isfinite(values),
        **covariates,
    )
