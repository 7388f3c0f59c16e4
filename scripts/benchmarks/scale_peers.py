"""What scale.py compares with. Each case runs in a process of its own, and prints its seconds.

A peer's clock starts after Spark's start, the imports and a warm-up, which favours the peer.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

HORIZON, DAILY_HORIZON = 18, 28
_CORES = os.cpu_count() or 1
_WARM_UP = [f"s{number}" for number in range(4 * _CORES)]


def _forecaster(names: list[str], jobs: int) -> Any:
    from statsforecast import StatsForecast, models

    return StatsForecast([getattr(models, name)(season_length=12) for name in names], "MS", jobs)


def _session() -> Any:
    from flockcast.engines.spark.session import get_session

    # Adaptive execution would merge a small sample into one task, and leave cores idle.
    return get_session({"driver.memory": "2g", "sql.adaptive.enabled": "false"})


def on_spark(names: list[str], data: Path, output: Path) -> float:
    rows = _session().read.parquet(str(data))
    rows, model = rows.withColumn("ds", rows["ds"].cast("timestamp")), _forecaster(names, 1)
    model.forecast(HORIZON, rows.where(rows["unique_id"].isin(_WARM_UP))).collect()
    started = time.monotonic()
    model.forecast(HORIZON, rows).write.parquet(str(output))
    return time.monotonic() - started


def without_spark(names: list[str], data: Path, output: Path) -> float:
    model, started = _forecaster(names, _CORES), time.monotonic()
    rows = pd.read_parquet(data).astype({"ds": "datetime64[ns]"})
    output.mkdir()
    model.forecast(HORIZON, rows).to_parquet(output / "forecasts.parquet")
    return time.monotonic() - started


def floor(data: Path, output: Path) -> float:
    """Start Spark, pack, make one pass through Python without a model, and write a horizon."""
    from pyspark.sql import functions as F

    started, spark = time.monotonic(), _session()
    rows = spark.read.parquet(str(data)).repartition(16 * _CORES, "unique_id")
    packed = rows.groupBy("unique_id").agg(F.collect_list(F.struct("ds", "y")).alias("rows"))
    packed.write.parquet(str(output / "packed"))
    packed = spark.read.parquet(str(output / "packed"))
    passed = packed.mapInArrow(lambda batches: batches, packed.schema)
    steps = passed.select("unique_id", F.inline(F.slice("rows", 1, HORIZON)))
    steps.write.parquet(str(output / "forecasts"))
    return time.monotonic() - started


def mlforecast_lightgbm(data: Path, output: Path) -> float:
    """One global model, on one machine."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.target_transforms import LocalStandardScaler

    started = time.monotonic()
    model = MLForecast(
        LGBMRegressor(verbosity=-1),
        "MS",
        lags=range(1, 25),
        date_features=["month"],
        target_transforms=[LocalStandardScaler()],
        num_threads=_CORES,
    )
    rows = pd.read_parquet(data).astype({"ds": "datetime64[ns]"})
    output.mkdir()
    model.fit(rows).predict(HORIZON).to_parquet(output / "forecasts.parquet")
    return time.monotonic() - started


def daily_mlforecast(data: Path, output: Path) -> float:
    """One global model with the prices and promotions, on one machine. It gives no bands and no totals."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean

    def read(folder: Path | str) -> pd.DataFrame:
        rows = pd.read_parquet(folder).astype({"ds": "datetime64[ns]"})
        return rows.assign(unique_id=4 * rows["item"] + rows["store"]).drop(columns="item")

    started = time.monotonic()
    model = MLForecast(
        LGBMRegressor(verbosity=-1),
        "D",
        lags=[1, 2, 3, 7, 14, 21, 28],
        lag_transforms={1: [RollingMean(7), RollingMean(28)]},
        date_features=["dayofweek"],
        num_threads=_CORES,
    )
    static = ["store", "dept"]
    model.fit(read(data), static_features=static)
    output.mkdir()
    model.predict(DAILY_HORIZON, X_df=read(f"{data}-future").drop(columns=static)).to_parquet(
        output / "forecasts.parquet"
    )
    return time.monotonic() - started


CASES: dict[str, Callable[[Path, Path], float]] = {
    "floor": floor,
    "local-mlforecast": mlforecast_lightgbm,
    "daily-mlforecast": daily_mlforecast,
} | {
    f"{place}-{name}": partial(run, models)
    for place, run in {"spark": on_spark, "local": without_spark}.items()
    for name, models in {
        "ets-arima": ["AutoETS", "AutoARIMA"],
        "seasonal-naive": ["SeasonalNaive"],
    }.items()
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(CASES[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3])))
