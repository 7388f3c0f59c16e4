"""Other libraries' forecasts of the same packed series, untuned and on one core."""

import warnings

import numpy as np
import pandas as pd

from flockcast.core.arrays import Array, ranges
from flockcast.core.batch import Batch
from flockcast.preparation.series import prepare
from flockcast.task import Task


def _long(batch: Batch) -> pd.DataFrame:
    times = ranges(batch.starts, batch.lengths)
    return pd.DataFrame({"unique_id": batch.owners, "ds": times, "y": batch.values})


def _filled(batch: Batch, task: Task) -> Batch:
    """Neither library takes gaps."""
    return batch if batch.observed.all() else prepare(batch, task)


def auto_ets(batch: Batch, task: Task) -> Array:
    """statsforecast's AutoETS with the shortest season. As in R, one above 24 is left out."""
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS, Naive

    model = AutoETS(season_length=task.season_length if task.season_length <= 24 else 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runner = StatsForecast([model], freq=1, fallback_model=Naive())
        found = runner.forecast(task.horizon, _long(_filled(batch, task)))
    return found["AutoETS"].to_numpy().reshape(-1, task.horizon)


def lagged_lightgbm(batch: Batch, task: Task) -> Array:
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
    return found["LGBMRegressor"].to_numpy().reshape(-1, horizon)


PEERS = {"statsforecast": auto_ets, "mlforecast": lagged_lightgbm}
