"""The table of `--successors`: which series take over from which, and by what share."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flockcast.core.keys import key_of, show_key
from flockcast.errors import InputError
from flockcast.files.small_tables import SmallTable

Pattern = tuple[str | None, ...]
"""A value for each id column. None stands for any, and stays the same."""
ROUNDING = 0.011
"""Three shares of 0.33 are the whole."""


class Link(NamedTuple):
    place: str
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
    news, olds = (
        zip(*(table.texts(prefix + name) for name in ids), strict=True) for prefix in ("", "from_")
    )
    shares = table.numbers("share")
    links = list(
        map(Link, table.places, olds, news, np.where(np.isnan(shares), 1, shares).tolist())
    )
    for place, old, new, share in links:
        if not any(new) or [one is None for one in old] != [one is None for one in new]:
            raise InputError(f"{place} lacks an id. Fill both the column and its from_ column.")
        if not 0 < share <= 1:
            raise InputError(f"{place} has a share of {share:g}. Give one above 0, and up to 1.")
    return links


@dataclass(frozen=True)
class Links:
    links: list[Link]
    is_inherited: bool = False
    """They come from a stored run, and newer data may have lost their series."""

    def named(self, keys: Iterable[str]) -> list[str]:
        """Return the keys that some link names."""
        patterns = {one for link in self.links for one in (link.old, link.new)}
        shapes = {_shape(one) for one in patterns}
        return [
            key for key in keys if any(_masked(json.loads(key), one) in patterns for one in shapes)
        ]

    def successions(self, keys: Iterable[str]) -> list[Succession]:
        """Pair the series, or refuse the links. A series' own predecessors come before its successors."""
        keys, shapes = set(keys), {_shape(link.old) for link in self.links}
        matching: dict[Pattern, list[str]] = defaultdict(list)
        for key in sorted(keys):
            for shape in shapes:
                matching[_masked(json.loads(key), shape)].append(key)
        places: dict[tuple[str, str], str] = {}
        found, given = [], defaultdict[str, float](float)
        for link in self.links:
            pairs = [(old, _renamed(old, link.new)) for old in matching[link.old]]
            pairs = [(old, new) for old, new in pairs if new in keys]
            if not (pairs or self.is_inherited):
                raise _unmatched(link, matching)
            for old, new in pairs:
                given[old] += link.share
                if (old, new) in places:
                    raise InputError(f"{link.place} repeats {places[old, new]}. Keep one of them.")
                if given[old] > 1 + ROUNDING:
                    raise InputError(
                        f"with {link.place}, the shares of {show_key(old)} add up to {given[old]:g}. "
                        "Its successors can take no more than 1."
                    )
                places[old, new] = link.place
                found.append(Succession(old, new, link.share))
        ranks = _ranks(places)
        return sorted(found, key=lambda one: ranks[one.old])


def _ranks(places: dict[tuple[str, str], str]) -> dict[str, int]:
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


def _shape(pattern: Pattern) -> tuple[bool, ...]:
    return tuple(one is not None for one in pattern)


def _masked(ids: list[str | None], shape: tuple[bool, ...]) -> Pattern:
    return tuple(one if kept else None for one, kept in zip(ids, shape, strict=True))


def _renamed(key: str, pattern: Pattern) -> str:
    return key_of(new or old for old, new in zip(json.loads(key), pattern, strict=True))
