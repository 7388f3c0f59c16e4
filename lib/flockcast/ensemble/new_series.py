"""Series without a history: forecast one from those most like it, and allow in totals for those to come."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from flockcast.calendars.calendar import year_back
from flockcast.core.arrays import Array, Arrays, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.ensemble.forecast import Outputs
from flockcast.ensemble.totals.nodes import first_levels
from flockcast.history.cleaning import cleaned
from flockcast.history.effects.decomposition import Decomposition, in_parts
from flockcast.history.effects.design import Adjust
from flockcast.history.effects.terms import Terms
from flockcast.history.explanation import closure_component, component_names
from flockcast.task import Task

_FEWEST_EXACT_PEERS = 2  # One exact match shows no spread between series.
_NEAREST_PEERS = 5  # With too few exact matches, this many of the nearest series are used.
_LARGEST_EFFECT = 3  # In logs. It keeps a wild coefficient from blowing up a forecast.
_SPREAD = 0.5  # In logs: however alike its peers are, a new series' level is this uncertain.


@dataclass(frozen=True)
class Peers(Arrays):
    """A sample of the series that have a history, forecast without their events."""

    hashes: Array
    static: Array
    groups: Array
    ends: Array
    paths: Array
    """[m, 1 + names, horizon]"""
    whole: Array

    @classmethod
    def latest(cls, parts: Sequence["Peers"]) -> "Peers | None":
        """Return the peers in the order of their hashes. Those that have ended say nothing of what is to come."""
        if not sum(map(len, parts)):
            return None
        peers = cls.join(parts)
        rows = np.flatnonzero(peers.ends == peers.ends.max())
        return peers.take(rows[np.argsort(peers.hashes[rows])])

    def forecast(
        self, batch: Batch, task: Task, outputs: Outputs
    ) -> tuple[Array, Array, list[str]]:
        """Return [n, 1 + names, horizon] paths, [n] whether each series is whole, and notes."""
        paths = np.empty((len(batch), *self.paths.shape[1:]))
        whole, notes = np.empty(len(batch), bool), []
        by_attributes: dict[tuple[bytes, str], tuple[Array, bool, str]] = {}
        for row, (static, group) in enumerate(zip(batch.static, batch.groups, strict=True)):
            if (key := (static.tobytes(), group)) not in by_attributes:
                similar = self._most_similar(static, group, task)
                by_attributes[key] = (
                    _pooled(self.paths[similar], outputs.shares, task),
                    bool(self.whole[similar].all()),
                    _note(static, group, int(similar.sum()), task),
                )
            paths[row], whole[row], note = by_attributes[key]
            notes.append(note)
        return paths, whole, notes

    def _most_similar(self, static: Array, group: str, task: Task) -> Array:
        """Return [m] true for the peers nearest in attributes. Each attribute adds at most 1 to a distance."""
        distances = (self.groups != group) * 1.0 * bool(group)
        for attribute in np.flatnonzero(np.isfinite(static)):
            column, value = self.static[:, attribute], static[attribute]
            if task.static_levels[attribute]:
                distances += column != value
            else:
                spread = mean_of_finite(np.abs(column - mean_of_finite(column))) + 1e-300
                distances += np.nan_to_num(
                    np.minimum(np.abs(column - value) / spread / 2, 1), nan=1
                )
        if np.count_nonzero(distances == 0) >= _FEWEST_EXACT_PEERS:
            return distances == 0
        return distances <= np.sort(distances)[:_NEAREST_PEERS][-1]


def _note(static: Array, group: str, peers: int, task: Task) -> str:
    attributes = static[: len(static) - bool(task.aggregates)]  # Without the hierarchy's level.
    if np.isfinite(attributes).any() or group:
        return f"new: forecast from the {peers:,} series most like it"
    return f"new: forecast from {peers:,} series of all kinds, as --future does not say what it is like"


def _pooled(paths: Array, shares: Array, task: Task) -> Array:
    """Pool the peers' [m, 1 + shares, horizon] paths into [1 + shares, horizon].

    The 90% bound, say, is the 90% quantile of the peers' 90% bounds, so it covers both their noise
    and their differences.
    """
    centre = np.median(paths[:, 0], axis=0) if task.aim == "median" else paths[:, 0].mean(axis=0)
    pooled = [centre]
    for column, share in enumerate(shares, 1):
        narrowest = centre + np.abs(centre) * np.expm1(_SPREAD * ndtri(share))
        outer = np.maximum if share > 0.5 else np.minimum
        pooled.append(outer(np.quantile(paths[:, column], share, axis=0), narrowest))
    return np.array(pooled)


def events_of_new(
    effects: Parameters, batch: Batch, task: Task, adjust: Adjust
) -> dict[str, Array]:
    """Return by component [n, horizon] the factors of the panel's events. A closure's is 0."""
    parts: list[dict[str, Array]] = []
    for part in in_parts(batch, task) if effects else ():
        decomposition = Decomposition.of(effects, part, task)
        design, factors = decomposition.design, {}
        events = [terms.component for terms in design.terms if terms.event and adjust.effects]
        for name in dict.fromkeys(events):
            logs = design.rows.ahead(decomposition.effect(partial(_belongs_to, name)))
            factors[name] = np.exp(np.clip(logs, -_LARGEST_EFFECT, _LARGEST_EFFECT))
        for cause, condition in enumerate(
            design.zeros.closures.conditions if adjust.closures else ()
        ):
            is_open = design.rows.ahead(design.zeros.closures.causes) != cause
            name = closure_component(condition, component_names(effects, task))
            factors[name] = factors.get(name, 1.0) * is_open
        parts.append(factors)
    return {
        name: np.concatenate([by_component[name] for by_component in parts])
        for name in (parts[0] if parts else ())
    }


def _belongs_to(component: str, terms: Terms) -> bool:
    return terms.component == component


class Launches(NamedTuple):
    rate: float = 0.0
    """The level that one period's launches add, as a share of all sales."""
    size: float = 0.0
    """The level of one launch. Large ones count more, as they do in a total."""

    @classmethod
    def of(cls, parts: Sequence[Array]) -> "Launches":
        """Each part is [3] over the same periods: sums of the launches' levels, of their squares, and of sales."""
        levels, squares, sales = np.sum([np.zeros(3), *parts], axis=0)
        return cls(levels / sales, squares / levels) if levels > 0 and sales > 0 else cls()

    def added(self, forecasts: Array, shares: Array) -> Array:
        """Return [n, shares, horizon] what to add to the quantiles of totals.

        Launches come at random, so their sum is about gamma. A lower quantile counts on none.
        """
        expected = np.maximum(forecasts, 0) * self.rate * np.arange(1, forecasts.shape[1] + 1)
        if not self.rate:
            return np.zeros((len(forecasts), len(shares), forecasts.shape[1]))
        # The inverse is slow, so it is read off a table by the expected number of launches.
        counts, table = expected / self.size, np.geomspace(1e-4, 1e6, 200)
        ratios = [
            np.interp(counts, table, gammaincinv(table, share) / table) * (share > 0.5)
            for share in shares
        ]
        return expected[:, None] * np.reshape(ratios, (len(shares), *expected.shape)).transpose(
            1, 0, 2
        )


def launch_sums(batch: Batch, task: Task, first: int, end: int) -> Array:
    """Return [3] for `Launches.of`: the sums of recent launches' levels, of their squares, and of sales.

    The history runs from period `first` to before `end`. Recent means its last year, or two horizons
    if those are longer, but never its first half: a series that starts early may well be older.
    """
    span = min(max(year_back(task.calendar, task.seasons), 2 * task.horizon), (end - first) // 2)
    batch = cleaned(batch.bare.take(task.levels_of(batch) == 0), task)
    levels = np.abs(
        first_levels(batch.take((batch.starts >= end - span) & (batch.lengths > 0)), task)
    )
    sales = np.abs(batch.values[batch.observed & (batch.periods >= end - span)]).sum()
    return np.array([levels.sum(), (levels**2).sum(), sales])
