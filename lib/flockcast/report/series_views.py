"""Fetch the history and forecast of a few series."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flockcast.core.keys import key_of, show_key
from flockcast.errors import InputError
from flockcast.job.record import Record, calendar_of, run_table
from flockcast.report.charts import SeriesView
from flockcast.spark.columns import column
from flockcast.spark.key_columns import KeyColumns
from flockcast.spark.results import bound_names
from flockcast.spark.stamps import to_stamps
from flockcast.storage.store import Store

MOST_VIEWS = 50


@dataclass(frozen=True)
class SeriesViews:
    store: Store
    record: Record

    def typical_and_worst(self, count: int) -> tuple[list[SeriesView], list[SeriesView]]:
        """By the backtest's last window, or by validation error."""
        ranked = self._series.where(F.col("error").isNotNull()).select("key", "error")
        middle = ranked.agg(F.percentile_approx("error", 0.5)).collect()[0][0]
        if middle is None:
            return self.of_keys(self._first(self._series, count)), []
        typical = self._first(ranked, count, F.abs(F.col("error") - middle))
        worst = self._first(
            ranked.where(~F.col("key").isin(typical) & (F.col("error") > middle)),
            count,
            F.desc("error"),
        )
        views = self.of_keys(typical + worst)
        return views[: len(typical)], views[len(typical) :]

    def of_ids(self, ids: Sequence[Any]) -> list[SeriesView]:
        """Each id is a value, or a tuple of values for several id columns."""
        if len(ids) > MOST_VIEWS:
            raise InputError(f"{len(ids)} series are too many to draw. Choose up to {MOST_VIEWS}.")
        return self.of_keys(
            [key_of(one if isinstance(one, tuple | list) else [one]) for one in ids]
        )

    def of_keys(self, keys: list[str]) -> list[SeriesView]:
        series = {row["key"]: row for row in self._series.where(F.col("key").isin(keys)).collect()}
        for key in keys:
            if key not in series:
                names = ", ".join(field.name for field in self._key_columns.ids)
                raise InputError(
                    f"Run {self.record['run_id']!r} has no forecast of {show_key(key)}. "
                    f"Give each series as its {names}."
                )
        time = self._key_columns.time
        bounds = bound_names(tuple(self.record["configuration"]["level"]))
        numbers = ["forecast", *bounds, *(["actual"] if self._is_backtest else [])]
        rows = self._forecasts.where(self._key.isin(keys))
        steps = (
            rows.select(
                self._key, to_stamps(column(time.name), time.dataType).alias("time"), *numbers
            )
            .toArrow()
            .to_pandas()
        )
        calendar, views = calendar_of(self.record), []
        for key in keys:
            row, own = series[key], steps[steps["key"] == key].sort_values("time")
            first = int(calendar.periods(own["time"].to_numpy()[:1])[0]) - len(row["history"])
            error = (
                []
                if row["error"] is None
                else [f"{'sMAPE' if self._is_backtest else 'validation error'} {row['error']:.1f}%"]
            )
            views.append(
                SeriesView(
                    name=" / ".join(part or "(empty)" for part in json.loads(key)),
                    caption="; ".join(filter(None, [*error, row["notes"]])),
                    history=np.array(row["history"], float),
                    forecast=own["forecast"].to_numpy(),
                    bands=[
                        (own[low].to_numpy(), own[high].to_numpy())
                        for low, high in zip(bounds[::2], bounds[1::2], strict=True)
                    ],
                    actual=own["actual"].to_numpy() if self._is_backtest else None,
                    date=partial(lambda first, at: calendar.show(first + at), first),
                )
            )
        return views

    @property
    def _is_backtest(self) -> bool:
        return self.record["command"] == "backtest"

    @cached_property
    def _forecasts(self) -> DataFrame:
        return (
            self._last_window("backtest_forecasts")
            if self._is_backtest
            else run_table(self.store, self.record, "forecasts")
        )

    @cached_property
    def _key_columns(self) -> KeyColumns:
        settings, schema = self.record["configuration"], self._forecasts.schema
        return KeyColumns(
            tuple(schema[name] for name in settings["id_col"]), schema[settings["time_col"]]
        )

    @property
    def _key(self) -> Column:
        return self._key_columns.key([column(field.name) for field in self._key_columns.ids]).alias(
            "key"
        )

    @cached_property
    def _series(self) -> DataFrame:
        """`key`, `history`, `notes` and `error` of the series that have a forecast."""
        rows = run_table(self.store, self.record, "series").where(F.col("status") != "skipped")
        if not self._is_backtest:
            return rows.select(
                self._key, "history", "notes", F.col("validation_error").alias("error")
            )
        errors = (
            self._last_window("metrics")
            .where(F.col("member") == "ensemble")
            .select(self._key, F.col("smape").alias("error"))
        )
        return rows.select(self._key, "history", "notes").join(errors, "key", "inner")

    def _last_window(self, table: str) -> DataFrame:
        return run_table(self.store, self.record, table).where(
            F.col("window") == self.record["configuration"]["windows"]
        )

    @staticmethod
    def _first(rows: DataFrame, count: int, *order: Column) -> list[str]:
        return [
            row["key"] for row in rows.orderBy(*order, "key").select("key").limit(count).collect()
        ]
