"""The notebooks and the bundle's task, on local Spark with stand-ins for Databricks' globals."""

import os
import re
import runpy
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml

from flockcast import Run
from local_cluster import PROJECT
from samples import assert_same_forecasts, noisy_panel, read_table


def run_notebook(name, spark, **values):
    """Return what the notebook displayed, and last its exit value."""
    file, widgets, shown = PROJECT / f"notebooks/{name}.py", {}, []

    def declare(widget, default, *rest):
        widgets[widget] = str(values.pop(widget, default))

    dbutils = SimpleNamespace(
        widgets=SimpleNamespace(text=declare, dropdown=declare, get=widgets.__getitem__),
        notebook=SimpleNamespace(exit=shown.append),
    )
    assert file.read_text().startswith("# Databricks notebook source\n")
    displays = {
        "display": lambda frame: shown.append(frame.toPandas()),
        "displayHTML": shown.append,
    }
    runpy.run_path(file, {"spark": spark, "dbutils": dbutils, **displays})
    assert not values
    return shown


@pytest.mark.scenario
def test_the_quick_start_shows_forecasts_and_charts(spark, history, tmp_path):
    forecasts, charts, noted = run_notebook(
        "quick_start", spark, input=history, output=tmp_path / "out"
    )
    assert (len(forecasts), charts.count("History and forecast"), len(noted)) == (30 * 12, 4, 0)


@pytest.mark.scenario
def test_the_backtest_shows_the_error_of_every_cluster(spark, history, tmp_path):
    clusters, report = run_notebook(
        "backtest_and_clusters", spark, input=history, output=tmp_path / "out", windows=1
    )
    assert set(clusters.groupby("partition")["forecasts"].sum()) == {30}
    assert clusters["smape"].between(0.5, 10).all()
    assert "Clusters" in report


@pytest.mark.scenario
def test_an_own_model_is_compared_and_goes_to_production(spark, tmp_path):
    page, forecasts = run_notebook(
        "own_model", spark, trial=tmp_path / "trial", production=tmp_path / "live"
    )
    assert "share 72 values of 6 series in 2 windows" in page
    # The southern shop sells 11.25 toys a day in December, at 24 each.
    toys = forecasts.query("Region == 'South' and Product == 'Toys' and step == 1")
    assert toys["forecast"].item() == pytest.approx(11.25 * 31 * 24, rel=0.15)


@pytest.mark.scenario
def test_order_lines_become_totals_stock_and_reasons(spark, tmp_path):
    weeks, random = pd.date_range("2022-01-03", periods=64, freq="W-MON"), np.random.default_rng(0)
    promo = random.random((12, 64)) < 0.25
    rows = noisy_panel(weeks, 50 + 25 * promo, promo=promo)
    rows = rows.assign(
        store=rows["unique_id"] % 3, item=rows["unique_id"] // 3, week=rows["ds"].dt.date
    )
    rows.loc[20, "y"] *= 2
    lines = pd.concat(
        rows.assign(day=(rows["ds"] + pd.Timedelta(days=at)).dt.date, quantity=rows["y"])
        for at in (1, 6)
    )
    spark.createDataFrame(lines[["store", "item", "day", "quantity"]]).createOrReplaceTempView(
        "lines"
    )
    spark.createDataFrame(rows[rows["promo"]][["store", "item", "week"]]).createOrReplaceTempView(
        "planned"
    )
    totals, stock, reasons, odd, months, page, scores = run_notebook(
        "orders_to_reasons",
        spark,
        orders="lines",
        promotions="planned",
        output=tmp_path / "out",
        horizon=4,
    )
    total = totals[totals["aggregate"] == "total"].sort_values("step")["forecast"]
    np.testing.assert_allclose(total, (100 + 50 * promo[:, 60:]).sum(axis=0), rtol=0.03)
    assert (stock["q_0_97"] / stock["forecast"]).between(1.01, 1.2).all()
    lift = reasons.sort_values(["item", "store", "week"])["promo"]
    np.testing.assert_allclose(lift, 50 * promo[:, 60:].ravel(), atol=5)
    # Beside the planted spike, only noise beyond 3.5 deviations may be listed.
    far = rows[abs(rows["y"] / (50 + 25 * rows["promo"]) - 1) > 3.5 * 0.03]
    listed, allowed = (
        set(zip(one["store"], one["item"], one["week"], strict=True)) for one in (odd, far)
    )
    assert {(0, 0, weeks[20].date())} <= listed <= allowed
    assert months.sort_values("week")["complete"].tolist() == [True, False]
    assert "Needs attention" in page
    assert "<td>a fair</td>" in scores
    assert "<td>harmed</td>" in scores


@pytest.mark.scenario
def test_the_bundle_trains_and_the_scheduled_notebook_predicts(
    spark, command, history, tmp_path, monkeypatch
):
    bundle, output = yaml.safe_load((PROJECT / "conf/databricks.yml").read_text()), tmp_path / "out"
    (task,) = bundle["resources"]["jobs"]["nightly_forecast"]["tasks"]
    values = {"var.input": history, "var.output": output, "workspace.file_path": PROJECT}
    arguments = [
        re.sub(r"\$\{(.+?)\}", lambda name: str(values[name[1]]), one).replace(
            "{{job.run_id}}", "7"
        )
        for one in task["python_wheel_task"]["parameters"]
    ]
    assert command(*arguments)[0] == 0
    monkeypatch.chdir(PROJECT / "notebooks")
    (run_id,) = run_notebook(
        "scheduled_run", spark, input=history, output=output, command="predict"
    )
    assert run_id == Run(output).run_id != "job-7"
    assert_same_forecasts(*(read_table(output, "forecasts", name) for name in ("job-7", run_id)))


@pytest.mark.parametrize(("flag", "spark_packages"), [("", 2), ("1", 0)])
def test_a_build_for_a_platform_adds_no_second_spark_and_no_tensorflow(
    tmp_path, flag, spark_packages
):
    subprocess.run(
        [sys.executable, "setup.py", "--quiet", "egg_info", "--egg-base", tmp_path],
        cwd=PROJECT,
        env=os.environ | {"FLOCKCAST_WITHOUT_SPARK": flag},
        check=True,
    )
    required = (tmp_path / "flockcast.egg-info/requires.txt").read_text().split("\n\n")[0]
    assert (required.count("spark"), "lightgbm" in required) == (spark_packages, True)
    assert ("tensorflow" in required) == (not flag)
