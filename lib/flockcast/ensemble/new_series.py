"""Forecast a series that has no history from those that are most like it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.components import closure_component, component_names
from flockcast.effects.decomposition import Decomposition, in_parts
from flockcast.effects.terms import Terms
from flockcast.ensemble.outputs import Outputs
from flockcast.repairs.options import Adjust
from flockcast.task import Task

_FEWEST_PEERS = 5
_SPREAD = 0.5  # In logs: however alike its peers are, a new series' level is this uncertain.


@dataclass(frozen=True)
class Peers:
    """A sample of the series that have a history, forecast without their events."""

    hashes: Array
    static: Array
    groups: Array
    ends: Array
    paths: Array
    """[m, 1 + names, horizon]"""
    whole: Array

    @classmethod
    def join(cls, parts: Sequence["Peers"]) -> "Peers | None":
        if not sum(len(one.hashes) for one in parts):
            return None
        columns = [
            np.concatenate(arrays)
            for arrays in zip(*(vars(one).values() for one in parts), strict=True)
        ]
        # Series that have ended before the others say nothing about the periods to come.
        rows = np.flatnonzero(columns[3] == columns[3].max())
        return cls(*(one[rows[np.argsort(columns[0][rows])]] for one in columns))

    def forecast(
        self, batch: Batch, task: Task, outputs: Outputs
    ) -> tuple[Array, Array, list[str]]:
        """Return [n, 1 + names, horizon] paths, whether each series is whole, and notes."""
        paths, whole, notes = (
            np.empty((len(batch), *self.paths.shape[1:])),
            np.empty(len(batch), bool),
            [],
        )
        made: dict[tuple[bytes, str], tuple[Array, bool, str]] = {}
        for row, (static, group) in enumerate(zip(batch.static, batch.groups, strict=True)):
            if (key := (static.tobytes(), group)) not in made:
                like = self._like(static, group, task)
                described = (
                    np.isfinite(static[: len(static) - bool(task.aggregates)]).any() or group
                )
                basis = (
                    "the {:,} series most like it"
                    if described
                    else "{:,} series of all kinds, as --future does not say what it is like"
                )
                made[key] = (
                    _pooled(self.paths[like], outputs.shares, task),
                    bool(self.whole[like].all()),
                    f"new: forecast from {basis.format(like.sum())}",
                )
            paths[row], whole[row], note = made[key]
            notes.append(note)
        return paths, whole, notes

    def _like(self, static: Array, group: str, task: Task) -> Array:
        distances = (self.groups != group) * 1.0 * bool(group)
        for at in np.flatnonzero(np.isfinite(static)):
            column = self.static[:, at]
            if task.static_levels[at]:
                distances += column != static[at]
            else:
                spread = mean_of_finite(np.abs(column - mean_of_finite(column))) + 1e-300
                distances += np.nan_to_num(
                    np.minimum(np.abs(column - static[at]) / spread / 2, 1), nan=1
                )
        alike = np.count_nonzero(distances == 0)
        return distances <= (0 if alike >= 2 else np.sort(distances)[:_FEWEST_PEERS][-1])


def _pooled(paths: Array, shares: Array, task: Task) -> Array:
    """A bound is that quantile of the peers' own bounds, so it holds their noise and their differences."""
    centre = np.median(paths[:, 0], axis=0) if task.aim == "median" else paths[:, 0].mean(axis=0)
    rows = [centre]
    for at, share in enumerate(shares, 1):
        least = centre + np.abs(centre) * np.expm1(_SPREAD * ndtri(share))
        outer = np.maximum if share > 0.5 else np.minimum
        rows.append(outer(np.quantile(paths[:, at], share, axis=0), least))
    return np.array(rows)


def events_of_new(
    effects: Parameters, batch: Batch, task: Task, adjust: Adjust
) -> dict[str, Array]:
    """Return by component [n, horizon] the factors of the panel's events. A closure's is 0."""
    parts: list[dict[str, Array]] = []
    for part in in_parts(batch, task) if effects else ():
        found = Decomposition.of(effects, part, task)
        design = found.design
        names = dict.fromkeys(one.component for one in design.terms if one.event and adjust.effects)
        logs = {name: found.effect(partial(_belongs_to, name)) for name in names}
        factors = {
            name: np.exp(np.clip(design.rows.ahead(one), -3, 3)) for name, one in logs.items()
        }
        for at, condition in enumerate(design.closures.conditions if adjust.closures else ()):
            open = design.rows.ahead(design.closures.causes) != at
            name = closure_component(condition, component_names(effects, task))
            factors[name] = factors.get(name, 1.0) * open
        parts.append(factors)
    return {
        name: np.concatenate([one[name] for one in parts]) for name in (parts[0] if parts else ())
    }


def _belongs_to(component: str, terms: Terms) -> bool:
    return terms.component == component
