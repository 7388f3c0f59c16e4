"""Forecast every series in one pass, into one row each."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from flockcast.calendars.calendar import year_back
from flockcast.core.arrays import Array, has_values
from flockcast.core.batch import Batch
from flockcast.core.batch_table import lists
from flockcast.core.frame import Frame
from flockcast.core.metrics import mean_size, naive_error
from flockcast.core.panel import in_sample
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.forecast import Outputs
from flockcast.ensemble.members import FailureCounts
from flockcast.ensemble.outcome import BatchForecast
from flockcast.ensemble.totals.nodes import Hierarchy
from flockcast.ensemble.validation import HeldOut, validation_sample
from flockcast.history.cleaning import has_stopped, is_intermittent
from flockcast.models.local.baselines import repeat_season
from flockcast.stages.panel import StoredPanel
from flockcast.task import Task

_NUMBERS = pa.list_(pa.float64())
PER_SERIES = (
    "naive_error",
    "mean_size",
    "validation_error",
    "cluster_model_error",
    "global_model_error",
)
_SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in ("key", "status", "notes", "kinds")),
        *((name, pa.int64()) for name in ("length", "answers", "failures", "level")),
        ("intermittent", pa.bool_()),
        ("scorable", pa.bool_()),
        ("unstocked", pa.int64()),
        ("whole", pa.bool_()),
        ("outside", pa.bool_()),
        ("nodes", pa.list_(pa.int64())),
        ("variance", pa.float64()),
        ("limits", _NUMBERS),
        ("sums", _NUMBERS),
        ("closed", pa.list_(pa.bool_())),
        ("has_event", pa.list_(pa.bool_())),
        ("components", _NUMBERS),
        ("held_out", pa.binary()),
        ("changes", _NUMBERS),
        ("last_year", _NUMBERS),
        ("anomalies", _NUMBERS),
        ("times", pa.list_(pa.int64())),
        ("clusters", pa.list_(pa.int64())),
        *(
            (name, _NUMBERS)
            for name in ("features", "forecasts", "bounds", "members", "actual", "naive", "history")
        ),
        *((name, pa.float64()) for name in PER_SERIES),
        ("hash", pa.int64()),
        ("end", pa.int64()),
        ("to_date", _NUMBERS),
        ("attributes", pa.string()),
        ("unit_value", pa.float64()),
    ]
)


@dataclass(frozen=True)
class SeriesCounts:
    statuses: Counter[str]
    notes: Counter[str]
    """Series by kind of note."""
    intermittent: int
    failure_counts: FailureCounts
    scorable: int = 0
    """Series with both a forecast and a held-out value."""
    unstocked: int = 0
    """Held-out periods that are not scored, since stock was short."""


@dataclass(frozen=True)
class Results:
    frame: Frame
    fitted: FittedEnsemble
    outputs: Outputs

    @classmethod
    def of(
        cls,
        panel: StoredPanel,
        fitted: FittedEnsemble,
        outputs: Outputs,
        hierarchy: Hierarchy | None,
    ) -> "Results":
        share = validation_sample(panel.size, fitted.ensemble, fitted.task)[1]

        def forecast(batch: Batch) -> pa.Table:
            return _rows(fitted.forecast(batch, outputs), fitted, hierarchy, share)

        frame = panel.workspace.table(
            f"{panel.name}results", lambda: panel.apply(forecast, _SCHEMA, fitted.task.horizon)
        )
        return cls(frame, fitted, outputs)

    @property
    def series(self) -> "Results":
        """Without the aggregate nodes."""
        return (
            replace(self, frame=self.frame.between("level", 0, 1))
            if self.fitted.task.aggregates
            else self
        )

    @property
    def nodes(self) -> "Results":
        return replace(self, frame=self.frame.between("level", 1))

    @property
    def members(self) -> list[str]:
        return list(self.fitted.ensemble.members)

    def held_out(self) -> HeldOut:
        parts = self.frame.select("held_out").collect()["held_out"].drop_null().to_pylist()
        return HeldOut.join([*map(HeldOut.load, parts)], self.fitted.ensemble, self.fitted.task)

    def counts(self) -> SeriesCounts:
        grouped = self.frame.aggregate(
            ["status", "kinds", "answers", "failures", "intermittent", "scorable"],
            series=("count", "status"),
            notes=("min", "notes"),
            unstocked=("sum", "unstocked"),
        )
        statuses: Counter[str] = Counter()
        notes: Counter[str] = Counter()
        failure_counts, intermittent, scorable, unstocked = FailureCounts(), 0, 0, 0
        for row in sorted(grouped.collect().to_pylist(), key=lambda row: row["notes"]):
            statuses[row["status"]] += row["series"]
            intermittent += row["series"] * row["intermittent"]
            scorable += row["series"] * row["scorable"]
            unstocked += row["unstocked"]
            details = dict(line.split(": ", 1) for line in row["notes"].split("\n") if line)
            notes.update(dict.fromkeys(details, row["series"]))
            for at, name in enumerate(self.members):
                answered, failed = (row[kind] >> at & 1 for kind in ("answers", "failures"))
                failure_counts.tried[name] += row["series"] * (answered or failed)
                if failed:
                    failure_counts.failed[name] += row["series"]
                    failure_counts.reasons[name] = details.get(f"{name} failed", "")
        return SeriesCounts(statuses, notes, intermittent, failure_counts, scorable, unstocked)


def history_length(horizon: int, season: int) -> int:
    """Return how many of a series' last values the table `series` keeps."""
    return min(max(3 * horizon, 3 * season, 36), 1000)


