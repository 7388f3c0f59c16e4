"""Nothing grows with the input in one place, and a lost task's file changes no result."""

import shutil

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster, InputError
from flockcast.engines.local.engine import LocalEngine
from samples import (
    CHEAP,
    DAILY,
    LOCAL,
    assert_same_forecasts,
    daily_sales,
    forecasts_by_store,
    read_table,
)


def divide_totals(monkeypatch, group):
    monkeypatch.setattr("flockcast.stages.reconciliation._ONE_TASK", 10)
    monkeypatch.setattr("flockcast.stages.reconciliation._GROUP_SERIES", group)


def counted_run(spark, items, folder):
    """Return the jobs, the times that the input was read, and the bytes that the driver got."""
    history, future = daily_sales(items)
    folder.mkdir()
    history.to_parquet(folder / "sales.parquet")
    future.to_parquet(folder / "future.parquet")
    tracker, context = spark.sparkContext.statusTracker(), spark.sparkContext._jsc.sc()
    before = set(tracker.getJobIdsForGroup())
    samples = {
        "training_series": 100,
        "validation.series": 100,
        "adjust.effects": True,
        "kinds": True,
    }
    Forecaster(7, config=CHEAP, set=samples, **DAILY).forecast(
        folder / "sales.parquet", folder / "out", future=folder / "future.parquet"
    )
    context.listenerBus().waitUntilEmpty()
    jobs = set(tracker.getJobIdsForGroup()) - before
    numbers = {number for job in jobs for number in tracker.getJobInfo(job).stageIds}
    stages = [
        context.statusStore().lastStageAttempt(number)
        for number in numbers
        if tracker.getStageInfo(number)
    ]
    scans = sum(stage.inputRecords() >= len(history) for stage in stages)
    return len(jobs), scans, sum(stage.resultSize() for stage in stages)


@pytest.mark.embedded
def test_more_series_add_no_job_and_no_scan_and_send_the_driver_little(
    spark, tmp_path, monkeypatch
):
    divide_totals(monkeypatch, 500)
    few, many = (counted_run(spark, items, tmp_path / str(items)) for items in (500, 2000))
    assert many[0] <= min(few[0] + 1, 50)
    assert many[1] == few[1] == 3  # The calendar, the categories of dept, and packing.
    assert (many[2] - few[2]) / 6000 < 100


@pytest.mark.parametrize(
    ("levels", "group"),
    [(["item", "store", "total"], 50), (["item", "dept", "total"], 50), (["dept", "store"], 33)],
    ids=["crossed", "nested", "too large for a task"],
)
def test_totals_that_are_settled_in_many_tasks_are_those_of_one(
    tmp_path, monkeypatch, levels, group
):
    history, future = daily_sales(57)
    # No total's history holds these, as they have stopped selling. Their forecasts come on top.
    history.loc[
        (history["item"] % 5 == 0) & (history["ds"] >= sorted(set(history["ds"]))[-4]), "y"
    ] = 0
    forecaster = Forecaster(7, config=LOCAL, reconcile="wls", **DAILY | {"aggregate": levels})
    forecaster.forecast(history, tmp_path, future=future, run_id="one")
    divide_totals(monkeypatch, group)
    forecaster.forecast(history, tmp_path, future=future, run_id="many")
    one, many = (forecasts_by_store(tmp_path, name) for name in ("one", "many"))
    np.testing.assert_allclose(many["forecast"], one["forecast"], rtol=0.001, atol=0.002)
    nodes = read_table(tmp_path, "aggregate_forecasts", "many")
    sums = nodes.groupby(["aggregate", "step"])["forecast"].sum().unstack()
    np.testing.assert_allclose(sums, [many.groupby("step")["forecast"].sum()] * len(levels))


def test_sums_in_two_steps_are_those_in_one(tmp_path, monkeypatch):
    history, future = daily_sales(30)
    forecaster = Forecaster(7, config=CHEAP, **DAILY)
    forecaster.forecast(history, tmp_path, future=future, run_id="one")
    monkeypatch.setattr("flockcast.stages.sums._ONE_STEP", 0)
    monkeypatch.setattr("flockcast.stages.sums._HELD_BYTES", 1000)
    forecaster.forecast(history, tmp_path, future=future, run_id="two")
    assert_same_forecasts(*(forecasts_by_store(tmp_path, name) for name in ("one", "two")))


@pytest.mark.parametrize("stage", ["packed", "siblings", "nodes", "results", "reconciled"])
def test_a_lost_tasks_file_is_not_read_and_one_that_was_committed_stops_the_run(
    tmp_path, monkeypatch, stage
):
    history, future = daily_sales(10)
    forecaster = Forecaster(7, config=CHEAP, engine="local", adjust={"effects": True}, **DAILY)
    write, is_committed = LocalEngine.write_parquet, False

    def twice(self, frame, folder):
        files = write(self, frame, folder)
        if folder.name.startswith(f"{stage}-"):
            shutil.copy(files[0].path, (folder / "part-lost.parquet").path)
            files += [folder / "part-lost.parquet"] * is_committed
        return files

    monkeypatch.setattr(LocalEngine, "write_parquet", twice)
    forecaster.forecast(history, tmp_path, future=future, run_id="lost")
    assert len(read_table(tmp_path, "forecasts")) == 40 * 7
    is_committed = True
    with pytest.raises(InputError, match="Run again"):
        forecaster.forecast(history, tmp_path, future=future, run_id="committed")
    assert len(read_table(tmp_path, "forecasts")) == 40 * 7


def test_a_shock_that_all_series_share_does_not_make_their_sum_outweigh_the_total(tmp_path):
    random = np.random.default_rng(0)
    sales = random.poisson(0.3 * random.lognormal(0, 0.3, 140), (1000, 140))
    history = pd.DataFrame(sales.T, pd.date_range("2024-01-01", periods=140, name="ds")).melt(
        ignore_index=False, var_name="unique_id", value_name="y"
    )
    options = {
        "members": {"only": "seasonal_median"},
        "aim": "median",
        "aggregate": "total",
        "reconcile": "wls",
    }
    Forecaster(7, config=LOCAL, **options).forecast(history.reset_index(), tmp_path)
    # Each series' median is 0, and the total's is 300. They meet halfway.
    assert read_table(tmp_path, "aggregate_forecasts")["forecast"].mean() == pytest.approx(
        150, rel=0.15
    )
