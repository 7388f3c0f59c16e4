"""Collapses that are over, times that are ignored, and totals of series that are shut."""

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster
from samples import forecast_in_memory, noisy_panel, pack, read_table

CONFIG = {
    "members": {"effects": "effects", "smoothing": "smoothing", "theta": "batch_theta"},
    "adjust": dict.fromkeys(("effects", "closures", "outliers", "level_shifts", "stopped"), True),
}
MONTHS = pd.date_range("2014-01-01", periods=120, freq="MS")
SEASON = 1000 + 300 * np.cos(MONTHS.month.to_numpy() * np.pi / 6)


def forecast(times, truth, horizon, **options):
    rows = noisy_panel(times[:-horizon], truth[:-horizon])
    return forecast_in_memory(rows, horizon=horizon, **CONFIG | options)[0]


@pytest.mark.parametrize(
    "knots",
    [
        {59: 1, 61: 0.03, 80: 0.08, 93: 1},
        {70: 1, 71: 0.3, 75: 0.3, 104: 1},
        {88: 1, 89: 2.5, 94: 2.5, 103: 1},
        {60: 1, 61: 0.1, 70: 0.7, 71: 0.2, 85: 1},
    ],
    ids=["collapse", "slow return", "boom", "two waves"],
)
def test_a_change_is_over_when_the_level_is_back(knots):
    truth = SEASON * np.interp(np.arange(120), list(knots), list(knots.values()))
    outcome = forecast(MONTHS, truth, 12)
    assert outcome.forecasts.mean(axis=0) == pytest.approx(truth[-12:], rel=0.04)
    low, high = (outcome.forecast.bounds[:, 1, side].mean(axis=0) / truth[-12:] for side in (0, 1))
    assert low.min() > 0.75
    assert high.max() < 1.3
    assert (
        np.mean(["shock: " in notes and "level shift" not in notes for notes in outcome.notes])
        >= 0.9
    )


def test_what_a_recovery_lacks_is_the_new_level():
    truth = SEASON * np.interp(np.arange(120), [59, 60, 70, 80], [1, 0.05, 0.05, 0.6])
    outcome = forecast(MONTHS, truth, 12)
    assert outcome.forecasts.mean(axis=0) == pytest.approx(truth[-12:], rel=0.05)
    assert (outcome.forecast.bounds[:, 1, 1] / truth[-12:]).max() < 2


def test_growth_after_a_lasting_drop_is_no_recovery():
    truth = SEASON * 1.012 ** np.arange(120) * np.where(np.arange(120) < 60, 1, 0.6)
    outcome = forecast(MONTHS, truth, 12)
    assert outcome.forecasts.mean(axis=0) == pytest.approx(truth[-12:], rel=0.06)
    assert not any("shock" in notes for notes in outcome.notes)


@pytest.mark.parametrize("ignored", ["2020-03..2022-02", "2021-06..2022-08"])
def test_an_ignored_time_teaches_no_correction_and_no_band(ignored):
    first, last = ignored.split("..")
    truth = SEASON * 1.004 ** np.arange(120)
    seen = np.where(MONTHS.to_series().between(first, last), 0.1 * truth, truth)
    outcome = forecast(MONTHS, seen, 12, ignore=ignored, aim="mean")
    assert outcome.forecasts.mean() == pytest.approx(truth[-12:].mean(), rel=0.03)
    assert (np.ptp(outcome.forecast.bounds[:, 0], axis=1) / truth[-12:]).mean() < 0.2


HOURS, DAYS = (
    pd.date_range("2024-01-01", periods=168 * 6, freq="h"),
    pd.date_range("2021-06-01", "2024-01-02"),
)


@pytest.mark.parametrize(
    ("times", "is_open", "horizon"),
    [
        (HOURS, (HOURS.dayofweek < 5) & (HOURS.hour >= 9) & (HOURS.hour < 17), 168),
        (DAYS, ~DAYS.strftime("%m-%d").isin(["12-24", "12-25", "12-26"]), 7),
    ],
    ids=["Sunday night", "Christmas"],
)
def test_a_total_knows_that_its_parts_are_only_shut(tmp_path, times, is_open, horizon):
    sales = np.random.default_rng(0).poisson(50 * is_open, (12, len(times)))
    rows = noisy_panel(times[:-horizon], sales[:, :-horizon], noise=0)
    Forecaster(horizon, config=CONFIG, aggregate="total").forecast(rows, tmp_path)
    total = read_table(tmp_path, "aggregate_forecasts")[is_open[-horizon:]]
    assert total[["lo_80", "hi_80"]].mean().tolist() == pytest.approx([569, 631], abs=25)


@pytest.mark.parametrize(
    ("freq", "reach"), [("15min", 96), ("h", 24), ("D", 14), ("W", 6), ("QS", 4)]
)
def test_a_level_spans_the_same_time_whatever_the_season(freq, reach):
    rows = noisy_panel(pd.date_range("2020-01-05", periods=30, freq=freq), np.ones(30))
    assert {pack(rows, season=season)[1].reach for season in (4, 7, 168)} == {reach}
