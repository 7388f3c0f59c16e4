"""Forecast every series in one pass, and store each one's `Outcome` as a row."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil
from operator import add

import numpy as np
import pyarrow as pa

from flockcast.core.batch import Batch
from flockcast.core.batch_table import arrays_of, arrays_table
from flockcast.core.frame import Frame, Summary
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.forecast import Outputs
from flockcast.ensemble.members import FailureCounts
from flockcast.ensemble.outcome import Outcome
from flockcast.ensemble.totals.nodes import Hierarchy
from flockcast.ensemble.validation import joined_forecasts, load_forecasts, validation_sample
from flockcast.errors import CountsDiffer
from flockcast.input.options import InputOptions
from flockcast.stages.panel import StoredPanel
from flockcast.storage.workspace import Workspace

_ROWS_PER_FILE = 1_000_000  # Of forecasts: about 40 MB.


@dataclass(frozen=True)
class SeriesCounts:
    statuses: Counter[str] = field(default_factory=Counter)
    notes: Counter[str] = field(default_factory=Counter)
    """Series by kind of note."""
    intermittent: int = 0
    failure_counts: FailureCounts = field(default_factory=FailureCounts)
    scorable: int = 0
    """Series with both a forecast and a held-out value."""
    unstocked: int = 0
    """Held-out periods that are not scored, since stock was short."""

    @classmethod
    def of(cls, outcome: Outcome, members: list[str]) -> "SeriesCounts":
        notes, failures = Counter[str](), FailureCounts()
        for text, count in Counter(outcome.notes).items():
            details = dict(line.split(": ", 1) for line in text.split("\n") if line)
            notes.update(dict.fromkeys(details, count))
            failures.reasons |= {
                name: details[f"{name} failed"] for name in members if f"{name} failed" in details
            }
        tried = np.isfinite(outcome.members[:, :, 0]) | outcome.failed
        failures.tried.update(dict(zip(members, tried.sum(axis=0).tolist(), strict=True)))
        failures.failed += Counter(
            dict(zip(members, outcome.failed.sum(axis=0).tolist(), strict=True))
        )
        sparse, scorable, unstocked = (
            int(values.sum())
            for values in (outcome.forecast.sparse, outcome.scorable, outcome.unstocked)
        )
        return cls(Counter(outcome.status), notes, sparse, failures, scorable, unstocked)

    def __add__(self, other: "SeriesCounts") -> "SeriesCounts":
        return SeriesCounts(*map(add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class Results:
    frame: Frame
    fitted: FittedEnsemble
    options: InputOptions
    blank: Outcome
    """The outcome of no series. It has the shapes that the stored arrays are read in."""
    count: int
    """The number of series, without the nodes."""
    reconciled: str = ""
    """How the levels were made to add up."""

    @classmethod
    def of(
        cls,
        panel: StoredPanel,
        fitted: FittedEnsemble,
        outputs: Outputs,
        options: InputOptions,
        is_held_out: bool,
    ) -> "Results":
        share = validation_sample(panel.size, fitted.ensemble, fitted.task)[1]

        def forecast(batch: Batch) -> pa.Table:
            outcome = fitted.forecast(batch, outputs, share)
            if options.aggregate:
                outcome.nodes[:] = Hierarchy.of(options).node_ids(batch.attributes)
            return arrays_table(outcome)

        horizon = fitted.task.horizon
        blank = fitted.blank(
            replace(Batch.of([]), actual=np.empty((0, horizon * is_held_out))), outputs
        )
        frame = panel.workspace.table(
            f"{panel.name}results",
            lambda: panel.apply(forecast, arrays_table(blank).schema, horizon),
        )
        count = getattr(panel, "series", panel).size.series + panel.unlaunched
        return cls(frame, fitted, options, blank, count)

    def as_asked(self, workspace: Workspace) -> "Results":
        """Leave out the steps that the models forecast and the user did not ask for."""
        if not (asked := self.fitted.task.asked):
            return self
        whole, blank = self.blank, self.blank.first_steps(asked)
        frame = self.frame.map(
            lambda rows: arrays_table(arrays_of(rows, whole).first_steps(asked)),
            arrays_table(blank).schema,
        )
        fitted = replace(self.fitted, task=replace(self.fitted.task, horizon=asked))
        return replace(
            self, frame=workspace.table("asked", lambda: frame), fitted=fitted, blank=blank
        )

    @property
    def outputs(self) -> Outputs:
        return self.blank.forecast.outputs

    @property
    def is_held_out(self) -> bool:
        return bool(self.blank.actual.shape[1])

    @property
    def series(self) -> "Results":
        """Without the aggregate nodes."""
        return (
            replace(self, frame=self.frame.between("level", 0, 1))
            if self.options.aggregate
            else self
        )

    @property
    def nodes(self) -> "Results":
        return replace(self, frame=self.frame.between("level", 1))

    @property
    def members(self) -> list[str]:
        return list(self.fitted.ensemble.members)

    def map(
        self,
        function: Callable[[Outcome], pa.Table | Iterable[pa.Table]],
        schema: pa.Schema,
        *names: str,
    ) -> Frame:
        """Apply a function to pieces of the outcome. Only the named fields are read, beside the key."""
        blank = self.blank
        return self._select(names).map(lambda rows: function(arrays_of(rows, blank)), schema)

    def summarise(
        self,
        function: Callable[[Outcome], Summary],
        *names: str,
        join: Callable[[Summary, Summary], Summary] = add,
    ) -> Summary | None:
        blank = self.blank
        return self._select(names).summarise(lambda rows: function(arrays_of(rows, blank)), join)

    def collect(self, *names: str) -> Outcome:
        return arrays_of(self._select(names).collect(), self.blank)

    def held_out(self) -> MemberForecasts:
        ensemble, task = self.fitted.ensemble, self.fitted.task
        parts = self.summarise(
            lambda outcome: list(filter(None, outcome.held_out[:, 0])), "held_out"
        )
        return joined_forecasts(
            [load_forecasts(part, ensemble, task) for part in parts or ()], ensemble, task
        )

    def counts(self) -> SeriesCounts:
        names = (
            "status",
            "notes",
            "members",
            "failed",
            "forecast_sparse",
            "length",
            "actual",
            "unstocked",
        )
        counts = (
            self.series.summarise(partial(SeriesCounts.of, members=self.members), *names)
            or SeriesCounts()
        )
        self.check_count(counts.statuses.total())
        return counts

    def check_count(self, series: int) -> None:
        if series != self.count:
            raise CountsDiffer(
                f"{self.count:,} series were packed, but a later stage holds {series:,}, as when a lost task "
                "leaves a file behind. Nothing was published. Run again."
            )

    def for_files(self) -> "Results":
        """Return the results in as many tasks as a table should have files."""
        return replace(
            self,
            frame=self.frame.merged(ceil(self.count * self.fitted.task.horizon / _ROWS_PER_FILE)),
        )

    def _select(self, names: Sequence[str]) -> Frame:
        def is_named(column: str) -> bool:
            return column in ("key", *names) or (
                "forecast" in names and column.startswith("forecast_")
            )

        return self.frame.select(*filter(is_named, self.frame.schema.names))