def partition_names(fitted: FittedEnsemble) -> list[str]:
    partitions = fitted.global_models.partitions
    return sorted({f"{owner}/{name}" for (owner, _), found in partitions.items() for name in found})


def _rows(
    outcome: BatchForecast,
    fitted: FittedEnsemble,
    hierarchy: Hierarchy | None,
    validation_share: float,
) -> pa.Table:
    batch, task, calendar = outcome.batch.bare, fitted.task, fitted.task.calendar
    assert calendar
    unlabelled = np.full(len(batch), -1)
    clusters = [outcome.clusters.get(name, unlabelled) for name in partition_names(fitted)]
    answered = np.isfinite(outcome.members[:, :, 0])
    sold = replace(batch, values=outcome.sales, observed=np.isfinite(outcome.sales))
    actual = batch.stocked_actual
    recent = sold.tail(history_length(task.horizon, task.season_length))
    naive = np.full(outcome.forecasts.shape, np.nan)
    naive[batch.lengths > 0] = repeat_season(
        batch.take(batch.lengths > 0), task.season_length, task.horizon
    )
    localisation = (
        outcome.localisation
        if batch.actual.shape[1]
        else fitted.validation.localisation_of(batch.hashes)
    )
    owners, anomalies = outcome.anomalies
    columns = [
        batch.keys,
        outcome.status,
        batch.notes,
        ["|".join(line.partition(": ")[0] for line in notes.split("\n")) for notes in batch.notes],
        batch.lengths,
        *(marks @ (1 << np.arange(marks.shape[1])) for marks in (answered, outcome.failed)),
        task.levels_of(batch),
        is_intermittent(batch),
        has_values(actual) & (batch.lengths > 0),
        (batch.actual_stock < 1).sum(axis=1) * (batch.lengths > 0)
        if batch.actual_stock.size
        else np.zeros(len(batch), int),
        outcome.whole,
        _outside_totals(outcome, fitted),
        lists(
            hierarchy.node_ids(batch.attributes)
            if hierarchy
            else np.empty((len(batch), 0), np.int64)
        ),
        outcome.variance,
        lists(outcome.limits),
        lists(outcome.sums),
        lists(outcome.closed),
        lists(outcome.has_event[:, : batch.actual.shape[1]]),
        lists(outcome.components),
        _held_out_column(outcome, validation_share),
        lists(outcome.changes),
        lists(_last_year(sold, task)),
        lists(anomalies, np.searchsorted(owners, np.arange(len(batch) + 1)) * anomalies.shape[1]),
        lists(calendar.stamps(batch.ends[:, None] + np.arange(task.horizon))),
        lists(np.column_stack([np.empty((len(batch), 0), np.int64), *clusters])),
        *map(
            lists,
            (
                batch.features,
                outcome.forecasts,
                outcome.paths[:, 1:],
                outcome.members,
                actual,
            ),
        ),
        lists(naive[:, : batch.actual.shape[1]]),
        lists(recent.values, recent.offsets),
        naive_error(batch, task.season_length),
        mean_size(batch),
        fitted.validation.errors_of(batch.hashes),
        *localisation.T.copy(),
        batch.hashes,
        batch.ends,
        lists(np.empty((len(batch), 0)) if outcome.to_date is None else outcome.to_date),
        batch.attributes,
        batch.unit_values,
    ]
    return pa.table(columns, schema=_SCHEMA)


def _outside_totals(outcome: BatchForecast, fitted: FittedEnsemble) -> Array:
    """Mark the series that no node's history holds: new ones, and those that have stopped selling."""
    outside, task = outcome.status == "new", fitted.task
    if task.aggregates and not fitted.is_before_format_4:
        outside |= (has_stopped(outcome.batch) > 0) & (task.levels_of(outcome.batch) == 0)
    return outside


def _held_out_column(outcome: BatchForecast, share: float) -> list[bytes | None]:
    """The first row of a batch carries what its sampled series teach a backtest's later windows."""
    column: list[bytes | None] = [None] * len(outcome.batch)
    if outcome.held_out:
        members, naive = outcome.held_out
        rows = in_sample(members.hashes, share) & has_values(members.actual)
        column[0] = HeldOut(members.take(rows), naive[rows]).dump()
    return column


def _last_year(batch: Batch, task: Task) -> Array:
    """Return [n, steps] the values a year before the forecasts, as far as those lie in the history."""
    back = year_back(task.calendar, task.seasons)
    places = batch.lengths[:, None] - back + np.arange(min(back, task.horizon))
    values = np.append(np.where(batch.observed, batch.values, np.nan), np.nan)
    return values[np.where(places >= 0, batch.offsets[:-1, None] + places, -1)]
