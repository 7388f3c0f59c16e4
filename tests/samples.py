"""Small inputs, and short ways to run them without Spark."""

import json

import numpy as np
import pandas as pd
from deltalake import DeltaTable
from pyarrow import fs

from flockcast.config.loading import load_settings
from flockcast.core.batch import Batch
from flockcast.core.panel import MemoryPanel
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.runs.input import pack_in_memory

CHEAP = {
    "members": {
        "regression": {
            "model": "pooled_regression",
            "grouping": {"method": "kmeans++", "clusters": 2},
        },
        "theta": "batch_theta",
    },
    "validation": {"windows": 1},
}
LOCAL = {
    "members": {"theta": "batch_theta", "naive": "seasonal_naive"},
    "validation": {"windows": 1},
}


def seasonal(count=30, length=60, season=12, noise=0.02, seed=0, growth=0):
    """Return [count, length] positive series with their own level, slope and phase.

    With a `growth` of 0.03, repeating the last season is off by 12% after five years.
    """
    random, time = np.random.default_rng(seed), np.arange(length)
    level, slope, phase = (
        random.uniform(*bounds, (count, 1)) for bounds in ((50, 500), (0, 0.003), (0, 6))
    )
    cycle = 1 + 0.25 * np.sin(2 * np.pi * time / season + phase)
    return level * (1 + (slope + growth) * time) * cycle * random.normal(1, noise, (count, length))


def long_table(series, start="2015-01-01", freq="MS"):
    named = series if isinstance(series, dict) else {f"s{at}": one for at, one in enumerate(series)}
    parts = [
        pd.DataFrame(
            {
                "unique_id": name,
                "ds": pd.date_range(start, periods=len(values), freq=freq),
                "y": np.array(values, float),
            }
        )
        for name, values in named.items()
    ]
    return pd.concat(parts, ignore_index=True)


def noisy_panel(times, truth, noise=0.03, **columns):
    """Return the rows of [series, times] true values, or of twenty series with the same ones."""
    truth = np.array(truth, float)
    truth = np.tile(truth, (20, 1)) if truth.ndim == 1 else truth
    values = truth * np.random.default_rng(0).normal(1, noise, truth.shape)
    columns |= {"unique_id": np.arange(len(truth))[:, None], "ds": times, "y": values}
    return pd.DataFrame(
        {name: np.broadcast_to(one, truth.shape).ravel() for name, one in columns.items()}
    )


def pack(frame, future=None, **options):
    panel, task = pack_in_memory(frame, load_settings({"horizon": 3, **LOCAL, **options}), future)
    return panel.batch, task


def forecast_in_memory(frame, future=None, **options):
    """Return the outcome, and each id's row in it."""
    settings = load_settings(options)
    panel, task = pack_in_memory(frame, settings, future)
    outcome = FittedEnsemble.on(panel, settings.ensemble, task).forecast(
        panel.batch, settings.outputs
    )
    return outcome, {json.loads(key)[0]: row for row, key in enumerate(outcome.key)}


def fit(series, task, combiner="mean", validation=None, **members):
    batch = Batch.of(list(series))
    ensemble = Ensemble.model_validate(
        {"members": members, "combiner": combiner, "validation": validation or {}}
    )
    return FittedEnsemble.on(MemoryPanel(batch), ensemble, task), batch


def relative_error(forecasts, actual):
    return np.abs(forecasts - actual).mean() / np.abs(actual).mean()


def read_table(output, table, run_id=None):
    """Read through `deltalake`, in a stable order."""
    files = fs.SubTreeFileSystem(f"{output}/{table}", fs.LocalFileSystem())
    frame = (
        DeltaTable(f"{output}/{table}").to_pyarrow_dataset(filesystem=files).to_table().to_pandas()
    )
    frame = frame if run_id is None else frame[frame["run_id"] == run_id]
    order = [name for name in ("run_id", "unique_id", "window", "member", "step") if name in frame]
    return frame.sort_values(order).reset_index(drop=True)


def assert_same_forecasts(left, right):
    pd.testing.assert_frame_equal(
        left.drop(columns="run_id"), right.drop(columns="run_id"), rtol=1e-7
    )


DAILY = {
    "id_col": ["item", "store"],
    "static_col": "dept",
    "known_col": ["price", "promo"],
    "aggregate": ["item", "store", "total"],
}


def daily_sales(items, days=56, horizon=7):
    """Return the history and the future table of items in four stores, which take the options `DAILY`."""
    random, shape = np.random.default_rng(0), (4 * items, days + horizon)
    item, store = np.divmod(np.arange(4 * items)[:, None], 4)
    promo, price = 1.0 * (random.random(shape) < 0.1), random.uniform(1, 9, item.shape)
    rate = (
        random.lognormal(1, 1, item.shape) * (1 + promo) * (1 + 0.5 * (np.arange(shape[1]) % 7 > 4))
    )
    times = pd.date_range("2024-01-01", periods=shape[1]).date
    columns = {
        "item": item,
        "store": store,
        "dept": item % 7,
        "ds": times,
        "price": price,
        "promo": promo,
    }
    columns["y"] = 1.0 * random.poisson(rate)
    rows = pd.DataFrame(
        {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
    )
    is_past = rows["ds"] < times[days]
    return rows[is_past], rows[~is_past].drop(columns="y")


def forecasts_by_store(output, run_id, table="forecasts"):
    return read_table(output, table, run_id).sort_values(
        ["item", "store", "step"], ignore_index=True
    )
