import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster, InputError
from samples import noisy_panel, read_table

NAIVE = {"members": {"naive": "naive"}, "combiner": "mean"}
LEVEL = {"members": {"smoothing": "smoothing"}, "combiner": "mean"}


def sums_of(folder, times, horizon, **options):
    Forecaster(horizon, config=NAIVE, **options).forecast(
        noisy_panel(times, [[70.0] * len(times)], 0), folder
    )
    rows = read_table(folder, "summed_forecasts").sort_values(["sum_by", "ds"])
    return [
        (str(one.ds)[:10], round(one.to_date), round(one.forecast), one.complete)
        for one in rows.itertuples()
    ]


def test_a_month_that_has_begun_includes_what_it_has_had(tmp_path):
    days = pd.date_range("2024-01-01", "2024-02-10")
    assert sums_of(tmp_path, days, 25, sum_by="MS") == [
        ("2024-02-01", 700, 29 * 70, True),
        ("2024-03-01", 0, 6 * 70, False),
    ]


def test_a_week_in_two_months_is_shared_out_by_its_days(tmp_path):
    weeks = pd.date_range(
        "2023-10-02", "2024-01-29", freq="W-MON"
    )  # The last has four days of February.
    assert sums_of(tmp_path, weeks, 9, sum_by=["ME", "QS"]) == [
        ("2024-02-29", 40, 290, True),
        ("2024-03-31", 0, 310, True),
        ("2024-04-30", 0, 70, False),
        ("2024-01-01", 350, 910, True),
        ("2024-04-01", 0, 70, False),
    ]


def test_business_days_and_local_hours_fill_their_weeks_and_days(tmp_path):
    days = pd.bdate_range("2024-01-01", "2024-02-07")
    assert sums_of(tmp_path / "days", days, 7, sum_by="W") == [
        ("2024-02-11", 210, 350, True),
        ("2024-02-18", 0, 350, True),
    ]
    hours = pd.date_range("2024-10-20", "2024-10-26 23:00", freq="h", tz="Europe/Berlin")
    assert [one[2] for one in sums_of(tmp_path / "hours", hours, 49, sum_by="D")] == [
        25 * 70,
        24 * 70,
    ]


@pytest.mark.parametrize(
    ("times", "frequency", "message"),
    [
        (
            pd.date_range("2020", periods=12, freq="MS"),
            "W",
            "finer than the data, which is monthly",
        ),
        (np.arange(12), "MS", "needs dates"),
        (np.arange(12), "monthly", "not a frequency"),
    ],
)
def test_what_has_no_such_periods_is_refused(tmp_path, times, frequency, message):
    with pytest.raises(InputError, match=message):
        sums_of(tmp_path, times, 3, sum_by=frequency)


@pytest.mark.parametrize("drift", [0, 0.03])
def test_the_bounds_of_a_later_month_come_from_the_errors_of_such_sums(tmp_path, drift):
    days, random = pd.date_range("2023-06-01", "2024-07-31"), np.random.default_rng(0)
    sales = random.poisson(
        30 * np.exp(random.normal(0, drift, (300, len(days))).cumsum(axis=1) / 3)
    )
    run = Forecaster(51, config=LEVEL, sum_by="MS", aim="mean").backtest(
        noisy_panel(days, sales, 0), tmp_path, windows=1
    )
    rows = read_table(tmp_path, "summed_forecasts")
    june = rows[rows["ds"].dt.month == 6]
    assert (
        june["actual"].tolist() == sales[:, days.to_period("M") == "2024-06"].sum(axis=1).tolist()
    )
    inside = rows["actual"].between(rows["lo_80"], rows["hi_80"]).groupby(rows["ds"]).mean()
    assert inside.tolist() == pytest.approx([0.8, 0.8], abs=0.08)
    assert "series, sums by MS" in run.summary()


def test_a_total_has_had_what_its_series_sold_and_adds_up(spark, tmp_path):
    days = pd.date_range("2024-01-01", "2024-03-10")
    rows = noisy_panel(days, np.full((4, len(days)), 50))
    rows = rows[(rows["unique_id"] > 0) | (rows["ds"] >= "2024-03-05")]
    Forecaster(21, config=LEVEL, sum_by="MS", aggregate="total").forecast(rows, tmp_path)
    (total,) = read_table(tmp_path, "aggregate_summed_forecasts").itertuples()
    assert total.to_date == pytest.approx(rows.query("ds >= '2024-03-01'")["y"].sum())
    assert total.forecast == pytest.approx(
        read_table(tmp_path, "summed_forecasts")["forecast"].sum()
    )
    assert total.to_date < total.lo_80 < total.forecast < total.hi_80
