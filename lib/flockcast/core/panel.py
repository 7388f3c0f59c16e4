"""A collection of series too large for one batch. Spark implements it, and so does a list."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from flockcast.core.arrays import Array
from flockcast.core.batch import HASH_RANGE, Batch
from flockcast.core.batch_table import from_table, to_table

Result = TypeVar("Result")
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class PanelSize:
    series: int
    values: int
    has_groups: bool = False

    def __add__(self, other: "PanelSize") -> "PanelSize":
        return PanelSize(
            self.series + other.series,
            self.values + other.values,
            self.has_groups or other.has_groups,
        )

    def share(self, series: int, values: int) -> float:
        """Return the share of series that keeps a sample within both bounds, and not empty."""
        share = min(series / max(self.series, 1), values / max(self.values, 1), 1.0)
        return max(share, min(20 / max(self.series, 1), series / max(self.series, 1), 1.0))


def in_sample(hashes: Array, share: float) -> Array:
    return hashes < int(share * HASH_RANGE)


class Panel(Protocol):
    """Functions that are given to a panel run in parallel and must be picklable."""

    @property
    def size(self) -> PanelSize: ...

    @property
    def share(self) -> float:
        """The share of the input's series that this panel was sampled from."""

    def derive(self, name: str, change: Callable[[Batch], Batch], share: float = 1.0) -> "Panel":
        """Store `change` of a share of the series as a new panel. Its size may be an estimate."""

    def earlier(
        self,
        name: str,
        cut: Callable[[Batch], Batch],
        change: Callable[[Batch], Batch],
        share: float,
    ) -> "Panel":
        """The same for the panel as it was before a `cut`. Totals are summed anew, from the series as cut."""

    def collect(self, function: Callable[[Batch], Result]) -> list[Result]:
        """Return `function` of every batch. The caller keeps the total bounded."""

    def summarise(self, function: Callable[[Batch], Result]) -> Result | None:
        """Return the sum of `function` of every batch, which has only the values and the static columns."""

    def gather(
        self,
        keys: Sequence[Key],
        route: Callable[[Batch], Mapping[Key, Batch]],
        work: Callable[[Key, Batch], Result],
        is_small: bool = False,
    ) -> dict[Key, Result]:
        """Bring the series that `route` sends to each key together, in hash order, for `work`.

        If the panel `is_small`, one task may read all of it.
        """

    def concurrently(self, calls: Iterable[Callable[[], Result]]) -> list[Result]:
        """Make independent calls, at the same time if that helps."""


def in_hash_order(table: pa.Table) -> Batch:
    return from_table(table.sort_by([("hash", "ascending"), ("key", "ascending")]))


@dataclass(frozen=True)
class MemoryPanel:
    batch: Batch
    share: float = 1.0

    @classmethod
    def of(cls, batches: Iterable[Batch]) -> "MemoryPanel":
        return cls(in_hash_order(pa.concat_tables(map(to_table, batches))))

    @property
    def size(self) -> PanelSize:
        return PanelSize(len(self.batch), len(self.batch.values), any(self.batch.groups))

    def derive(self, name: str, change: Callable[[Batch], Batch], share: float = 1.0) -> Panel:
        share *= self.share
        return MemoryPanel(change(self.batch.take(in_sample(self.batch.hashes, share))), share)

    def earlier(
        self,
        name: str,
        cut: Callable[[Batch], Batch],
        change: Callable[[Batch], Batch],
        share: float,
    ) -> Panel:
        return self.derive(name, lambda batch: change(cut(batch)), share)

    def collect(self, function: Callable[[Batch], Result]) -> list[Result]:
        return [function(self.batch)] if len(self.batch) else []

    def summarise(self, function: Callable[[Batch], Result]) -> Result | None:
        return function(self.batch) if len(self.batch) else None

    def gather(
        self,
        keys: Sequence[Key],
        route: Callable[[Batch], Mapping[Key, Batch]],
        work: Callable[[Key, Batch], Result],
        is_small: bool = False,
    ) -> dict[Key, Result]:
        routed = route(self.batch) if keys else {}
        with threadpool_limits(1):  # As in a task. More threads would round differently.
            return {
                key: work(key, batch.take(np.argsort(batch.hashes)))
                for key, batch in routed.items()
                if len(batch)
            }

    def concurrently(self, calls: Iterable[Callable[[], Result]]) -> list[Result]:
        return [call() for call in calls]


def concurrently(calls: Iterable[Callable[[], Result]]) -> list[Result]:
    """Make the calls in threads, so that a cluster works on all of their jobs at once."""
    with ThreadPoolExecutor(8) as threads:
        return list(threads.map(lambda call: call(), calls))
