import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster, InputError, Run
from flockcast.models.global_.papers import PooledRegression
from samples import CHEAP, assert_same_forecasts, long_table, noisy_panel, read_table, seasonal

MEMBERS = {"members.trees": {"model": "lightgbm", "rounds": 10}}


@pytest.fixture(scope="module")
def ragged():
    """Series with gaps, which end on different dates. The whole ends in December 2019."""
    series = seasonal(24)
    series[:3, 46:50] = np.nan
    frame = long_table([values[: 60 - at % 5] for at, values in enumerate(series)])
    return pd.concat(
        [
            frame,
            long_table({"ended": range(9), "flat": [4] * 60}),
            long_table({"new": [1, 2, 3]}, "2019-10-01"),
        ]
    )


@pytest.fixture(scope="module")
def backtested(spark, ragged, tmp_path_factory):
    folder = tmp_path_factory.mktemp("backtest")
    Forecaster(6, config=CHEAP, set=MEMBERS).backtest(ragged, folder, windows=2)
    return folder


def test_values_after_a_cutoff_change_no_forecast_made_at_it(ragged, backtested, tmp_path):
    later = ragged["ds"] > "2018-12-01"
    changed = ragged.assign(
        y=ragged["y"].mask(later, np.random.default_rng(0).normal(0, 1e4, len(ragged)))
    )
    Forecaster(6, config=CHEAP, set=MEMBERS).backtest(changed, tmp_path, windows=2)
    before, after = (
        read_table(folder, "backtest_forecasts").drop(columns="actual")
        for folder in (backtested, tmp_path)
    )
    first = before["window"] == 1
    assert (set(before["cutoff"][first]), first.sum()) == ({pd.Timestamp("2018-12-01")}, 25 * 6)
    assert_same_forecasts(before[first], after[first])
    assert not np.allclose(before["forecast"][~first], after["forecast"][~first])


def test_metrics_agree_with_the_stored_forecasts(backtested):
    forecasts = read_table(backtested, "backtest_forecasts").dropna()
    metrics = read_table(backtested, "metrics")
    assert set(metrics["member"]) == {"ensemble", "seasonal_naive", "regression", "theta", "trees"}
    errors = (
        200
        * (forecasts["forecast"] - forecasts["actual"]).abs()
        / (forecasts["forecast"] + forecasts["actual"])
    )
    inside = 100.0 * forecasts["actual"].between(forecasts["lo_80"], forecasts["hi_80"])
    ensemble = metrics[metrics["member"] == "ensemble"]
    keys = [forecasts["unique_id"], forecasts["window"]]
    np.testing.assert_allclose(ensemble["smape"], errors.groupby(keys).mean())
    np.testing.assert_allclose(ensemble["coverage_80"], inside.groupby(keys).mean())


def test_the_summary_ranks_members_and_counts_what_it_left_out(backtested):
    summary = Run(backtested).summary()
    assert (
        "Cutoff 2018-12-01: 25 series scored, 1 without history and 1 without later values"
        in summary
    )
    assert "undefined and left out: MASE 2" in summary
    assert "Friedman" in summary
    assert summary.index("  ensemble ") < summary.index("  seasonal_naive ")


def test_the_report_of_a_backtest_has_the_diagram(backtested):
    page = Run(backtested).report()
    assert "Critical-difference diagram" in page
    assert "Worst series" in page


@pytest.mark.usefixtures("spark")
def test_windows_that_do_not_fit_are_refused(ragged, tmp_path):
    with pytest.raises(InputError, match="Lower --windows"):
        Forecaster(20, config=CHEAP).backtest(ragged, tmp_path)


@pytest.mark.parametrize("step", [6, 2])
def test_a_window_is_validated_on_the_forecasts_before_it_without_a_leak(
    ragged, tmp_path, step, monkeypatch
):
    fits, fit = [], PooledRegression.fit
    monkeypatch.setattr(PooledRegression, "fit", lambda *given: fits.append(1) or fit(*given))
    options = {
        "members": {"pooled": "pooled_regression", "theta": "batch_theta"},
        "engine": "local",
    }
    later = ragged["ds"] > "2019-06-01"
    for name, rows in {"a": ragged, "b": ragged.assign(y=ragged["y"].mask(later, 1e4))}.items():
        Forecaster(6, window_step=step, **options).backtest(rows, tmp_path / name, windows=4)
    assert len(fits) == 2 * (4 + 1)
    assert_same_forecasts(
        *(read_table(tmp_path / name, "backtest_forecasts").drop(columns="actual") for name in "ab")
    )


