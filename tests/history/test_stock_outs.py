"""Without a column for stock, runs of zeros are planted in sellers of every pace."""

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster
from flockcast.core.batch import Batch
from flockcast.history.zeros import State, Zeros
from flockcast.task import Task
from samples import noisy_panel, read_table

DAYS = pd.date_range("2024-01-01", periods=214)
JUDGED = dict.fromkeys(("effects", "closures", "outliers", "level_shifts", "stopped"), True)
CONFIG = {"members": {"effects": "effects", "smoothing": "smoothing"}, "adjust": JUDGED}


def marked(series):
    batch = Batch.of(list(series * 1.0))
    zeros = Zeros.of({"closures": False, "stock_outs": True}, batch, Task(7, (7,)))
    return (zeros.past == State.OUT_OF_STOCK).reshape(series.shape)


@pytest.mark.parametrize(("rate", "days"), [(50, 3), (3, 8), (0.5, 40)])
def test_a_run_counts_by_the_pace_of_its_series(rate, days):
    series = np.random.default_rng(0).poisson(rate, (200, 300))
    assert marked(series).any(axis=1).mean() < 0.06
    series[:, 100 : 100 + days] = 0
    assert marked(series)[:, 100 : 100 + days].mean() > 0.95


def test_the_zeros_of_a_slow_year_are_no_stock_outs_of_a_brisk_one():
    rates = np.repeat([0.15, 10], 200)
    assert marked(np.random.default_rng(1).poisson(rates, (100, 400))).any(axis=1).mean() < 0.15


def test_a_stock_out_is_listed_and_explains_the_rise_that_a_price_does_not(tmp_path):
    random = np.random.default_rng(2)
    sales, price = random.poisson(30, (20, 214)), np.full((20, 214), 2.0)
    sales[:8, 175:196], price[:8, 175:196] = 0, 3
    price[:, 40:60], price[:8, 200:] = 2.4, 2.4
    rows = noisy_panel(DAYS, sales, 0, price=price)
    past = rows["ds"] < DAYS[200]
    forecaster = Forecaster(14, config=CONFIG, known_col="price", explain=True)
    run = forecaster.forecast(rows[past], tmp_path, future=rows[~past].drop(columns="y"))
    anomalies = read_table(tmp_path, "anomalies")
    listed = anomalies.query("kind == 'stock_out'")
    assert len(listed) == 8 * 21
    assert listed["expected"].mean() == pytest.approx(30, rel=0.05)
    assert "level_shift" not in set(anomalies["kind"])
    assert read_table(tmp_path, "forecasts")["forecast"][: 8 * 14].mean() == pytest.approx(
        30, rel=0.06
    )
    changes = pd.DataFrame(map(dict, read_table(tmp_path, "series")["changes"][:8])).mean()
    assert changes["stock_out"] == pytest.approx(10 * 30, rel=0.1)
    assert abs(changes["price"]) < 20
    assert "Estimated shortfall in runs of zeros in the last 28 days" in run.report()


def test_the_mean_stays_one_of_sales_and_a_lasting_stock_out_is_named(tmp_path):
    random = np.random.default_rng(3)
    stocked = (np.arange(214) + 3 * np.arange(40)[:, None]) % 40 >= 8
    rows = noisy_panel(DAYS, random.poisson(30, (40, 214)) * stocked, 0)
    run = Forecaster(40, config=CONFIG, aim="mean", explain=True).forecast(rows, tmp_path)
    assert read_table(tmp_path, "forecasts")["forecast"].mean() == pytest.approx(24, rel=0.08)
    parts = read_table(tmp_path, "explanations").groupby("component")["value"].mean()
    assert parts["stock_out"] == pytest.approx(-6, abs=1.5)
    out_now = np.count_nonzero(~stocked[:, -2:].any(axis=1))
    assert f"In a run of zeros now: {out_now} series" in run.report()


@pytest.mark.parametrize("is_on", [True, False])
def test_the_judgement_has_a_key_of_its_own_and_says_only_what_it_saw(tmp_path, is_on):
    load = np.full((20, 120), 80.0)
    load[:, 100:106] = 0
    rows = noisy_panel(pd.date_range("2024-01-01", periods=120), load)
    config = {
        "members": {"naive": "seasonal_naive"},
        "adjust": {"effects": True, "stock_outs": is_on},
    }
    run = Forecaster(7, config=config, season=21).forecast(rows, tmp_path)
    lowest = read_table(tmp_path, "forecasts").groupby("step")["forecast"].mean().min()
    assert lowest == pytest.approx(80 * is_on, abs=8)
    assert ("stock_out" in set(read_table(tmp_path, "anomalies")["kind"])) == is_on
    assert ("runs of zeros" in run.summary()) == is_on
    assert "stock" not in run.summary() + run.report()
