import json

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from flockcast import Forecaster, InputError, Run, RunError
from flockcast.core.parameters import load_parameters
from flockcast.engines.spark.frame import SparkFrame
from samples import (
    CHEAP,
    LOCAL,
    assert_same_forecasts,
    forecast_in_memory,
    long_table,
    read_table,
    seasonal,
)


def test_a_run_writes_the_documented_tables_and_removes_its_working_data(trained):
    assert {one.name for one in trained.iterdir()} == {
        "forecasts",
        "series",
        "member_forecasts",
        "anomalies",
        "clusters",
        "weights",
        "models",
        "artifacts",
        "runs",
        "current",
    }
    forecasts, series = read_table(trained, "forecasts"), read_table(trained, "series")
    assert list(forecasts) == [
        "run_id",
        "unique_id",
        "ds",
        "step",
        "forecast",
        "lo_80",
        "hi_80",
        "lo_95",
        "hi_95",
    ]
    assert (
        forecasts["ds"][:6].tolist() == pd.date_range("2020-01-01", periods=6, freq="MS").tolist()
    )
    assert (len(forecasts), set(series["status"]), len(series["features"][0])) == (180, {"ok"}, 18)
    assert {label for labels in series["clusters"] for _, label in labels} == {0, 1}
    assert read_table(trained, "member_forecasts")["forecast"].map(len).tolist() == [6] * 60
    assert read_table(trained, "weights")["weight"].sum() == pytest.approx(1)
    assert "coefficients" in load_parameters(read_table(trained, "models")["parameters"][0])
    record = read_table(trained, "runs").iloc[0]
    assert (
        record["status"],
        record["series_ok"],
        json.loads(record["configuration"])["horizon"],
    ) == ("finished", 30, 6)
    assert Run(trained).forecasts.count() == 180


def test_forecasts_depend_on_neither_row_order_nor_partitions_nor_spark(
    spark, tmp_path, monkeypatch
):
    frame = long_table(seasonal(40, 40))
    options = {"horizon": 4, "validation": {"windows": 1, "series": 25}, "training_series": 30}
    Forecaster(**options).forecast(frame, tmp_path / "plain")
    monkeypatch.setattr("flockcast.stages.panel._BUCKET_SERIES", 7)
    shuffled = spark.createDataFrame(frame.sample(frac=1, random_state=0)).repartition(5)
    Forecaster(**options).forecast(shuffled, tmp_path / "shuffled")
    plain, other = (
        read_table(tmp_path / name, "forecasts").drop(columns="ds")
        for name in ("plain", "shuffled")
    )
    assert_same_forecasts(plain, other)
    outcome, rows = forecast_in_memory(frame, **options)
    order = [rows[name] for name in plain["unique_id"].unique()]
    np.testing.assert_allclose(plain["forecast"], outcome.forecasts[order].ravel(), rtol=1e-7)
    np.testing.assert_allclose(
        plain["hi_95"], outcome.forecast.bounds[order, 1, 1].ravel(), rtol=1e-7
    )


@pytest.mark.parametrize("tasks", [3, 8])
def test_ranges_are_dealt_to_tasks_evenly(spark, tasks):
    spread = SparkFrame.of(spark.range(2 * tasks)).spread("id", 2, tasks)
    placed = spread.dataframe.groupBy(F.spark_partition_id()).count()
    assert [row["count"] for row in placed.collect()] == [2] * tasks


def test_runs_accumulate_and_an_id_replaces_its_run(past, output):
    name = "it's 100% a/b=${c}"
    Forecaster(2, config=LOCAL, level=50).forecast(past, output, run_id=name)
    Forecaster(3, config=LOCAL, level=50).forecast(past, output, run_id=name)
    forecasts = read_table(output, "forecasts")
    assert forecasts.groupby("run_id")[["lo_50", "lo_80"]].count().to_dict("index") == {
        "first": {"lo_50": 0, "lo_80": 180},
        name: {"lo_50": 90, "lo_80": 0},
    }
    assert (Run(output).run_id, Run(output).forecasts.count()) == (name, 90)


def test_an_output_with_other_id_columns_is_refused(past, trained):
    with pytest.raises(InputError, match="Choose another --output"):
        Forecaster(2, config=LOCAL, id_col="shop").forecast(
            past.rename(columns={"unique_id": "shop"}), trained
        )


@pytest.mark.usefixtures("spark")
def test_fallbacks_are_named_and_can_fail_a_scheduled_run(tmp_path):
    frame = long_table(
        {
            "fine": range(20),
            "big": 1e6 * np.arange(20),
            "one": [1],
            "none": [np.nan],
            "also": range(5, 25),
        }
    )
    picky = {
        "members.picky": {
            "model": "custom",
            "function": "plugins:fails_above",
            "params": {"limit": 99},
        }
    }
    with pytest.raises(RunError, match="3 of 5 series"):
        Forecaster(2, config=LOCAL, set=picky, max_fallback=50).forecast(frame, tmp_path)
    series = read_table(tmp_path, "series").set_index("unique_id")
    assert series["status"].to_dict() == {
        "also": "ok",
        "big": "fallback",
        "fine": "ok",
        "none": "skipped",
        "one": "fallback",
    }
    assert "picky failed: ArithmeticError" in series["notes"]["big"]
    assert read_table(tmp_path, "runs")["status"].tolist() == ["failed"]
    assert not (tmp_path / "forecasts").exists()


def test_tuning_runs_on_spark_and_is_reused(past, tmp_path, spark):
    tuning = {
        "members.regression.tuning": {"trials": 4, "ranges": {"lags": [2, 14]}},
        "members.regression.grouping": None,
    }
    first = Forecaster(6, config=CHEAP, set=tuning).forecast(past, tmp_path, run_id="tuned")
    Forecaster(6, config=CHEAP, set=tuning, tuned_from="tuned").forecast(
        past, tmp_path, run_id="again"
    )
    member = json.loads(read_table(tmp_path, "runs", "again")["configuration"][0])["members"][
        "regression"
    ]
    assert f"Tuned: regression lags={member['lags']}" in first.summary()
    assert member["tuning"] is None


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("unique_id,ds,y\n", ["--horizon", 2], "no rows"),
        ("", ["--horizon", 2], "is empty"),
        ("unique_id,ds,sales\na,1,1\n", ["--horizon", 2], "--target-col"),
        ("unique_id,ds,y\na,1,1\n", [], "--horizon is required"),
        ("unique_id,ds,y\na,1,1\n", ["--horizon", 2, "--horizn"], "--horizn"),
        ("unique_id,ds,y\na,1,1\n", ["--horizon", 2, "--set", "membres=1"], "membres"),
        ("unique_id,ds,y,p\na,1,1,1\n", ["--horizon", 2, "--known-col", "p"], "--future"),
        ("unique_id,ds,y\na,1,1\na,2,1\na,2,3\n", ["--horizon", 2], "--duplicates"),
        ("unique_id,ds,y\na,1,1\na,2,1\n,3,3\n", ["--horizon", 2], "no id"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(command, tmp_path, text, options, message):
    (tmp_path / "in.csv").write_text(text)
    status, printed, errors = command(
        "forecast", "--input", tmp_path / "in.csv", "--output", tmp_path / "out", *options
    )
    assert (status, printed, errors.count("Error:")) == (2, "", 1)
    assert message in errors.splitlines()[-1]
    assert not list(tmp_path.glob("out/*"))
