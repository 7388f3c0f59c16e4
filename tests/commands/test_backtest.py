import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster, InputError, Run
from flockcast.models.global_.recursive import PooledRegression
from samples import CHEAP, assert_same_forecasts, long_table, read_table, seasonal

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


def test_windows_that_do_not_fit_are_refused(ragged, spark, tmp_path):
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
    assert len(fits) == 2 * (4 + 2)
    assert_same_forecasts(
        *(read_table(tmp_path / name, "backtest_forecasts").drop(columns="actual") for name in "ab")
    )
