"""The table of `--successors`: which series take over from which, and by what share."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flockcast.core.keys import key_of, show_key
from flockcast.errors import InputError
from flockcast.files.small_tables import SmallTable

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


def read_links(table: SmallTable, ids: Sequence[str]) -> list[Link]:
    lacking = [name for name in ids if table.has(name) != table.has(f"from_{name}")]
    if lacking or not any(map(table.has, ids)):
        name = (lacking or ids)[0]
        raise InputError(f"the table needs both columns {name!r} and 'from_{name}'.")
    successors, predecessors = (
        zip(*(table.texts(prefix + name) for name in ids), strict=True) for prefix in ("", "from_")
    )
    shares = table.numbers("share")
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
