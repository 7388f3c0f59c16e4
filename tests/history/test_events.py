"""Promotions, holidays and closures in the right place, and history that misleads."""

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter

from flockcast import InputError
from flockcast.calendars.holidays import named_holidays
from samples import forecast_in_memory, noisy_panel, pack

MONTHS = pd.date_range("2017-01-01", periods=54, freq="MS")
SEASON = 100 + 30 * np.sin(MONTHS.month.to_numpy() * np.pi / 6)
JUDGED = dict.fromkeys(("effects", "closures", "outliers", "level_shifts", "stopped"), True)
# One member that models events, and one that relies on their being taken out and put back.
TWO_MEMBERS = {"members": {"effects": "effects", "smoothing": "smoothing"}, "adjust": JUDGED}


def ahead(frame, horizon, **options):
    """Hold out the end. Return the outcome, and its mean forecast by step."""
    held = frame["ds"] >= sorted(set(frame["ds"]))[-horizon]
    future = frame[held].drop(columns="y") if options.get("known_col") else None
    outcome, _ = forecast_in_memory(
        frame[~held],
        future,
        horizon=horizon,
        **{"preset": "fast", "validation": {"windows": 1}} | options,
    )
    return outcome, outcome.forecasts.mean(axis=0)


def test_a_closed_day_is_exactly_zero_whatever_the_floor_unless_that_is_switched_off():
    days = pd.date_range("2023-01-01", periods=214)
    open = (np.random.default_rng(1).random((12, 214)) > 0.15).astype(int)
    frame = noisy_panel(days, (100 + 20 * (days.dayofweek == 5)) * open, open=open)
    outcome, _ = ahead(frame, 14, known_col="open", floor=50, **TWO_MEMBERS)
    closed = open[[int(key[2:-2]) for key in outcome.key], -14:] == 0
    assert not outcome.forecast.paths.transpose(0, 2, 1)[closed].any()
    assert outcome.forecasts[~closed].min() > 92
    assert set(outcome.notes) == {"closed: the forecast is 0 when open is 0"}

    # This floor is above the weekdays' sales, so it shows in every open day's forecast.
    options = {"known_col": "open", "floor": 110, **TWO_MEMBERS}
    outcome, _ = ahead(frame, 14, **options)
    assert not outcome.forecast.paths.transpose(0, 2, 1)[closed].any()
    assert outcome.forecast.paths.transpose(0, 2, 1)[~closed].min() == 110

    outcome, _ = ahead(frame, 14, **options | {"adjust": JUDGED | {"closures": False}})
    assert outcome.forecast.paths.transpose(0, 2, 1)[closed].min() == 110
    assert not any("closed" in note for note in outcome.notes)


def test_each_country_has_its_own_holidays_and_each_holiday_its_own_effect():
    days = pd.date_range("2020-06-01", "2023-07-16")
    dates = days.month * 100 + days.day
    lift = {
        "US": np.where(dates == 704, 2, 1) * (dates != 1225),
        "FR": np.where(dates == 714, 0.4, 1),
    }
    countries = np.array(["US", "FR"] * 6)
    frame = noisy_panel(days, [100 * lift[one] for one in countries], land=countries[:, None])
    outcome, _ = ahead(frame, 16, holidays="land", **TWO_MEMBERS)
    for row, key in enumerate(outcome.key):
        np.testing.assert_allclose(
            outcome.forecasts[row], 100 * lift[countries[int(key[2:-2])]][-16:], rtol=0.1
        )


@pytest.mark.parametrize(
    ("holidays", "message"), [("land", "holds 'Germany'"), ("country", "no such column")]
)
def test_a_wrong_country_is_refused(holidays, message):
    with pytest.raises(InputError, match=message):
        pack(noisy_panel(MONTHS, SEASON, land="Germany"), holidays=holidays)


@pytest.mark.parametrize(
    ("country", "name", "end"),
    [("DE", None, "2025-05-12"), ("CN", "Chinese New Year (Spring Festival)", "2024-03-11")],
)
def test_a_moving_feast_peaks_in_its_week(country, name, end):
    weeks = pd.date_range("2018-01-01", end, freq="W-MON")
    feasts = np.array([easter(year) for year in range(2018, 2026)], "M8[D]").astype(int)
    if name:
        feasts = named_holidays(country, range(2018, 2026))[name]
        feasts = feasts[np.diff(feasts, prepend=0) > 30]
    since = feasts - weeks.to_numpy().astype("M8[D]").astype(int)[:, None]
    truth = 100 + 80 * ((since >= 0) & (since < 7)).any(axis=1)
    assert truth[-10:].max() == 180
    _, forecast = ahead(noisy_panel(weeks, truth), 10, holidays=country, **TWO_MEMBERS)
    np.testing.assert_allclose(forecast, truth[-10:], rtol=0.1)


def test_months_follow_their_working_days_and_days_the_months_end():
    truth = 5.0 * np.busday_count(
        *(one.to_numpy().astype("M8[D]") for one in (MONTHS, MONTHS.shift(1)))
    )
    _, forecast = ahead(noisy_panel(MONTHS, truth), 6, **TWO_MEMBERS)
    np.testing.assert_allclose(forecast, truth[-6:], rtol=0.025)
    days = pd.date_range("2022-01-01", "2023-10-10")
    truth = 100 + 70 * days.isin(pd.date_range(days[0], days[-1], freq="BME"))
    _, forecast = ahead(noisy_panel(days, truth), 21, **TWO_MEMBERS)
    np.testing.assert_allclose(forecast, truth[-21:], rtol=0.07)


