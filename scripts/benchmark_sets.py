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

from flockcast.config.loading import load_settings
from flockcast.config.settings import Settings
from flockcast.kernels.arrays import Array, mean_of_finite
from flockcast.kernels.batch import Batch
from flockcast.kernels.ensemble.panel import MemoryPanel
from flockcast.kernels.reading.tidy import from_pandas
from flockcast.kernels.series.in_memory import stamps_of
from flockcast.kernels.series.keys import key_of
from flockcast.kernels.task import Task
from flockcast.pipeline.in_memory import pack_in_memory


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
        test, batch = (
            from_pandas(self.read("test"), load_settings({"horizon": 1})).table,
            panel.batch,
        )
        rows = pd.Index(batch.keys).get_indexer(
            [key_of([one]) for one in test["unique_id"].to_pylist()]
        )
        steps = task.calendar.periods(stamps_of(test["ds"], settings)[0]) - batch.ends[rows]
        actual = np.full((len(batch), task.horizon), np.nan)
        actual[rows, steps] = test["y"].to_numpy()
        return panel, task, actual

    def score(self, history: Batch, forecasts: Array, actual: Array) -> float:
        """Return the set's metric: the mean over series of sMAPE or MASE."""
        errors = np.abs(forecasts - actual)
        if self.entry["metric"] == "mase":
            lag = self.entry["mase_lag"]
            series = map(history.series, range(len(history)))
            sizes = np.array([mean_of_finite(np.abs(one[lag:] - one[:-lag])) for one in series])
            errors /= np.where(sizes > 0, sizes, np.nan)[:, None]
        else:
            sizes = np.abs(forecasts) + np.abs(actual)
            safe = self.entry["zero_safe_smape"]
            errors *= 200 / (
                np.maximum(sizes + 0.1, 0.6) if safe else np.where(sizes == 0, 1, sizes)
            )
        return float(mean_of_finite(mean_of_finite(errors, axis=1)))


def catalog(data: Path) -> dict[str, dict[str, Any]]:
    return json.loads((data / "catalog.json").read_text())
