"""Run AutoGluon's medium preset for peers.py, in an environment of its own: FOLDER SECONDS."""

import sys

import numpy as np
import pandas as pd
from autogluon.timeseries import TimeSeriesDataFrame, TimeSeriesPredictor

# The medium preset's models, with amazon/chronos-2 in place of its two small pretrained ones.
_MODELS: dict[str, dict[str, str]] = {
    "SeasonalNaive": {},
    "ETS": {},
    "Theta": {},
    "RecursiveTabular": {},
    "DirectTabular": {},
    "Chronos2": {"model_path": "amazon/chronos-2"},
}


def main(folder: str, seconds: str) -> None:
    rows = pd.read_parquet(f"{folder}/rows.parquet").astype({"timestamp": "M8[ns]"})
    past = rows.pop("past")
    history, future = TimeSeriesDataFrame(rows[past]), rows[~past].drop(columns="target")
    known = [name for name in rows.columns if name.startswith("known_")]
    predictor = TimeSeriesPredictor(
        prediction_length=len(future) // history.num_items,
        known_covariates_names=known,
        eval_metric="SQL",
        path=f"{folder}/models",
        verbosity=0,
    ).fit(
        history,
        presets="medium_quality",
        hyperparameters=_MODELS,
        time_limit=int(seconds),
        random_seed=0,
    )
    print(predictor.leaderboard()[["model", "score_val", "fit_time_marginal"]], file=sys.stderr)
    found = predictor.predict(history, TimeSeriesDataFrame(future) if known else None)
    np.save(f"{folder}/deciles.npy", found.sort_index().drop(columns="mean").to_numpy())


if __name__ == "__main__":
    main(*sys.argv[1:])
