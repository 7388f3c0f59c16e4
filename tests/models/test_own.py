"""Models that a user passes as objects."""

import threading
import time

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from flockcast import Forecaster, InputError, RunError
from plugins import Faulty
from samples import assert_same_forecasts, forecast_in_memory, long_table, relative_error, seasonal

SERIES = seasonal(12, 66, growth=0.02)
PAST, TRUTH = (
    long_table({f"s{at:02}": one for at, one in enumerate(SERIES[:, :60])}),
    SERIES[:, 60:],
)
PAST["ds"], LOCK = PAST["ds"].dt.date, threading.Lock()
ALONE = {"combiner": "mean", "validation": {"windows": 1}}


def error_of(run):
    """Repeating the last year is off by 10%."""
    return relative_error(run.to_pandas()["forecast"].to_numpy().reshape(TRUTH.shape), TRUTH)


def test_a_notebooks_function_and_a_regressor_run_on_spark(spark, tmp_path):
    names = {"__name__": "__main__"}
    exec("def grown(values, horizon, season_length): return 1.11 * values[-12:][:horizon]", names)
    members = {
        "mine": names["grown"],
        "ridge": {"model": Ridge(), "grouping": {"method": "kmeans++", "clusters": 2}},
    }
    run = Forecaster(6, members=members, aggregate="total", **ALONE).forecast(
        spark.createDataFrame(PAST), tmp_path
    )
    mine = np.stack(run.to_pandas("member_forecasts").query("member == 'mine'")["forecast"])
    np.testing.assert_allclose(mine, 1.11 * SERIES[:, 48:54])
    assert "ran on Spark" in run.summary()
    assert error_of(run) < 0.04
    assert len(run.to_pandas("models")) == 3
    with pytest.raises(InputError, match="Member 'mine' was given as an object, grown"):
        Forecaster().predict(PAST, tmp_path)
    again = Forecaster(members={"mine": names["grown"]}, engine="local").predict(PAST, tmp_path)
    assert_same_forecasts(again.to_pandas(), run.to_pandas())


def estimators():
    from sktime.forecasting.exp_smoothing import ExponentialSmoothing
    from statsforecast.models import HoltWinters
    from xgboost import XGBRegressor

    return {
        "statsforecast": HoltWinters(12, "M"),
        "sktime": ExponentialSmoothing(trend="add", seasonal="mul", sp=12),
        "xgboost": XGBRegressor(n_estimators=60, n_jobs=1),
        "pipeline": make_pipeline(StandardScaler(), Ridge(0.5)),
    }


def test_estimators_are_stored_without_a_pickle_and_predict_needs_none_of_them(tmp_path):
    run = Forecaster(6, members=estimators(), **ALONE).forecast(PAST, tmp_path)
    for name, rows in run.to_pandas("member_forecasts").groupby("member"):
        assert relative_error(np.stack(rows["forecast"]), TRUTH) < 0.05, name
    stored = run.to_pandas("models")
    assert set(stored["member"]) == {"xgboost", "pipeline"}
    assert all(b"skops.npy" in one and b"unstored" not in one for one in stored["parameters"])
    assert_same_forecasts(Forecaster().predict(PAST, tmp_path).to_pandas(), run.to_pandas())


def test_a_regressor_that_holds_code_is_not_stored_and_is_trained_again(tmp_path):
    members = {"mine": make_pipeline(FunctionTransformer(lambda rows: 2 * rows), Ridge())}
    run = Forecaster(6, members=members, **ALONE).forecast(PAST, tmp_path)
    assert run.to_pandas("models").empty
    again = Forecaster(members=members).predict(PAST, tmp_path)
    assert "'mine' could not be stored safely, and was trained again" in again.summary()
    assert max(error_of(run), error_of(again)) < 0.05


def test_a_function_gets_the_times_and_known_columns_that_it_names():
    def by_plan(values, horizon, season_length, times, known):
        assert len(times) == len(values) + horizon
        return (known["plan"] + times.month)[-horizon:]

    rows = PAST.assign(plan=200.0)
    future = long_table(dict.fromkeys(PAST["unique_id"], (250, 260)), "2020-01-01").rename(
        columns={"y": "plan"}
    )
    outcome, _ = forecast_in_memory(
        rows, future, horizon=2, known_col="plan", members={"mine": by_plan}, **ALONE
    )
    assert outcome.members[:, 0].tolist() == [[251, 262]] * 12


def hangs(horizon):
    time.sleep(30)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda horizon: 1 / 0, "ZeroDivisionError"),
        (hangs, "budget of 0.2 s"),
        (lambda horizon: [1.0], "returned 1 values for a horizon of 6"),
        (lambda horizon: np.full(horizon, np.nan), "finite"),
        (lambda horizon: "text", "could not convert"),
        (lambda horizon: exit(3), "SystemExit"),
    ],
    ids=["raises", "hangs", "short", "nan", "text", "exits"],
)
def test_a_series_on_which_a_function_fails_falls_back_with_the_reason(fault, reason):
    def mine(values, horizon, season_length):
        return fault(horizon) if values[0] == SERIES[3, 0] else np.full(horizon, values[-1])

    members = {"mine": {"model": mine, "seconds": 0.2}, "theta": "batch_theta"}
    outcome, row = forecast_in_memory(PAST, horizon=6, members=members, **ALONE)
    assert np.flatnonzero(outcome.status == "fallback").tolist() == [row["s03"]]
    assert outcome.notes[row["s03"]].startswith(("mine failed", "mine left out"))
    assert reason in outcome.notes[row["s03"]]
    assert relative_error(outcome.forecasts[row["s03"]], TRUTH[3]) < 0.06


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("raises", "no room"),
        ("hangs", "budget of 0.2 s"),
        ("short", "returned 1 values"),
        ("nan", "finite"),
    ],
)
def test_a_regressor_that_fails_on_every_series_stops_the_run_with_the_reason(fault, reason):
    members = {"mine": {"model": Faulty(fault), "seconds": 0.2}, "theta": "batch_theta"}
    with pytest.raises((RunError, InputError), match=f"mine.*{reason}"):
        Forecaster(6, members=members, **ALONE).forecast(PAST)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Ridge, r"is a class. Pass an instance, such as Ridge\(\)"),
        (pd.DataFrame(), "a DataFrame is no model"),
        (lambda values: values, "must take values, horizon and season_length"),
        (
            lambda values, horizon, season_length, lock=LOCK: values,
            "cannot be sent to the workers",
        ),
    ],
)
def test_what_is_no_usable_model_is_refused_at_once(model, message):
    with pytest.raises(InputError, match=message):
        Forecaster(6, members={"mine": model})
