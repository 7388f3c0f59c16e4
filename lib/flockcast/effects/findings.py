"""What a planner is shown of the effects model: unusual past values, and components."""

from dataclasses import dataclass, field

import numpy as np

from flockcast.calendars.spans import month_ahead
from flockcast.core.arrays import Array
from flockcast.effects.components import components
from flockcast.effects.decomposition import Decomposition
from flockcast.repairs.anomalies import STOCK_OUT, Anomalies
from flockcast.repairs.stock_outs import EmptyShelves
from flockcast.task import Task

ANOMALY_FIELDS = ("period", "actual", "expected", "kind", "score")


@dataclass
class Findings:
    """Watches a batch being adjusted, and keeps what the tables need."""

    task: Task
    names: list[str]
    closures: bool
    explain: bool
    _parts: list[tuple[Array, ...]] = field(default_factory=list)

    def __call__(
        self,
        given: Decomposition,
        anomalies: Anomalies,
        repaired: Decomposition,
        shelves: EmptyShelves,
    ) -> None:
        batch, task = given.design.batch, self.task
        kinds = np.where(shelves.listed, STOCK_OUT, anomalies.kinds)
        places = np.flatnonzero(kinds)
        owners, is_empty = batch.owners[places], shelves.listed[places]
        expected = given.design.scale.restore(anomalies.expected[places], owners)
        listed = [
            batch.periods[places],
            batch.values[places],
            np.where(is_empty, shelves.demand[places], expected),
            kinds[places],
            np.where(is_empty, 1, anomalies.scores[places]),
        ]
        near = month_ahead(task.calendar, task.horizon)
        steps = np.arange(1 - near, 1 + (task.horizon if self.explain else near))
        amounts = components(repaired, self.names, task, steps, self.closures, shelves.unsold)
        changes = amounts[:, :, near : 2 * near].sum(axis=2) - amounts[:, :, :near].sum(axis=2)
        counts = np.bincount(owners, minlength=len(batch))
        self._parts.append(
            (
                counts,
                np.column_stack(listed),
                changes,
                amounts[:, :, near:][:, :, : task.horizon * self.explain],
                shelves.unsold[batch.offsets[1:] - 1],
            )
        )

    def joined(self) -> list[Array]:
        """Return, if any series was watched: [n] counts of anomalies, [anomalies, fields], [n, names]
        each component's change from the last month to the next, [n, names, horizon] its amounts, and [n]
        marks on the series that end in a run of zeros."""
        return [np.concatenate(arrays) for arrays in zip(*self._parts, strict=True)]
