import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

from flockcast import Forecaster, InputError, Run
from samples import LOCAL, assert_same_forecasts, long_table, read_table, seasonal


def test_predicting_the_training_input_gives_the_training_forecasts(past, output):
    Forecaster().predict(past, output, model_run="first", run_id="again")
    assert_same_forecasts(*(read_table(output, "forecasts", name) for name in ("first", "again")))
    assert set(read_table(output, "models")["run_id"]) == {"first"}


def test_newer_and_unseen_series_use_the_stored_clusters_and_models(output, spark):
    series = seasonal(2, 78, seed=9)
    Forecaster().predict(
        long_table({"x": series[0, :72], "y": series[1, :72]}), output, run_id="new"
    )
    np.testing.assert_allclose(
        read_table(output, "forecasts", "new")["forecast"], series[:, 72:].ravel(), rtol=0.1
    )
    assert read_table(output, "series", "new")["clusters"].map(len).tolist() == [1, 1]
    assert set(read_table(output, "member_forecasts", "new")["member"]) == {"regression", "theta"}


@pytest.mark.parametrize(
    ("freq", "options", "message"),
    [
        ("W", {}, "is weekly, but run 'first' was trained on data that is monthly"),
        ("QS", {"freq": "MS"}, "is quarterly"),
        ("MS", {"horizon": 9}, "`horizon` differs"),
        ("MS", {"run_id": "first"}, "would replace"),
    ],
)
def test_what_the_stored_models_cannot_do_is_refused(trained, freq, options, message):
    with pytest.raises(InputError, match=message):
        Forecaster(**options).predict(long_table(seasonal(2), freq=freq), trained)


@pytest.mark.parametrize(
    "release",
    sorted((Path(__file__).parents[1] / "stored").glob("format-*")),
    ids=lambda path: path.name,
)
def test_an_output_of_every_format_opens_takes_runs_and_predicts(spark, tmp_path, release):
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


def test_earlier_forecasts_are_scored_against_values_that_arrive(sales, output, command, tmp_path):
    arrived = sales[sales["ds"].between("2020-01-01", "2020-02-01") & (sales["unique_id"] != "s0")]
    arrived.to_parquet(tmp_path / "arrived.parquet")
    status, printed, _ = command(
        "score", "--input", tmp_path / "arrived.parquet", "--output", output
    )
    both = read_table(output, "forecasts").merge(arrived, on=["unique_id", "ds"])
    expected = (
        (200 * (both["forecast"] - both["y"]).abs() / (both["forecast"] + both["y"]))
        .groupby(both["unique_id"])
        .mean()
    )
    metrics = read_table(output, "metrics")
    assert (status, set(metrics["scored_run"]), set(metrics["steps"])) == (0, {"first"}, {2})
    np.testing.assert_allclose(metrics["smape"], expected)
    assert f" {expected.mean():.2f} / " in printed
    assert Run(output).run_id == "first"


def test_scoring_before_any_value_has_arrived_is_refused(past, output):
    with pytest.raises(InputError, match="later values"):
        Forecaster().score(past, output)


def test_pruning_keeps_the_latest_runs_and_the_models_that_they_use(past, output, command):
    Forecaster().predict(past, output, run_id="nightly")
    for name in ("old", "latest"):
        Forecaster(1, config=LOCAL).forecast(past, output, run_id=name)
    assert (
        command("prune", "--output", output, "--older-than", 1)[1] == "There is no run to remove.\n"
    )
    assert command("prune", "--output", output, "--keep", 1, "--dry-run")[1] == "Would remove old\n"
    assert command("prune", "--output", output, "--keep", 1)[1] == "Removed old\n"
    for table in ("runs", "forecasts", "series"):
        assert set(read_table(output, table)["run_id"]) == {"first", "nightly", "latest"}


def test_a_run_is_logged_to_a_real_mlflow_store(past, spark, tmp_path, monkeypatch):
    from mlflow import MlflowClient

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    run = Forecaster(2, config=LOCAL, mlflow="nightly").forecast(past, tmp_path / "out")
    client = MlflowClient()
    (logged,) = client.search_runs([client.get_experiment_by_name("nightly").experiment_id])
    assert (
        logged.info.run_name,
        logged.data.params["horizon"],
        logged.data.metrics["series_ok"],
    ) == (run.run_id, "2", 30)
    assert "Typical series" in Path(
        client.download_artifacts(logged.info.run_id, "report.html", str(tmp_path))
    ).read_text("utf-8")
