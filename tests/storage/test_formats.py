import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

from flockcast import Forecaster, InputError, Run
from samples import LOCAL, read_table


@pytest.mark.parametrize(
    "release",
    sorted((Path(__file__).parents[1] / "stored").glob("format-*")),
    ids=lambda path: path.name,
)
@pytest.mark.usefixtures("spark")
def test_an_output_of_every_format_opens_takes_runs_and_predicts(tmp_path, release):
    output = shutil.copytree(release / "output", tmp_path / "out")
    history, future = release / "history.csv", release / "future.csv"
    assert "seasonal naive" in Run(output, "stored").report()
    assert (
        Run(output, "backtest").metrics.count()
        == len(read_table(release / "output", "metrics"))
        > 0
    )
    Forecaster(future=future).predict(history, output, model_run="stored", run_id="predicted")
    Forecaster(2, config=LOCAL).forecast(history, output, run_id="appended")
    stored, predicted = (read_table(output, "forecasts", name) for name in ("stored", "predicted"))
    pd.testing.assert_frame_equal(
        stored.drop(columns="run_id"), predicted.drop(columns="run_id"), rtol=1e-4
    )
    for table in {"aggregate_forecasts", "lead_time_forecasts"} & {
        one.name for one in output.iterdir()
    }:
        stored, predicted = (
            np.sort(read_table(output, table, one)["q_0_9"]) for one in ("stored", "predicted")
        )
        np.testing.assert_allclose(predicted, stored, rtol=1e-4)
    assert set(read_table(output, "runs")["run_id"]) == {
        "stored",
        "backtest",
        "predicted",
        "appended",
    }


def test_a_newer_format_is_refused(past, output):
    DeltaTable(output / "runs").alter.set_table_properties(
        {"flockcast.formatVersion": "99"}, raise_if_not_exists=False
    )
    for attempt in (
        lambda: Run(output),
        lambda: Forecaster(2, config=LOCAL).forecast(past, output),
    ):
        with pytest.raises(InputError, match=r"format version 99.*Upgrade flockcast"):
            attempt()
