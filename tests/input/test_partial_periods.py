import numpy as np
import pandas as pd
import pytest

from samples import forecast_in_memory, pack


def summed(times, freq, values=10.0, **options):
    frame = pd.DataFrame({"unique_id": "a", "ds": times, "y": values})
    batch = pack(frame, freq=freq, duplicates="sum", **options)[0]
    return batch.values, batch.notes[0]


@pytest.mark.parametrize(
    ("first", "last", "finer", "freq"),
    [
        ("2021-01-20", "2024-06-09", "D", "MS"),
        ("2021-01-20", "2024-06-10", "B", "ME"),
        ("2021-01-20", "2024-06-10", "W-MON", "MS"),
        ("2023-01-05", "2024-06-11", "D", "W"),
        ("2015-02-01", "2024-04-01", "MS", "QS"),
        ("2001-07-01", "2024-04-01", "MS", "YS"),
        ("2024-01-01 15:00", "2024-03-01 09:00", "h", "D"),
        ("2024-01-01 15:40", "2024-01-09 09:10", "min", "h"),
    ],
)
def test_a_short_period_at_either_end_is_unknown(first, last, finer, freq):
    times = pd.date_range(first, last, freq=finer)
    values, notes = summed(times, freq)
    assert np.flatnonzero(np.isnan(values)).tolist() == [0, len(values) - 1]
    assert "incomplete first period" in notes
    assert "incomplete last period" in notes
    assert summed(times, freq, partial_period="keep")[0].sum() == 10 * len(times)


def orders(first, last, per_day, seed=0):
    """Moments in business hours."""
    random, days = np.random.default_rng(seed), pd.bdate_range(first, last)
    seconds = random.integers(9 * 3600, 17 * 3600, int(per_day * len(days)))
    return pd.DatetimeIndex(random.choice(days, len(seconds))) + pd.to_timedelta(seconds, "s")


@pytest.mark.parametrize(
    "times",
    [
        pd.bdate_range("2022-01-03", "2024-06-28"),
        pd.bdate_range("2022-01-03", "2024-06-28").append(pd.to_datetime(["2023-03-04"])),
        pd.bdate_range("2022-01-03", "2024-06-28").delete(range(5, 600, 23)),
        pd.date_range("2022-01-03", "2024-06-24", freq="W-MON"),
        orders("2022-01-03", "2024-06-28", 40),
        orders("2022-01-03", "2024-06-28", 0.3),
    ],
    ids=["weekdays", "one saturday", "holidays", "mondays", "orders", "rare orders"],
)
def test_a_month_that_ends_on_a_weekend_is_whole(times):
    values, notes = summed(times, "MS", fill="zero")
    assert (values.sum(), "incomplete" in notes) == (10 * len(times), False)


def test_a_nearly_whole_week_is_scaled_by_what_its_days_usually_hold():
    days = pd.date_range("2024-01-01", "2024-06-08")
    values, notes = summed(days, "W", np.where(days.dayofweek == 6, 15.0, 10.0))
    assert (values[-1], "scaled up" in notes) == (75, True)


def test_sales_that_crowd_at_a_months_end_are_not_scaled_by_days():
    days = pd.date_range("2022-01-01", "2024-06-27")
    assert np.isnan(summed(days, "MS", np.where(days.is_month_end, 200.0, 10.0))[0][-1])


def test_an_export_that_ends_on_the_ninth_gives_whole_months_even_to_a_new_item():
    days = pd.date_range("2021-01-01", "2024-06-09")
    frame = pd.concat(
        pd.DataFrame({"unique_id": name, "ds": times, "y": 10.0})
        for name, times in {"old": days, "new": days[-9:]}.items()
    )
    outcome, _ = forecast_in_memory(frame, horizon=3, freq="MS", duplicates="sum", preset="fast")
    np.testing.assert_allclose(outcome.forecasts, 305, rtol=0.04)
