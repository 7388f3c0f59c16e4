"""Weather, clocks, feasts, counters and many origins, each against a planted truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from flockcast import Forecaster
from samples import read_table

pytestmark = pytest.mark.usefixtures("without_spark")
HOURLY = {
    "members": {"effects": "effects", "curves": "curves", "smoothing": "smoothing"},
    "adjust": {"effects": True},
}


def table(times, values, **columns):
    series = np.arange(len(values)).repeat(len(times))
    tiled = {name: np.tile(one, len(values)) for name, one in columns.items()}
    return pd.DataFrame(
        {
            "unique_id": series,
            "ds": times[np.tile(np.arange(len(times)), len(values))],
            "y": values.ravel(),
            **tiled,
        }
    )


def noisy(truth, series=6, noise=0.03):
    return truth * np.random.default_rng(0).lognormal(0, noise, (series, len(truth)))


def forecast(rows, horizon, folder, **options):
    is_past = rows["ds"] < np.unique(rows["ds"])[-horizon]
    future = rows[~is_past].drop(columns="y") if "known_col" in options else None
    Forecaster(horizon, **options).forecast(rows[is_past], folder, future=future)
    return read_table(folder, "forecasts").sort_values(["unique_id", "step"])


def grid(rows, column="forecast"):
    return rows[column].to_numpy().reshape(rows["unique_id"].nunique(), -1)


def member(folder, name):
    return np.stack(read_table(folder, "member_forecasts").query("member == @name")["forecast"])


def weather(days):
    hours = pd.date_range("2023-01-02", periods=24 * days, freq="h")
    fronts = lfilter([1], [1, -0.98], np.random.default_rng(1).normal(0, 1.2, len(hours)))
    return hours, 17 + fronts - 4 * np.cos((hours.hour.to_numpy() - 3) * np.pi / 12)


@pytest.mark.parametrize("ahead", [-9, 9], ids=["cold", "heat"])
def test_cold_and_heat_both_raise_a_load_by_the_hour_and_with_a_lag(tmp_path, ahead):
    hours, temperature = weather(120)
    temperature[-48:] = 17 + ahead
    felt = lfilter([1 / 7], [1, -6 / 7], temperature - 17)
    by_day = 1 + (np.abs(hours.hour.to_numpy() - 14) < 6)
    truth = 100 + 2 * np.maximum(-felt, 0) + 2 * by_day * np.maximum(felt, 0)
    rows = table(hours, noisy(truth, 2, 0.01), temperature=temperature)
    found = forecast(rows, 48, tmp_path, config=HOURLY, known_col="temperature", explain=True)
    assert np.abs(grid(found) / truth[-48:] - 1).mean() < 0.02
    assert np.abs(member(tmp_path, "effects") / truth[-48:] - 1).mean() < 0.07
    parts = read_table(tmp_path, "explanations")
    np.testing.assert_allclose(parts.groupby(["unique_id", "ds"])["value"].sum(), found["forecast"])
    assert parts.query("component == 'temperature'")["value"].mean() > 8


def test_the_latest_hours_move_the_first_steps_and_fade(tmp_path):
    hours = pd.date_range("2023-01-02", periods=24 * 91, freq="h")
    shocks = np.random.default_rng(0).normal(0, 1, (4, len(hours)))
    shocks[:, -30:-24] = 2.5
    misses = lfilter([1], [1, -0.85], shocks)
    forecast(
        table(hours, 100 + 20 * np.sin(hours.hour.to_numpy() * np.pi / 12) + misses),
        24,
        tmp_path,
        config=HOURLY,
    )
    lifted = member(tmp_path, "curves") - 100 - 20 * np.sin(np.arange(24) * np.pi / 12)
    truth = misses[:, -25].mean() * 0.85 ** np.arange(1, 25)
    assert lifted[:, :3].mean() == pytest.approx(truth[:3].mean(), rel=0.25)
    assert abs(lifted[:, -6:].mean()) < truth[0] / 5


@pytest.mark.parametrize(
    ("end", "zone"),
    [
        ("2024-04-05", "Europe/Amsterdam"),
        ("2024-04-10", "Europe/Amsterdam"),
        ("2023-11-09", "America/Chicago"),
    ],
    ids=["spring ahead", "spring just past", "autumn ahead"],
)
def test_every_member_follows_the_local_clock(tmp_path, end, zone):
    hours = pd.date_range(end=end, periods=24 * 63, freq="h", tz=zone)
    truth = 40 + 60.0 * ((hours.hour >= 8) & (hours.hour < 18))
    found = forecast(table(hours, noisy(truth)), 168, tmp_path, preset="fast")
    np.testing.assert_allclose(grid(found).mean(axis=0), truth[-168:], rtol=0.05)
    for name in ("effects", "curves", "smoothing", "seasonal_median", "lightgbm"):
        np.testing.assert_allclose(
            member(tmp_path, name).mean(axis=0), truth[-168:], rtol=0.2, err_msg=name
        )


def test_a_moving_feast_acts_for_weeks(tmp_path):
    days = pd.date_range("2020-01-01", "2024-04-25")
    easters = np.array(
        ["2020-04-12", "2021-04-04", "2022-04-17", "2023-04-09", "2024-03-31"], "M8[D]"
    )
    gaps = (days.to_numpy("M8[D]")[:, None] - easters).astype(int)
    truth = 100 * np.interp(
        gaps[np.arange(len(days)), np.abs(gaps).argmin(axis=1)], [-20, -3, 4, 18], [1, 1.9, 0.6, 1]
    )
    found = forecast(table(days, noisy(truth)), 50, tmp_path, preset="fast")
    assert np.abs(grid(found).mean(axis=0) / truth[-50:] - 1).mean() < 0.04


def test_the_week_differs_by_the_time_of_year(tmp_path):
    days = pd.date_range("2021-01-01", "2023-11-30")
    summer = np.interp(days.dayofyear, [90, 135, 270, 315], [0, 1, 1, 0])
    truth = np.where(days.dayofweek < 5, 100, 60 + 90 * summer)
    found = forecast(table(days, noisy(truth)), 60, tmp_path, preset="fast")
    assert np.abs(grid(found) / truth[-60:] - 1).mean() < 0.035


@pytest.mark.parametrize("aim", ["median", "mean"])
def test_a_counter_adds_its_usual_amounts_and_never_goes_back(tmp_path, aim):
    days = pd.date_range("2023-01-02", periods=228)
    rate = np.where(days.dayofweek < 5, 100.0, 10)
    values = noisy(rate, 60, 0.2)
    values[:40] = 1e6 + values[:40].cumsum(axis=1)
    rows = table(days, values)
    rows.loc[(rows["unique_id"] == 0) & rows["ds"].isin(days[[50, 51, 199]]), "y"] = np.nan
    found = forecast(rows, 28, tmp_path, preset="fast", aim=aim, explain=True)
    point, low, high = (grid(found, name)[:40] for name in ("forecast", "lo_80", "hi_80"))
    np.testing.assert_allclose(np.diff(point).mean(axis=0), rate[-27:], rtol=0.08)
    np.testing.assert_allclose(point[1:, 0] - values[1:40, -29], rate[-28], atol=20)
    # The first series lacks its last reading, whose amount has a deviation of 20.
    assert point[0, 0] - values[0, -29] == pytest.approx(rate[-28], abs=45)
    assert (np.diff([point, low, high]) >= 0).all()
    assert (low[1:, 0] >= values[1:40, -29]).all()
    assert 0.7 < np.mean((low <= values[:40, -28:]) & (values[:40, -28:] <= high)) < 0.93
    aimed = rate[-28:] * (np.exp(0.2**2 / 2) if aim == "mean" else 1)
    np.testing.assert_allclose(grid(found)[40:].mean(axis=0), aimed, rtol=0.1)
    notes = read_table(tmp_path, "series").sort_values("unique_id")["notes"]
    assert notes.str.contains("counter").tolist() == [True] * 40 + [False] * 20
    parts = read_table(tmp_path, "explanations")
    np.testing.assert_allclose(parts.groupby(["unique_id", "ds"])["value"].sum(), found["forecast"])


def test_one_long_series_gets_weights_and_bands_by_the_hour_from_many_origins(tmp_path):
    hours = pd.date_range("2023-01-02", periods=24 * 200, freq="h")
    deviation = np.where((hours.hour >= 12) & (hours.hour < 18), 8, 1)
    values = (
        100
        + 30 * np.sin(hours.hour.to_numpy() * np.pi / 12)
        + np.random.default_rng(0).normal(0, deviation)
    )
    members = {"curves": "curves", "naive": "seasonal_naive", "drift": "drift"}
    run = Forecaster(24, members=members).backtest(table(hours, values[None]), tmp_path, windows=8)
    rows = read_table(tmp_path, "backtest_forecasts")
    halves = (rows["hi_80"] - rows["lo_80"]).groupby(rows["ds"].dt.hour).mean() / 2
    assert halves[[3, 4, 5, 6]].mean() == pytest.approx(1.28, rel=0.35)
    assert halves[[14, 15]].mean() == pytest.approx(8 * 1.28, rel=0.25)
    assert read_table(tmp_path, "weights").set_index("member")["weight"]["curves"] > 0.8
    assert "12:00 to 14:59" in run.summary()


def test_prices_that_dip_below_zero_for_hours_are_no_change_of_level(tmp_path):
    hours = pd.date_range("2023-01-02", periods=24 * 100, freq="h")
    truth = 30 + 10 * np.sin(hours.hour.to_numpy() * np.pi / 12)
    values = noisy(truth, 2)
    for first in (500, 1200, 2000):
        values[:, first : first + 20] = -15
    found = forecast(table(hours, values), 24, tmp_path, preset="fast")
    np.testing.assert_allclose(grid(found).mean(axis=0), truth[-24:], rtol=0.06)
