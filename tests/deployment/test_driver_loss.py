import json
import os
import signal
import subprocess
import sys
import time

import pytest

from flockcast import Forecaster, Run
from flockcast.runs.record import find_record
from flockcast.runs.stored import open_store
from samples import CHEAP, assert_same_forecasts, read_table


@pytest.mark.parametrize(
    ("stage", "finished"),
    [
        pytest.param("pack", set(), marks=pytest.mark.slow),
        pytest.param("train and validate", {"packed"}, marks=pytest.mark.slow),
        pytest.param("forecast", {"packed", "fitted"}, marks=pytest.mark.slow),
        pytest.param("write", {"packed", "fitted", "results"}, marks=pytest.mark.scenario),
    ],
)
def test_a_killed_driver_resumes_to_the_same_result(spark, past, output, tmp_path, stage, finished):
    history, config = tmp_path / "history.parquet", tmp_path / "config.yaml"
    past.to_parquet(history)
    config.write_text(json.dumps({"horizon": 6, **CHEAP}))
    options = ["--input", history, "--output", output, "--config", config, "--run-id", "second"]
    options += ["--set", "engine=spark"]
    with subprocess.Popen(
        [sys.executable, "-m", "flockcast", "forecast", *options],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as driver:
        assert [next(driver.stderr), next(driver.stderr)[:11]] == ["start ...\n", "start: done"]
        assert f"{stage} ...\n" in driver.stderr
        time.sleep(0.1)
        os.killpg(driver.pid, signal.SIGKILL)
    assert Run(output).run_id == "first"
    assert set(read_table(output, "forecasts")["run_id"]) == {"first"}
    Forecaster(config=config).forecast(history, output, run_id="second")
    assert finished <= set(find_record(open_store(output), "second").resumed)
    assert_same_forecasts(*(read_table(output, "forecasts", name) for name in ("first", "second")))
    assert len(read_table(output, "series", "second")) == 30
    assert not (output / "_work").exists()