def test_half_a_year_teaches_nothing_about_working_days():
    """The one month without a sale happens to have the most of them."""
    months = pd.date_range("2023-01-01", periods=7, freq="MS")
    frame = noisy_panel(months, [[100, 100, 0, 100, 100, 100, 100]], 0)
    found = ahead(frame, 1, members={"naive": "naive"}, adjust={"effects": True})[1]
    np.testing.assert_allclose(found, 100, rtol=0.01)


def test_a_surge_is_no_season():
    frame = noisy_panel(MONTHS, SEASON * np.where(MONTHS == "2020-03-01", 3, 1))
    outcome, found = ahead(frame, 6)
    np.testing.assert_allclose(found, SEASON[-6:], rtol=0.04)
    assert all("one-off values: 1 " in one for one in outcome.notes)
    assert "one-off" not in "".join(ahead(frame, 6, adjust={"outliers": False})[0].notes)


@pytest.mark.parametrize(("ago", "seasonal"), [(3, False), (5, False), (3, True), (14, True)])
def test_a_lasting_shift_is_the_new_level(ago, seasonal):
    truth = np.where(np.arange(54) < 48 - ago, 1, 1.6) * (SEASON if seasonal else 100)
    outcome, found = ahead(noisy_panel(MONTHS, truth), 6)
    np.testing.assert_allclose(found, truth[-6:], rtol=0.05)
    assert np.mean([f"from {MONTHS[48 - ago]:%Y-%m-%d}" in one for one in outcome.notes]) > 0.9


def test_a_steady_seller_that_stopped_stays_at_zero_but_one_that_pauses_each_year_does_not():
    truth = np.tile(SEASON, (12, 1))
    truth[0, 44:], truth[1, MONTHS.month > 8] = 0, 0
    outcome, _ = ahead(noisy_panel(MONTHS, truth), 6)
    stopped, pausing = (list(outcome.key).index(f'["{at}"]') for at in (0, 1))
    assert not outcome.forecasts[stopped].any()
    assert outcome.forecast.bounds[stopped, 1, 1, -1] > 50  # Four months are no proof.
    assert "stopped: no sales in the last 4 periods" in outcome.notes[stopped]
    assert outcome.forecasts[pausing].mean() > 50


@pytest.mark.parametrize("stretch", ["2020-02..2020-09", "2020-06-15..2020-12-31"])
def test_no_model_learns_from_ignored_periods(stretch):
    first, last = (pd.Period(one, "M") for one in stretch.split(".."))
    inside = (MONTHS.to_period() >= first) & (MONTHS.to_period() <= last)
    found = [
        ahead(noisy_panel(MONTHS, SEASON * np.where(inside, one, 1)), 6, ignore=stretch)[0]
        for one in (0.3, 4)
    ]
    np.testing.assert_array_equal(found[0].forecast.paths, found[1].forecast.paths)
    np.testing.assert_allclose(found[0].forecasts.mean(axis=0), SEASON[-6:], rtol=0.05)
    assert set(found[0].notes) == {f"ignored: {inside.sum()} values, as --ignore asks"}


@pytest.mark.parametrize(
    ("stretch", "message"),
    [
        ("2020", "not FROM..TO"),
        ("2020-05..2019-01", "earlier end first"),
        ("1/2/20..2021", "not a date"),
        ("2000..2030", "whole input"),
    ],
)
def test_a_wrong_stretch_is_refused(stretch, message):
    with pytest.raises(InputError, match=message):
        pack(noisy_panel(MONTHS, SEASON), ignore=stretch)


def test_a_leading_indicator_is_used_although_its_future_is_unknown():
    orders = np.random.default_rng(3).normal(0, 1, (60, 103))
    truth = 100 * np.exp(0.2 * orders[:, :-3])
    frame = noisy_panel(
        pd.date_range("2020-01-06", periods=100, freq="W-MON"), truth, orders=orders[:, 3:]
    )
    trees = {"model": "lightgbm", "rounds": 30, "leaves": 16, "learning_rate": 0.2}
    errors = []
    for past in ([], ["orders"]):
        outcome, _ = ahead(frame, 3, past_col=past, members={"trees": trees}, adjust=JUDGED)
        errors.append(
            np.abs(outcome.forecasts - truth[[int(key[2:-2]) for key in outcome.key], -3:]).mean()
        )
    assert errors[1] < 0.5 * errors[0]


def test_the_one_seasonal_item_of_a_flat_panel_keeps_its_season_and_easter_takes_no_credit():
    months = pd.date_range("2020-01-01", periods=54, freq="MS")
    truth = np.full((21, 54), 100.0)
    truth[0] = 500 + 300 * np.sin(np.arange(54) * np.pi / 6)
    rows = noisy_panel(months[:48], truth[:, :48], 0.05)
    outcome, at = forecast_in_memory(rows, horizon=6, members={"effects": "effects"})
    assert outcome.forecasts[at["0"]] == pytest.approx(truth[0, 48:], rel=0.1)
