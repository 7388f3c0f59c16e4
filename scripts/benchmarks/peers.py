"""Other libraries' forecasts of the same packed series, untuned and on one core."""

import os
import subprocess
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd

from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch, Timeline
from flockcast.history.cleaning import prepare
from flockcast.models.local.pretrained import Chronos
from flockcast.task import Task

DECILES = np.arange(1, 10) / 10
_AUTOGLUON_SECONDS = 300


class Answer(NamedTuple):
    forecasts: Array
    deciles: Array | None = None
    """[n, 9, horizon]"""


def _long(batch: Batch) -> pd.DataFrame:
    times = ranges(batch.starts, batch.lengths)
    return pd.DataFrame({"unique_id": batch.owners, "ds": times, "y": batch.values})


def _filled(batch: Batch, task: Task) -> Batch:
    """Neither library takes gaps."""
    return batch if batch.observed.all() else prepare(batch, task)


def auto_ets(batch: Batch, task: Task) -> Answer:
    """statsforecast's AutoETS with the shortest season. As in R, one above 24 is left out."""
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS, Naive

    model = AutoETS(season_length=task.season_length if task.season_length <= 24 else 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runner = StatsForecast([model], freq=1, fallback_model=Naive())
        found = runner.forecast(task.horizon, _long(_filled(batch, task)))
    return Answer(found["AutoETS"].to_numpy().reshape(-1, task.horizon))


def lagged_lightgbm(batch: Batch, task: Task) -> Answer:
    """mlforecast's recursive LightGBM on the scaled series' lags, with any known covariates."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.target_transforms import LocalStandardScaler

    batch, horizon = _filled(batch, task), task.horizon
    names = [f"known_{at}" for at in range(batch.known.shape[1])]
    lags = sorted({*range(1, 13), task.season_length, 2 * task.season_length})
    model = MLForecast(
        LGBMRegressor(n_jobs=1, verbosity=-1), 1, lags, target_transforms=[LocalStandardScaler()]
    )
    history = _long(batch).assign(**dict(zip(names, batch.known.T, strict=True)))
    future = pd.DataFrame(
        {
            "unique_id": np.repeat(np.arange(len(batch)), horizon),
            "ds": (batch.ends[:, None] + np.arange(horizon)).ravel(),
            **{name: batch.future[:, :, at].ravel() for at, name in enumerate(names)},
        }
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(history, static_features=[], dropna=False)
        found = model.predict(horizon, X_df=future if names else None)
    return Answer(found["LGBMRegressor"].to_numpy().reshape(-1, horizon))


def chronos_2(batch: Batch, task: Task) -> Answer:
    """amazon/chronos-2 alone, on the last 2,048 values and the known covariates."""
    shares, quantiles = Chronos(model="chronos").pinned().quantiles(batch.tail(2048), task)
    return _of_deciles(quantiles[:, np.abs(shares[:, None] - DECILES).argmin(axis=0)], batch)


def autogluon(batch: Batch, task: Task) -> Answer:
    """AutoGluon-TimeSeries, in the Python that `AUTOGLUON_PYTHON` names."""
    assert task.calendar
    rows, known = Timeline.of(batch, task.horizon), range(batch.known.shape[1])
    table = pd.DataFrame(
        {
            "item_id": rows.owners,
            "timestamp": task.calendar.wall(rows.periods).astype("M8[us]"),
            "past": rows.past,
        }
        | {"target": rows.joined(batch.values, np.nan)}
        | {f"known_{at}": rows.joined(batch.known[:, at], batch.future[:, :, at]) for at in known}
    )
    with TemporaryDirectory() as folder:
        table.to_parquet(f"{folder}/rows.parquet")
        script = Path(__file__).with_name("autogluon_peer.py")
        command = [os.environ["AUTOGLUON_PYTHON"], str(script), folder, str(_AUTOGLUON_SECONDS)]
        subprocess.run(
            command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": ""}
        )
        found = np.load(f"{folder}/deciles.npy")
    return _of_deciles(found.reshape(len(batch), task.horizon, -1).transpose(0, 2, 1), batch)


def _of_deciles(deciles: Array, batch: Batch) -> Answer:
    """Like ours, they are held at zero where the history is."""
    deciles = np.maximum(deciles, np.where(batch.reduce(np.fmin) >= 0, 0, -np.inf)[:, None, None])
    return Answer(deciles[:, 4], deciles)


PEERS = {
    "statsforecast": auto_ets,
    "mlforecast": lagged_lightgbm,
    "chronos-2": chronos_2,
    "autogluon": autogluon,
}
