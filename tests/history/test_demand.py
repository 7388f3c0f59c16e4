"""With --in-stock-col, demand is planted, sales are cut off, and demand must come back."""

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster, InputError
from flockcast.history.cleaning import cleaned
from samples import LOCAL, assert_same_forecasts, forecast_in_memory, noisy_panel, pack, read_table

DAYS = pd.date_range("2024-01-01", periods=140)
RATE = np.where(DAYS.dayofweek >= 5, 30.0, 20.0)
STOCK = {"in_stock_col": "in_stock"}
MEMBERS = {"members": {"effects": "effects", "smoothing": "smoothing"}, "adjust": {"effects": True}}


def sold_out(rates, stock=22):
    """The shelf is filled each morning, and is empty from the sale of its last unit."""
    random = np.random.default_rng(0)
    demand = random.poisson(rates)
    shares = np.where(demand > stock, random.beta(stock, np.maximum(demand - stock + 1, 1)), 1)
    return demand, noisy_panel(DAYS, np.minimum(demand, stock), 0, in_stock=shares)


def test_selling_out_on_good_days_lowers_neither_the_forecast_nor_the_band():
    _, rows = sold_out(np.tile(RATE, (60, 1)))
    outcome, _ = forecast_in_memory(rows, horizon=7, aim="mean", **STOCK, **MEMBERS)
    assert outcome.forecasts.mean(axis=0) == pytest.approx(RATE[:7], rel=0.04)
    later = np.random.default_rng(1).poisson(RATE[:7], (50, 60, 7))
    low, high = outcome.forecast.bounds[:, 0].transpose(1, 0, 2)
    assert ((low <= later) & (later <= high))[:, :, 5:].mean() == pytest.approx(0.8, abs=0.07)


def test_a_promotion_that_sold_out_early_keeps_its_size():
    promoted = np.random.default_rng(2).random((40, 140)) < 0.1
    _, rows = sold_out(np.where(promoted, 90, 20), stock=40)
    batch, task = pack(rows, **STOCK)
    demand = cleaned(batch, task).values.reshape(40, -1)
    is_promoted = promoted[[int(key.strip('[]"')) for key in batch.keys]]
    assert demand[is_promoted].mean() == pytest.approx(90, rel=0.08)


@pytest.mark.parametrize("rate", [0.3, 12])
def test_an_empty_shelf_up_to_the_end_is_unknown_and_no_end_of_the_item(rate):
    random = np.random.default_rng(3)
    stocked = np.ones((80, 140), bool)
    stocked[:, 40:60], stocked[::2, -25:] = False, False
    rows = noisy_panel(DAYS, random.poisson(rate, (80, 140)) * stocked, 0, in_stock=stocked)
    outcome, row_of = forecast_in_memory(rows, horizon=7, aim="mean", **STOCK, **MEMBERS)
    out_of_stock = [row_of[str(item)] for item in range(0, 80, 2)]
    assert outcome.forecasts[out_of_stock].mean() == pytest.approx(
        rate, rel=0.12 if rate < 1 else 0.03
    )
    assert all(
        notes.startswith("out of stock: 45 periods") for notes in outcome.notes[out_of_stock]
    )


def test_the_demand_of_a_history_reads_nothing_after_its_cutoff():
    _, rows = sold_out(np.tile(RATE, (3, 1)))
    changed = rows.assign(y=rows["y"] * np.where(rows["ds"] >= DAYS[-7], 9, 1))
    first, second = (
        cleaned(batch.hold_out(7), task)
        for batch, task in (pack(table, **STOCK) for table in (rows, changed))
    )
    np.testing.assert_array_equal(first.values, second.values)
    assert second.actual.mean() > 8 * first.actual.mean()


def test_an_item_that_was_never_in_stock_still_has_a_forecast():
    rows = noisy_panel(DAYS, np.zeros((1, 140)), in_stock=0)
    outcome, _ = forecast_in_memory(rows, horizon=3, **STOCK, **LOCAL)
    assert outcome.forecasts.tolist() == [[0, 0, 0]]
    assert "never in stock" in outcome.notes[0]


@pytest.mark.parametrize(
    "texts", [("yes", "No", "0,5"), ("TRUE", "false", "50%"), ("ja", "0", ".5")]
)
def test_flags_and_shares_are_read_as_people_write_them(texts):
    batch, _ = pack(noisy_panel(DAYS[:3], [[4, 0, 2]], 0, in_stock=np.array(texts)), **STOCK)
    assert batch.in_stock.tolist() == [1, 0, 0.5]


@pytest.mark.parametrize("value", [-0.1, 16])
def test_a_share_outside_0_to_1_is_refused_by_name(value):
    rows = noisy_panel(DAYS[:3], [[4, 0, 2]], in_stock=[1, value, 1])
    with pytest.raises(InputError, match=f"'in_stock'.*holds {value} for series '0' at 2024-01-02"):
        pack(rows, **STOCK)


def with_gaps():
    """Ten items that sell 20. Five are out for the last ten days, and one sells twice without stock."""
    shares = np.ones((10, 140))
    shares[:5, -10:] = 0
    rows = noisy_panel(DAYS, 20 * shares, in_stock=shares)
    rows.loc[[1300, 1301], "in_stock"] = 0
    return rows


def test_the_tables_and_the_report_give_the_lost_sales(tmp_path):
    options = {"aggregate": "total", "explain": True, **STOCK}
    run = Forecaster(7, config=MEMBERS, **options).forecast(with_gaps(), tmp_path)
    assert read_table(tmp_path, "aggregate_forecasts")["forecast"].mean() == pytest.approx(
        200, rel=0.02
    )
    listed = read_table(tmp_path, "anomalies").query("kind == 'stock_out'")
    assert (len(listed), listed["actual"].sum()) == (50, 0)
    assert listed["expected"].to_numpy() == pytest.approx(20, rel=0.05)
    assert "50 periods had no stock" in run.summary()
    assert "2 periods marked as out of stock have sales" in run.summary()
    assert "Out of stock now: 5 series" in run.report()
    changes = dict(read_table(tmp_path, "series")["changes"][0])
    assert changes["stock_out"] == pytest.approx(7 * 20, rel=0.05)


def test_a_backtest_and_score_judge_stocked_periods_alone(tmp_path):
    rows, forecaster = with_gaps(), Forecaster(14, config=LOCAL, **STOCK)
    backtest = forecaster.backtest(rows, tmp_path, windows=1)
    assert read_table(tmp_path, "backtest_forecasts")["actual"].isna().sum() == 50
    forecaster.forecast(rows[rows["ds"] < DAYS[-14]], tmp_path)
    for run in (backtest, Forecaster().score(rows, tmp_path)):
        assert "50 values were left out" in run.summary()
        errors = read_table(tmp_path, "metrics", run.run_id).query("member == 'ensemble'")
        assert errors["wape"].max() < 6


def test_both_engines_and_predict_give_the_same_demand(spark, tmp_path):
    _, rows = sold_out(np.tile(RATE, (6, 1)))
    for engine in ("local", "spark"):
        Forecaster(3, config=LOCAL, engine=engine, **STOCK).forecast(rows, tmp_path, run_id=engine)
    Forecaster(engine="local").predict(rows, tmp_path, run_id="again")
    local, *others = (
        read_table(tmp_path, "forecasts", run_id) for run_id in ("local", "spark", "again")
    )
    for other in others:
        assert_same_forecasts(local, other)
