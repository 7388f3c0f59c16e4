import subprocess

import pytest
import yaml

from flockcast import Forecaster, Run
from local_cluster import PROJECT, spark_submit, standalone_cluster
from samples import CHEAP, DAILY, assert_same_forecasts, daily_sales, forecasts_by_store, read_table


@pytest.fixture(scope="module")
def submit(installed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with standalone_cluster(folder, installed) as master:

        def run(job, *options):
            command = spark_submit(master, PROJECT / f"jobs/{job}.py", *map(str, options))
            done = subprocess.run(
                command, env=installed, cwd=folder, capture_output=True, text=True, timeout=1200
            )
            assert done.returncode == 0, done.stdout + done.stderr
            return done.stdout + done.stderr

        yield run


@pytest.mark.scenario
def test_a_cluster_that_loses_a_worker_adds_the_same_daily_forecasts_to_a_local_output(
    submit, tmp_path
):
    """Also shows that delta-spark and deltalake open each other's commits."""
    output, config, marker = tmp_path / "out", tmp_path / "config.yaml", tmp_path / "killed"
    history, future = tmp_path / "sales.parquet", tmp_path / "future.parquet"
    for rows, file in zip(daily_sales(50), (history, future), strict=True):
        rows.to_parquet(file)
    killer = {
        "model": "custom",
        "function": "plugins:kills_its_worker_once",
        "params": {"marker": str(marker)},
    }
    config.write_text(
        yaml.safe_dump({"horizon": 7, "members": CHEAP["members"] | {"killer": killer}, **DAILY})
    )
    Forecaster(config=config).forecast(history, output, future=future, run_id="local")
    assert not marker.exists()

    options = {
        "input": history,
        "future": future,
        "output": output,
        "config": config,
        "run-id": "it's",
    }
    log = submit("forecast", *(f"--{name}={value}" for name, value in options.items()))
    assert marker.exists()
    assert "Lost executor" in log
    for table in ("forecasts", "aggregate_forecasts"):
        assert_same_forecasts(
            *(forecasts_by_store(output, name, table) for name in ("local", "it's"))
        )
    assert "Apache-Spark" in max((output / "forecasts/_delta_log").glob("*.json")).read_text()
    assert (
        Run(output)
        .export("forecasts", tmp_path / "f.csv")
        .startswith("Wrote 1,400 rows of run it's")
    )


@pytest.mark.slow
def test_the_default_preset_on_a_cluster_gives_the_forecasts_of_a_local_run(
    spark, submit, history, tmp_path
):
    output = tmp_path / "out"
    submit("forecast", "--input", history, "--output", output, "--horizon", 6, "--run-id", "there")
    Forecaster(6).forecast(history, output, run_id="local")
    Forecaster().predict(history, output, model_run="there", run_id="predicted")
    for name in ("there", "predicted"):
        assert_same_forecasts(*(read_table(output, "forecasts", one) for one in ("local", name)))
