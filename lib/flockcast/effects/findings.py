"""What a planner is shown of the effects model: unusual past values, and components."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flockcast.calendars.spans import month_ahead
from flockcast.core.arrays import Array
from flockcast.effects.components import components
from flockcast.effects.decomposition import Decomposition
from flockcast.repairs.anomalies import STOCK_OUT, Anomalies
from flockcast.repairs.stock_outs import EmptyShelves
from flockcast.task import Task

ANOMALY_FIELDS = ("period", "actual", "expected", "kind", "score")


class _Part(NamedTuple):
    """The findings about some series."""

    anomaly_counts: Array
    """[n]"""
    anomalies: Array
    """[anomalies, ANOMALY_FIELDS]"""
    changes: Array
    """[n, names] each component's change from the last month to the next."""
    amounts: Array
    """[n, names, horizon] each component's amounts. There are no steps unless `explain` is set."""
    ends_unsold: Array
    """[n] true if the series ends in a run of zeros."""


@dataclass
class Findings:
    """Is called with each part of a batch that is adjusted, and keeps what the tables need."""

    task: Task
    names: list[str]
    closures: bool
    explain: bool
    _parts: list[_Part] = field(default_factory=list)

    def __call__(
        self,
        given: Decomposition,
        anomalies: Anomalies,
        repaired: Decomposition,
        shelves: EmptyShelves,
    ) -> None:
        batch, task = given.design.batch, self.task
        counts, listed = _listed_anomalies(given, anomalies, shelves)
        month = month_ahead(task.calendar, task.horizon)
        steps = np.arange(1 - month, 1 + (task.horizon if self.explain else month))
        amounts = components(repaired, self.names, task, steps, self.closures, shelves.unsold)
        past, ahead = amounts[:, :, :month], amounts[:, :, month:]
        self._parts.append(
            _Part(
                anomaly_counts=counts,
                anomalies=listed,
                changes=ahead[:, :, :month].sum(axis=2) - past.sum(axis=2),
                amounts=ahead[:, :, : task.horizon if self.explain else 0],
                ends_unsold=shelves.unsold[batch.offsets[1:] - 1],
            )
        )

    def joined(self) -> list[Array]:
        """Return the fields of `_Part` for all series, or an empty list if there were none."""
        return [np.concatenate(arrays) for arrays in zip(*self._parts, strict=True)]


def _listed_anomalies(
    given: Decomposition, anomalies: Anomalies, shelves: EmptyShelves
) -> tuple[Array, Array]:
    """Return [n] counts and [anomalies, ANOMALY_FIELDS]. A stock-out replaces any other kind in its period."""
    batch = given.design.batch
    kinds = np.where(shelves.listed, STOCK_OUT, anomalies.kinds)
    places = np.flatnonzero(kinds)
    owners, is_stock_out = batch.owners[places], shelves.listed[places]
    expected = given.design.scale.restore(anomalies.expected[places], owners)
    fields = [
        batch.periods[places],
        batch.values[places],
        np.where(is_stock_out, shelves.demand[places], expected),
        kinds[places],
        np.where(is_stock_out, 1, anomalies.scores[places]),
    ]
    return np.bincount(owners, minlength=len(batch)), np.column_stack(fields)
