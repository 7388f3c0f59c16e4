"""Move the history of replaced series to their successors. Each sale stays in one series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from flockcast.core.arrays import Array, offsets_of
from flockcast.core.batch import Batch
from flockcast.core.keys import show_key
from flockcast.preparation.links import ROUNDING, Succession

_NEVER = 2**62


@dataclass
class _History:
    """One series, on the periods of its whole batch."""

    values: Array
    """NaN where unknown."""
    sources: Array
    """The place in the batch whose covariates each period has, or -1."""
    start: int
    end: int
    launch: int
    """Its first sale. For a series that only the future table has, its first forecast."""
    inherited: float = 0.0
    """The largest volume that it has taken from one series, whose covariates it then has."""


def hand_over(batch: Batch, successions: Sequence[Succession], new_sell: bool) -> Batch:
    """A link counts once its successor sells. With `new_sell`, series without a history are about to."""
    rows = {key: row for row, key in enumerate(batch.keys)}
    links = [(rows[old], rows[new], share) for old, new, share in successions if old in rows]
    first = int(batch.starts.min())
    histories = [_history(batch, row, first, new_sell) for row in range(len(batch))]
    launches = [one.launch for one in histories]
    for old, new, _ in reversed(links):  # An item that never sold passes its history straight on.
        if histories[old].launch == _NEVER:
            launches[old] = min(launches[old], launches[new])
    for old, own in groupby(links, key=lambda link: link[0]):
        shares = {new: share for _, new, share in own if launches[new] < _NEVER}
        if not shares or np.isnan(histories[old].values).all():
            continue
        whole = sum(shares.values()) >= 1 - ROUNDING
        moved = np.zeros(len(histories[old].values))
        for new, share in shares.items():
            part = _part(histories[old].values, share / sum(shares.values()) if whole else share)
            # What goes on selling beside its successor keeps those sales.
            part[len(part) if whole else launches[new] :] = 0
            _inherit(histories[new], histories[old], part, launches[new])
            moved += np.nan_to_num(part)
            note = f"successor: it takes over {share:.0%} of the history of {show_key(batch.keys[old])}"
            batch = batch.noted(np.array([new]), [note])
        histories[old].values = np.zeros(len(moved)) if whole else histories[old].values - moved
        names = ", ".join(show_key(batch.keys[new]) for new in shares)
        note = (
            f"replaced: by {names}, so its forecast is 0"
            if whole
            else f"partly replaced: by {names}"
        )
        batch = batch.noted(np.array([old]), [note])
    return _batch_of(batch, histories, first)


def _history(batch: Batch, row: int, first: int, new_sell: bool) -> _History:
    start, end = int(batch.starts[row] - first), int(batch.ends[row] - first)
    values, sources = (
        np.full(batch.ends.max() - first, np.nan),
        np.full(batch.ends.max() - first, -1),
    )
    values[start:end] = np.where(batch.observed[batch.span(row)], batch.series(row), np.nan)
    sources[start:end] = np.arange(*batch.offsets[row : row + 2])
    launch = np.flatnonzero(values > 0).min(initial=end if new_sell and start == end else _NEVER)
    return _History(values, sources, start, end, int(launch))


def _part(values: Array, share: float) -> Array:
    """Counts stay whole."""
    if (np.nan_to_num(values) % 1).any():
        return values * share
    counts = np.diff((np.nancumsum(values) * share).round(), prepend=0)
    return np.where(np.isnan(values), np.nan, counts)


def _inherit(new: _History, old: _History, part: Array, launch: int) -> None:
    periods, known = np.arange(len(part)), np.flatnonzero(np.isfinite(old.values))
    before = periods < min(launch, new.end)
    lives = (periods >= known[0]) & (periods <= known[-1])
    # Before its launch a series sold nothing itself, whether or not it has rows there.
    own = np.where(before & lives, np.nan_to_num(new.values), new.values)
    new.values = np.where(lives, own + part, own)
    is_main = (volume := np.nansum(np.abs(part))) > new.inherited
    taken = before & (old.sources >= 0) & ((is_main & lives) | (new.sources < 0))
    new.sources = np.where(taken, old.sources, new.sources)
    new.start, new.inherited = min(new.start, old.start), max(new.inherited, volume)


def _batch_of(batch: Batch, histories: list[_History], first: int) -> Batch:
    values = np.concatenate([one.values[one.start : one.end] for one in histories])
    sources = np.concatenate([one.sources[one.start : one.end] for one in histories])
    # Between an item's end and its successor's start, the covariates stay as they were.
    sources = sources[np.maximum.accumulate(np.arange(len(sources)) * (sources >= 0))]
    beside = {
        name: column[sources]
        for name in ("known", "past", "siblings", "stock")
        if len(column := getattr(batch, name))
    }
    return replace(
        batch,
        starts=first + np.array([one.start for one in histories]),
        offsets=offsets_of(np.array([one.end - one.start for one in histories])),
        values=values,
        observed=np.isfinite(values),
        **beside,
    )