def test_siblings_totals_and_judgements_read_nothing_after_a_cutoff(tmp_path, without_spark):
    series = seasonal(24, 48, noise=0.05)
    series[0, 40:], series[1, 41:] = 0, 2 * series[1, 41:]  # Both are in doubt at the last cutoff.
    frame = long_table(dict(enumerate(series)))
    frame = frame.assign(item=frame["unique_id"] // 4, shop=frame["unique_id"] % 4)
    later = frame["ds"] > "2018-08-01"
    spoiled = frame.assign(
        y=frame["y"].mask(later, np.random.default_rng(0).integers(3, size=len(frame)) * 1e4)
    )
    small = {"members.lightgbm.rounds": 20, "members.random_trees": None}
    for name, rows in {"a": frame, "b": spoiled}.items():
        forecaster = Forecaster(
            4, preset="fast", id_col=["item", "shop"], aggregate="shop", set=small
        )
        forecaster.backtest(rows, tmp_path / name, windows=2)
    for table, keys in (
        ("backtest_forecasts", ["item", "shop"]),
        ("aggregate_forecasts", ["shop"]),
    ):
        before, after = (
            read_table(tmp_path / name, table).set_index([*keys, "window", "step"]).sort_index()
            for name in "ab"
        )
        assert_same_forecasts(before.drop(columns="actual"), after.drop(columns="actual"))
    notes = "".join(read_table(tmp_path / "a", "series")["notes"])
    assert ("may have stopped" in notes, "level shift in doubt" in notes) == (True, True)


def test_tuning_sees_neither_the_validation_nor_a_backtests_windows(
    past, tmp_path, without_spark, monkeypatch
):
    ends, fit = [], PooledRegression.fit
    monkeypatch.setattr(
        PooledRegression, "fit", lambda *given: ends.append(given[1].lengths.max()) or fit(*given)
    )
    member = {"model": "pooled_regression", "tuning": {"trials": 1, "ranges": {"lags": [2, 14]}}}
    options = {"members": {"pooled": member}, "validation": {"windows": 1}}
    Forecaster(6, **options).forecast(past[past["ds"] < "2019-07"], tmp_path, run_id="tuned")
    assert sorted(ends) == [54 - 12, 54 - 6, 54]
    Forecaster(6, tuned_from="tuned", **options).backtest(past, tmp_path, windows=1)
    with pytest.raises(InputError, match=r"up to 2019-06-01.*begin after 2018-12-01"):
        Forecaster(6, tuned_from="tuned", **options).backtest(past, tmp_path, windows=2)


def test_the_mean_is_ranked_by_squared_error_and_coverage_is_shown_by_step_and_event(
    tmp_path, without_spark
):
    random, weeks = np.random.default_rng(0), pd.date_range("2021-01-04", periods=60, freq="W-MON")
    deal = 1 * (random.random((80, 60)) < 0.15)
    frame = noisy_panel(weeks, 100 * (1 + deal), 0.1, deal=deal)
    options = {
        "members": {"effects": "effects"},
        "adjust": {"effects": True},
        "known_col": "deal",
        "aim": "mean",
    }
    run = Forecaster(8, **options).backtest(frame, tmp_path, windows=1)
    rows = read_table(tmp_path, "backtest_forecasts").assign(deal=deal[:, -8:].ravel())
    inside = 100 * rows["actual"].between(rows["lo_80"], rows["hi_80"])
    lines = {
        line.split("  ")[1]: line.split()
        for line in run.summary().splitlines()[::-1]
        if line.startswith("  ")
    }
    assert lines["periods with an event"][-2] == f"{inside[rows['deal'] == 1].mean():.1f}%"
    assert lines["steps 7 to 8"][-2] == f"{inside[rows['step'] >= 7].mean():.1f}%"
    assert (float(lines["ensemble"][2]) < 0.2, lines["seasonal_naive"][2]) == (True, "1.000")
    assert "Achieved against promised" in run.report()


def test_a_later_launch_moves_no_forecast_and_a_replaced_item_is_scored_in_its_successor():
    values = seasonal(7, 60)
    values[0, 40:], values[1, :40] = 5, 0
    rows, links = long_table(values), pd.DataFrame({"unique_id": ["s1"], "from_unique_id": ["s0"]})
    launch = long_table({f"new{at}": [9, 9] for at in range(20)}, "2019-11-01")
    forecaster = Forecaster(2, members={"theta": "batch_theta", "naive": "naive"}, successors=links)
    without, with_launch = (
        forecaster.backtest(one, windows=1).to_pandas() for one in (rows, pd.concat([rows, launch]))
    )
    assert_same_forecasts(without, with_launch)
    assert without["actual"][:4].tolist() == pytest.approx([0, 0, *(values[1, -2:] + 5)])
