"""Fetch the history and forecast of a few series."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.stamps import stamps_of
from flockcast.core.arrays import Array
from flockcast.core.batch_table import nullable
from flockcast.core.frame import Frame
from flockcast.core.keys import key_of, show_key
from flockcast.ensemble.outputs import bound_names
from flockcast.errors import InputError
from flockcast.job.record import Record, calendar_of, run_table
from flockcast.report.charts import SeriesView
from flockcast.storage.store import Store

MOST_VIEWS = 50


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
            rows = self._keyed("series", "status")
            return self.of_keys(
                _first(
                    rows,
                    count,
                    lambda one: np.where(one["status"].to_numpy() == "skipped", np.nan, 0),
                )
            ), []
        typical = _first(
            self._errors, count, lambda rows: np.abs(rows["error"].to_numpy() - middle)
        )

        def worse(rows: pa.Table) -> Array:
            errors = rows["error"].to_numpy()
            return np.where(errors > middle, -errors, np.nan)

        worst = [key for key in _first(self._errors, 2 * count, worse) if key not in typical][
            :count
        ]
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
        settings, calendar = self.record["configuration"], calendar_of(self.record)
        bounds = bound_names(tuple(settings["level"]))
        numbers = ["step", "forecast", *bounds, *["actual"] * self._is_backtest]
        table = "backtest_forecasts" if self._is_backtest else "forecasts"
        found = _fetch(
            self._keyed(table, settings["time_col"], *numbers, names=["time", *numbers]), keys
        )
        steps = found.set_column(1, "time", stamps_of(found["time"])).to_pandas()
        series = {
            row["key"]: row
            for row in _fetch(self._keyed("series", "history", "notes"), keys).to_pylist()
        }
        errors = {row["key"]: row["error"] for row in _fetch(self._errors, keys).to_pylist()}
        views = []
        for key in keys:
            own = steps[steps["key"] == key].sort_values("step")
            if own.empty:
                raise InputError(
                    f"Run {self.record['run_id']!r} has no forecast of {show_key(key)}. "
                    f"Give each series as its {', '.join(settings['id_col'])}."
                )
            row, measure = series[key], "sMAPE" if self._is_backtest else "validation error"
            first = int(calendar.periods(own["time"].to_numpy()[:1])[0]) - len(row["history"])
            error = None if errors.get(key) is None else f"{measure} {errors[key]:.1f}%"
            views.append(
                SeriesView(
                    name=" / ".join(part or "(empty)" for part in json.loads(key)),
                    caption="; ".join(filter(None, [error, row["notes"]])),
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
    def _errors(self) -> Frame:
        """`key` and `error`."""
        if not self._is_backtest:
            return self._keyed("series", "validation_error", names=["error"])
        rows = self._keyed("metrics", "smape", "member", names=["error", "member"])
        return rows.map(lambda piece: piece.filter(pc.field("member") == "ensemble"), rows.schema)

    def _keyed(self, table: str, *columns: str, names: Sequence[str] = ()) -> Frame:
        """Return `key` and `columns`, under `names`. Of a backtest's windows, only the last."""
        settings, rows = self.record["configuration"], run_table(self.store, self.record, table)
        ids, window = settings["id_col"], ["window"] * (self._is_backtest and table != "series")
        rows = rows.select(*ids, *columns, *window)
        rows = rows.rename(*(f"id_{at}" for at in range(len(ids))), *(names or columns), *window)
        # Ids are written as Python writes them on either engine, since users give them in Python.
        return Frame.with_key(
            rows.between("window", settings["windows"]) if window else rows, len(ids)
        )


def _fetch(rows: Frame, keys: list[str]) -> pa.Table:
    return rows.map(
        lambda piece: piece.filter(pc.field("key").isin(pa.array(keys, pa.string()))), rows.schema
    ).collect()


def _first(rows: Frame, count: int, rank: Callable[[pa.Table], Array]) -> list[str]:
    """Return the keys of the lowest ranks. A rank of NaN leaves a row out."""
    schema = pa.schema({"rank": pa.float64(), "key": pa.string()})

    def lowest(ranked: pa.Table) -> pa.Table:
        return ranked.drop_null().sort_by([(name, "ascending") for name in schema.names])[:count]

    ranked = rows.map(
        lambda piece: lowest(pa.table([nullable(rank(piece)), piece["key"]], schema=schema)), schema
    )
    return lowest(ranked.collect())["key"].to_pylist()


def level_views(record: Record) -> list[SeriesView]:
    calendar, views = calendar_of(record), []
    for level in record["details"].get("levels", []):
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
