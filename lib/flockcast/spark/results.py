"""Forecast every series in one pass, and shape the result into the users' tables."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flockcast.core.batch import Batch
from flockcast.core.batch_table import lists
from flockcast.ensemble.fitted import BatchForecast, FittedEnsemble
from flockcast.ensemble.members import FailureCounts
from flockcast.evaluation.metrics import mean_size, naive_error
from flockcast.features.extraction import FEATURES
from flockcast.models.local.baselines import repeat_season
from flockcast.preparation.series import is_intermittent
from flockcast.spark.key_columns import KeyColumns
from flockcast.spark.panel import SparkPanel

_NUMBERS = pa.list_(pa.float64())
_PER_SERIES = ("naive_error", "mean_size", "validation_error")
_SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in ("key", "status", "notes", "kinds")),
        *((name, pa.int64()) for name in ("length", "answers")),
        ("intermittent", pa.bool_()),
        ("times", pa.list_(pa.int64())),
        ("clusters", pa.list_(pa.int64())),
        *(
            (name, _NUMBERS)
            for name in ("features", "forecasts", "bounds", "members", "actual", "naive", "history")
        ),
        *((name, pa.float64()) for name in _PER_SERIES),
        ("hash", pa.int64()),
    ]
)


@dataclass(frozen=True)
class SeriesCounts:
    statuses: Counter[str]
    notes: Counter[str]
    """Series by kind of note."""
    intermittent: int
    failure_counts: FailureCounts


def level_name(level: float) -> str:
    return f"{level:g}".replace(".", "_")


def bound_names(levels: tuple[float, ...]) -> list[str]:
    return [f"{side}_{level_name(level)}" for level in levels for side in ("lo", "hi")]


@dataclass(frozen=True)
class Results:
    frame: DataFrame
    fitted: FittedEnsemble
    levels: tuple[float, ...]
    key_columns: KeyColumns

    @classmethod
    def of(
        cls,
        panel: SparkPanel,
        fitted: FittedEnsemble,
        levels: tuple[float, ...],
        key_columns: KeyColumns,
    ) -> "Results":
        def forecast(batch: Batch) -> pa.Table:
            return _rows(fitted.forecast(batch, levels), fitted)

        frame = panel.workspace.table(
            f"{panel.name}results", lambda: panel.apply(forecast, _SCHEMA, fitted.task.horizon)
        )
        return cls(frame, fitted, levels, key_columns)

    def counts(self) -> SeriesCounts:
        grouped = self.frame.groupBy("status", "kinds", "answers", "intermittent")
        statuses: Counter[str] = Counter()
        notes: Counter[str] = Counter()
        failure_counts, intermittent = FailureCounts(), 0
        for row in grouped.agg(
            F.count("*").alias("series"), F.min("notes").alias("notes")
        ).collect():
            statuses[row["status"]] += row["series"]
            intermittent += row["series"] * row["intermittent"]
            details = dict(line.split(": ", 1) for line in row["notes"].split("\n") if line)
            notes.update(dict.fromkeys(details, row["series"]))
            for at, name in enumerate(self.fitted.ensemble.members):
                if reason := details.get(f"{name} failed"):
                    failure_counts.failed[name] += row["series"]
                    failure_counts.reasons[name] = reason
                failure_counts.tried[name] += row["series"] * bool(
                    reason or row["answers"] >> at & 1
                )
        return SeriesCounts(statuses, notes, intermittent, failure_counts)

    def forecasts(self, with_actual: bool = False) -> DataFrame:
        horizon, ids = self.fitted.task.horizon, self._numbered_ids()
        rows = self.scorable() if with_actual else self.frame.where(F.col("status") != "skipped")
        actual = [F.get("actual", "position").alias("actual")] if with_actual else []
        steps = rows.select(
            *ids.values(),
            "forecasts",
            "bounds",
            "actual",
            F.posexplode("times").alias("position", "time"),
        )
        return steps.select(
            *self._named_ids(),
            self.key_columns.time_column(F.col("time")),
            (F.col("position") + 1).alias("step"),
            *actual,
            F.get("forecasts", "position").alias("forecast"),
            *(
                F.get("bounds", F.col("position") + at * horizon).alias(name)
                for at, name in enumerate(bound_names(self.levels))
            ),
        )

    def scorable(self) -> DataFrame:
        """The series that have both a forecast and a held-out value."""
        known = F.exists("actual", lambda value: value.isNotNull() & ~F.isnan(value))
        return self.frame.where((F.col("status") != "skipped") & known)

    def series(self) -> DataFrame:
        features = [F.get("features", at).alias(name) for at, name in enumerate(FEATURES)]
        names = F.lit(partition_names(self.fitted)).cast("array<string>")
        labels = F.map_from_arrays(names, F.col("clusters").cast("array<int>"))
        return self.frame.select(
            *self.key_columns.id_columns(),
            "status",
            F.replace("notes", F.lit("\n"), F.lit("; ")).alias("notes"),
            "length",
            "intermittent",
            F.when(F.col("length") > 0, F.struct(features)).alias("features"),
            F.map_filter(labels, lambda _, label: label >= 0).alias("clusters"),
            *_PER_SERIES,
            "history",
        )

    def member_forecasts(self) -> DataFrame:
        horizon, ids = self.fitted.task.horizon, self._numbered_ids()
        members = F.posexplode(F.lit(list(self.fitted.ensemble.members))).alias(
            "position", "member"
        )
        rows = self.frame.select(*ids.values(), "answers", "members", members)
        return rows.where(F.bit_get("answers", "position") == 1).select(
            *self._named_ids(),
            "member",
            F.slice("members", F.col("position") * horizon + 1, horizon).alias("forecast"),
        )

    def candidates(self) -> DataFrame:
        """One row per scorable series and member, the ensemble and seasonal naive among them."""
        horizon = self.fitted.task.horizon
        paths = {"ensemble": F.col("forecasts"), "seasonal_naive": F.col("naive")}
        paths |= {
            name: F.when(
                F.bit_get("answers", F.lit(at)) == 1, F.slice("members", at * horizon + 1, horizon)
            )
            for at, name in enumerate(self.fitted.ensemble.members)
            if name not in paths
        }
        entries = [
            F.struct(F.lit(name).alias("member"), path.alias("path"))
            for name, path in paths.items()
        ]
        kept = ("key", "hash", "actual", "naive_error", "mean_size")
        rows = self.scorable().select(*kept, "bounds", F.inline(F.array(entries)))
        return rows.where(F.col("path").isNotNull()).select(
            *kept,
            "member",
            F.col("path").alias("forecasts"),
            F.when(F.col("member") == "ensemble", F.col("bounds")).alias("bounds"),
        )

    def _named_ids(self) -> list[Column]:
        return [F.col(f"id_{at}").alias(one.name) for at, one in enumerate(self.key_columns.ids)]

    def _numbered_ids(self) -> dict[str, Column]:
        """The ids, parsed once per series, under names that cannot clash."""
        columns = self.key_columns.id_columns()
        return {f"id_{at}": one.alias(f"id_{at}") for at, one in enumerate(columns)}


def partition_names(fitted: FittedEnsemble) -> list[str]:
    partitions = fitted.global_models.partitions
    return sorted({f"{owner}/{name}" for (owner, _), found in partitions.items() for name in found})


def _rows(outcome: BatchForecast, fitted: FittedEnsemble) -> pa.Table:
    batch, task, calendar = outcome.batch, fitted.task, fitted.task.calendar
    assert calendar
    unlabelled = np.full(len(batch), -1)
    clusters = [outcome.clusters.get(name, unlabelled) for name in partition_names(fitted)]
    answered = np.isfinite(outcome.members[:, :, 0])
    recent = batch.tail(min(max(3 * task.horizon, 3 * task.season_length, 36), 1000))
    naive = np.full(outcome.forecasts.shape, np.nan)
    naive[batch.lengths > 0] = repeat_season(
        batch.take(batch.lengths > 0), task.season_length, task.horizon
    )
    columns = [
        batch.keys,
        outcome.status,
        batch.notes,
        ["|".join(line.partition(": ")[0] for line in notes.split("\n")) for notes in batch.notes],
        batch.lengths,
        answered @ (1 << np.arange(answered.shape[1])),
        is_intermittent(batch),
        lists(calendar.stamps(batch.ends[:, None] + np.arange(task.horizon))),
        lists(np.column_stack([np.empty((len(batch), 0), np.int64), *clusters])),
        *map(
            lists,
            (batch.features, outcome.forecasts, outcome.bounds, outcome.members, batch.actual),
        ),
        lists(naive[:, : batch.actual.shape[1]]),
        lists(np.where(recent.observed, recent.values, np.nan), recent.offsets),
        naive_error(batch, task.season_length),
        mean_size(batch),
        fitted.validation.errors_of(batch.hashes),
        batch.hashes,
    ]
    return pa.table(columns, schema=_SCHEMA)
