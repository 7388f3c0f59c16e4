"""Benchmark sets on disk, and their scores.

A data folder has `catalog.json` and, for each set, a folder with `train.parquet`, `test.parquet`
and, if there are known covariates, `future.parquet`. docs/accuracy.md describes the files.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flockcast.calendars.clock import stamps_of
from flockcast.config.loading import load_settings
from flockcast.config.settings import Settings
from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.keys import key_of
from flockcast.core.metrics import mean_size, naive_error, point_errors
from flockcast.core.panel import MemoryPanel
from flockcast.input.to_long import from_pandas
from flockcast.runs.input import pack_in_memory
from flockcast.task import Task


@dataclass(frozen=True)
class BenchmarkSet:
    folder: Path
    entry: dict[str, Any]

    @classmethod
    def open(cls, data: Path, name: str) -> "BenchmarkSet":
        return cls(data / name, catalog(data)[name])

    def read(self, part: str) -> pd.DataFrame:
        return pd.read_parquet(self.folder / f"{part}.parquet")

    def settings(self, overrides: dict[str, Any] | None = None, **options: Any) -> Settings:
        columns = {f"{kind}_col": self.entry.get(f"{kind}_cols") for kind in ("known", "static")}
        return load_settings(
            {"horizon": self.entry["horizon"], **columns, **options}, None, overrides
        )

    def pack(self, settings: Settings, period: str) -> tuple[MemoryPanel, Task, Array]:
        """Return the history and what followed it: the test period, or the end of `train`."""
        future = self.read("future") if settings.known_col else None
        panel, task = pack_in_memory(self.read("train"), settings, future)
        if period == "validation":
            batch = panel.batch.cut(panel.batch.lengths - task.horizon, task.horizon)
            return MemoryPanel(batch), task, batch.actual
        assert task.calendar
        test = from_pandas(self.read("test"), load_settings({"horizon": 1})).table
        batch = panel.batch
        rows = pd.Index(batch.keys).get_indexer(
            [key_of([one]) for one in test["unique_id"].to_pylist()]
        )
        steps = task.calendar.periods(stamps_of(test["ds"]).to_numpy()) - batch.ends[rows]
        actual = np.full((len(batch), task.horizon), np.nan)
        actual[rows, steps] = test["y"].to_numpy()
        return panel, task, actual

    def score(self, history: Batch, forecasts: Array, actual: Array) -> float:
        """Return the set's metric: the mean over series of sMAPE or MASE."""
        safe = self.entry["metric"] == "smape" and self.entry["zero_safe_smape"]
        errors = self.errors(history, forecasts, actual)
        return float(mean_of_finite(errors["smape_zero_safe" if safe else self.entry["metric"]]))

    def errors(self, history: Batch, forecasts: Array, actual: Array) -> dict[str, Array]:
        scale = naive_error(history, self.entry["mase_lag"])
        return point_errors(forecasts, actual, scale, mean_size(history))


def append_result(file: Path, result: dict[str, Any]) -> None:
    """Save a result as soon as it is known, so that a long benchmark can be continued."""
    with file.open("a") as lines:
        lines.write(json.dumps(result) + "\n")


def saved_results(file: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []


def markdown(rows: list[list[Any]]) -> str:
    """Return a table whose first row is the header."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def catalog(data: Path) -> dict[str, dict[str, Any]]:
    return json.loads((data / "catalog.json").read_text())
