"""Fetch the history and forecast of a few series."""

import csv
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.calendar import month_ahead, period_length
from flockcast.core.arrays import Array
from flockcast.core.frame import Frame
from flockcast.core.keys import key_of, show_key
from flockcast.ensemble.forecast import bound_names
from flockcast.errors import InputError
from flockcast.history.effects.terms import OVERRIDE, STOCK_OUTS, UNEXPLAINED, season_name
from flockcast.report.charts import Mark, SeriesView
from flockcast.runs.record import Record
from flockcast.runs.stored import fetch, latest, lowest_keys
from flockcast.storage.store import Store

MOST_VIEWS = 50
_CYCLES = {"daily": 1, "weekly": 7, "monthly": 30.44, "yearly": 365.25}


def anomaly_words(record: Record, kind: str) -> str:
    """Only an input that tells of stock shows that zeros are a stock-out."""
    if kind == STOCK_OUTS:
        return "stock-out" if record.settings.in_stock_col else "run of zeros"
    return kind.replace("_", " ")


@dataclass(frozen=True)
class SeriesViews:
    store: Store
    record: Record

    def typical_and_worst(self, count: int) -> tuple[list[SeriesView], list[SeriesView]]:
        """By the backtest's last window, or by validation error."""
        middle = (
            self._errors.aggregate([], middle=("median", "error")).collect()["middle"][0].as_py()
        )
        if middle is None:
            rows = latest(self.store, self.record, "series", status="status")
            return self.of_keys(
                lowest_keys(
                    rows,
                    count,
                    lambda one: np.where(one.status.to_numpy() == "skipped", np.nan, 0),
                )
            ), []
        typical = lowest_keys(
            self._errors, count, lambda rows: np.abs(rows["error"].to_numpy() - middle)
        )

        def worse(rows: pa.Table) -> Array:
            errors = rows["error"].to_numpy()
            return np.where(errors > middle, -errors, np.nan)

        worst = [key for key in lowest_keys(self._errors, 2 * count, worse) if key not in typical][
            :count
        ]
        views = self.of_keys(typical + worst)
        return views[: len(typical)], views[len(typical) :]

    def of_ids(self, ids: Sequence[Any]) -> list[SeriesView]:
        """Each id is a value. For several id columns it is a tuple, or the values joined by commas."""
        if len(ids) > MOST_VIEWS:
            raise InputError(f"{len(ids)} series are too many to draw. Choose up to {MOST_VIEWS}.")

        def values(one: Any) -> Sequence[Any]:
            if isinstance(one, str) and len(self.record.settings.id_col) > 1:
                return [part or None for part in next(csv.reader([one]), [])]
            return one if isinstance(one, tuple | list) else [one]

        return self.of_keys([key_of(values(one)) for one in ids])

    def of_keys(self, keys: list[str]) -> list[SeriesView]:
        if not keys:
            return []
        settings, calendar = self.record.settings, self.record.calendar
        bounds = bound_names(tuple(settings.level))
        numbers = ["forecast", *bounds, *["actual"] * self._is_backtest]
        numbers += ["model_forecast"] * (self.record.command == "override")
        paths = self._by_key(self.record.forecast_table, keys, **{name: name for name in numbers})
        anomalies = self._by_key(
            "anomalies", keys, actual="actual", expected="expected", kind="kind"
        )
        explanations = self._by_key("explanations", keys, component="component", value="value")
        described = ["history", "notes", *["changes"] * self.record.has_reasons]
        series = fetch(
            latest(self.store, self.record, "series", **{name: name for name in described}), keys
        )
        rows = {row["key"]: row for row in series.to_pylist()}
        errors = {row["key"]: row["error"] for row in fetch(self._errors, keys).to_pylist()}
        near, views = month_ahead(calendar, settings.horizon), []
        for key in keys:
            if key not in paths:
                raise InputError(
                    f"Run {self.record.run_id!r} has no forecast of {show_key(key)}. "
                    f"Give each series as its {', '.join(settings.id_col)}."
                )
            row, own, measure = (
                rows[key],
                paths[key],
                "sMAPE" if self._is_backtest else "validation error",
            )
            history, forecast = np.array(row["history"], float), own["forecast"].to_numpy()
            first = int(own["time"].iloc[0]) - len(history)
            error = None if errors.get(key) is None else f"{measure} {errors[key]:.1f}%"
            changes = {self.label(name): value for name, value in row.get("changes") or () if value}
            if changes and len(history) >= near and np.isfinite(history[-near:]).all():
                if key in anomalies:
                    recent = anomalies[key].query(
                        f"kind in ('spike', 'dip') and time >= {first + len(history) - near}"
                    )
                    changes |= (
                        {"recent anomalies": (recent["expected"] - recent["actual"]).sum()}
                        if len(recent)
                        else {}
                    )
                if "model_forecast" in own:
                    changes[OVERRIDE] = (forecast - own["model_forecast"].to_numpy())[:near].sum()
                changes[UNEXPLAINED] = (
                    forecast[:near].sum() - history[-near:].sum() - sum(changes.values())
                )
            parts = explanations[key].groupby("component")["value"] if key in explanations else ()
            odd = anomalies[key].itertuples() if key in anomalies else ()
            views.append(
                SeriesView(
                    name=" / ".join(part or "(empty)" for part in json.loads(key)),
                    caption="; ".join(filter(None, [error, row["notes"]])),
                    history=history,
                    forecast=forecast,
                    bands=[
                        (own[low].to_numpy(), own[high].to_numpy())
                        for low, high in zip(bounds[::2], bounds[1::2], strict=True)
                    ],
                    actual=own["actual"].to_numpy() if self._is_backtest else None,
                    date=partial(lambda first, at: calendar.show(first + at), first),
                    anomalies=[
                        Mark(
                            one.time - first,
                            one.actual,
                            one.expected,
                            anomaly_words(self.record, one.kind),
                        )
                        for one in odd
                        if one.time >= first
                    ],
                    changes=changes,
                    components={self.label(name): values.to_numpy() for name, values in parts},
                )
            )
        return views

    @property
    def _is_backtest(self) -> bool:
        return self.record.is_backtest

    @cached_property
    def _errors(self) -> Frame:
        """`key` and `error`."""
        if not self._is_backtest:
            return latest(self.store, self.record, "series", error="validation_error")
        rows = latest(self.store, self.record, "metrics", error="smape", member="member")
        return rows.map(lambda piece: piece.filter(pc.field("member") == "ensemble"), rows.schema)

    def _by_key(self, table: str, keys: list[str], **columns: str) -> dict[str, pd.DataFrame]:
        if table not in self.record.tables:
            return {}
        rows = fetch(
            latest(
                self.store,
                self.record,
                table,
                time=self.record.settings.time_name,
                **columns,
            ),
            keys,
        ).to_pandas()
        rows["time"] = self.record.calendar.periods(rows["time"].to_numpy()) if len(rows) else 0
        return dict(list(rows.sort_values("time").groupby("key")))

    def label(self, component: str) -> str:
        """Name a season by its length in time."""
        for season in self.record.seasons:
            if component == season_name(season):
                days = season * period_length(self.record.calendar)
                words = [word for word, size in _CYCLES.items() if abs(days / size - 1) < 0.02]
                return f"{words[0]} season" if words else f"season of {season:g}"
        return anomaly_words(self.record, component) if component == STOCK_OUTS else component


def level_views(record: Record) -> list[SeriesView]:
    calendar, views = record.calendar, []
    for level in record.levels:
        node = level["largest"]
        first = int(calendar.periods(np.array([node["time"]]))[0]) - len(node["history"])
        bounds = np.array(node["bounds"], float)
        views.append(
            SeriesView(
                name=" / ".join(filter(None, json.loads(node["key"])[1:])) or level["name"],
                caption=f"{level['name']}, {level['nodes']:,} in all" * (level["nodes"] > 1),
                history=np.array(node["history"], float),
                forecast=np.array(node["forecasts"], float),
                bands=list(zip(bounds[::2], bounds[1::2], strict=True)),
                actual=np.array(node["actual"], float) if node["actual"] else None,
                date=partial(lambda first, at: calendar.show(first + at), first),
            )
        )
    return views
