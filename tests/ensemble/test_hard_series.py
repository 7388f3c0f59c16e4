"""Inputs that break forecasters, run through the default preset without Spark."""

import numpy as np
import pytest

from flockcast.config.loading import load_settings
from flockcast.task import Task
from samples import forecast_in_memory, long_table, seasonal

RANDOM = np.random.default_rng(0)
HARD = {
    "one value": [5],
    "only nulls": [np.nan] * 5,
    "four points": [10, 12, 9, 11],
    "constant": [7] * 30,
    "all zero": [0] * 30,
    "two equal": [3, 3],
    "infinite": [*range(10, 20), np.inf, *range(21, 30)],
    "rising": 100 * 1.15 ** np.arange(12),
    "erratic": RANDOM.lognormal(3, 1.5, 24),
    "profit": 20 - np.arange(40) + RANDOM.normal(size=40),
    "huge": 1e15 * RANDOM.uniform(1, 2, 30),
    "tiny": 1e-12 * RANDOM.uniform(1, 2, 30),
}


@pytest.fixture(scope="module", params=["among others", "alone"])
def run(request):
    if request.param == "among others":
        others = {f"s{at}": one for at, one in enumerate(seasonal(20))}
        whole = forecast_in_memory(long_table(HARD | others), horizon=12)
        results = dict.fromkeys(HARD, whole)
    else:
        results = {
            name: forecast_in_memory(long_table({name: HARD[name]}), horizon=12, freq="MS")
            for name in HARD
        }

    def result(name):
        outcome, rows = results[name]
        return (
            outcome.forecasts[rows[name]],
            outcome.forecast.bounds[rows[name]],
            outcome.status[rows[name]],
            outcome.notes[rows[name]],
        )

    return result


def test_every_series_with_a_value_gets_finite_nested_intervals(run):
    for name in set(HARD) - {"only nulls"}:
        forecasts, ((lo_80, hi_80), (lo_95, hi_95)), *_ = run(name)
        ordered = np.array([lo_95, lo_80, forecasts, hi_80, hi_95])
        assert np.isfinite(ordered).all(), name
        assert (np.diff(ordered, axis=0) >= 0).all(), name
        assert lo_95.min() >= 0 or name == "profit", name


def test_one_value_falls_back_and_only_nulls_are_skipped(run):
    assert (run("one value")[0].tolist(), run("one value")[2]) == ([5] * 12, "fallback")
    assert run("only nulls")[2] == "skipped"
    assert "none is finite" in run("only nulls")[3]


def test_constants_stay_constant(run):
    assert [set(run(name)[0]) for name in ("constant", "all zero", "two equal")] == [{7}, {0}, {3}]


def test_four_points_get_intervals_of_a_believable_width(run):
    low, high = run("four points")[1][0, :, 0]
    assert 1 < high - low < 20


def test_an_infinite_value_is_missing_and_noted(run):
    assert "infinite values: 1" in run("infinite")[3]
    assert run("infinite")[0][0] == pytest.approx(30, abs=4)


def test_nothing_explodes(run):
    for name in ("rising", "erratic", "huge", "tiny"):
        assert run(name)[0].max() < 4 * max(HARD[name]), name


def test_profit_may_be_forecast_below_zero(run):
    assert run("profit")[0].max() < -10


@pytest.mark.parametrize(("length", "options"), [(39, {}), (10, {"season": 11})])
def test_less_than_a_season_gives_no_seasonal_forecast(length, options):
    values = 100 + 30 * (np.arange(length) == 2) + np.random.default_rng(0).normal(size=length)
    outcome, _ = forecast_in_memory(
        long_table([values], freq="W"), horizon=20, preset="fast", **options
    )
    assert np.ptp(outcome.forecasts) < 8


@pytest.mark.parametrize("aim", ["median", "mean"])
def test_one_sale_in_139_weeks_gives_a_small_forecast(aim):
    outcome, _ = forecast_in_memory(
        long_table([5.0 * (np.arange(139) == 100)], freq="W"), horizon=8, aim=aim
    )
    assert 0 <= outcome.forecasts.min() <= outcome.forecasts.max() < 0.5


def test_the_aim_decides_between_median_and_mean_of_sparse_demand():
    frame = long_table(10.0 * (np.random.default_rng(0).random((80, 60)) < 0.2))
    median, mean = (
        forecast_in_memory(frame, horizon=4, preset="fast", aim=aim)[0]
        for aim in ("median", "mean")
    )
    assert median.forecasts.mean() < 0.3
    assert mean.forecasts.mean() == pytest.approx(2, abs=0.3)


def test_members_read_only_the_history_that_they_need():
    values, members = seasonal(1, 20_000, 24)[0], load_settings({"horizon": 24}).members.values()
    # Hours need two years, to have seen each season's weather.
    for seasons, most in {(7,): 1000, (24, 168): 2 * 8760}.items():
        assert max(member.model.history(Task(24, seasons)) for member in members) <= most
    outcome, _ = forecast_in_memory(long_table([values[:-24]], freq="h"), horizon=24, preset="fast")
    np.testing.assert_allclose(outcome.forecasts[0], values[-24:], rtol=0.1)


def test_a_series_of_zeros_that_ends_in_a_gap_is_forecast_as_zero():
    rows = long_table([[0] * 30 + [np.nan] * 10, *seasonal(3, 40)])
    outcome, row = forecast_in_memory(rows, horizon=2, members={"theta": "batch_theta"})
    assert outcome.forecasts[row["s0"]].tolist() == [0, 0]
