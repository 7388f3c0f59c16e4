import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flockcast import InputError
from flockcast.calendars.clock import Clock
from flockcast.calendars.inference import infer_calendar

FREQUENCIES = [
    "min",
    "15min",
    "h",
    "6h",
    "D",
    "3D",
    "B",
    "bh",
    "W-MON",
    "W-THU",
    "2W",
    "SMS",
    "MS",
    "ME",
    "BME",
    "BMS",
    "2MS",
    "QS",
    "QE",
    "QS-FEB",
    "YS",
    "YE-JUN",
    "WOM-2TUE",
]


def stamps(times):
    return pd.DatetimeIndex(times).as_unit("us").asi8


def calendar_of(times, freq=None):
    zone = pd.DatetimeIndex(times).tz
    return infer_calendar(
        stamps(times), Clock(kind="zoned", zone=str(zone)) if zone else Clock(kind="naive"), freq
    )


def following(times, count, freq=None):
    calendar = calendar_of(times, freq)
    return calendar.stamps(calendar.periods(stamps(times)).max() + 1 + np.arange(count)).tolist()


@given(
    st.sampled_from(FREQUENCIES),
    st.dates(pd.Timestamp("1960-01-01").date(), pd.Timestamp("2040-01-01").date()),
    st.integers(130, 170),
    st.sets(st.integers(1, 120), max_size=5),
)
def test_the_calendar_continues_as_pandas_does_despite_gaps(freq, start, length, gaps):
    times = pd.date_range(start, periods=length + 20, freq=freq)
    assert following(times[:length].delete(list(gaps)), 20) == stamps(times[length:]).tolist()


@given(
    st.sampled_from(["Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"]),
    st.sampled_from(["30min", "h", "D", "W", "MS"]),
    st.dates(pd.Timestamp("2015-01-01").date(), pd.Timestamp("2024-01-01").date()),
)
def test_zoned_times_continue_across_clock_changes(zone, freq, start):
    times = pd.date_range(start, periods=300 if freq == "MS" else 600, freq=freq, tz=zone)
    times = times[times.year < 2037]
    assert following(times[:100], len(times) - 100) == stamps(times[100:]).tolist()


@given(st.integers(1, 31), st.integers(0, 30))
def test_any_day_of_the_month_is_kept(day, offset):
    times = [pd.Timestamp(2019, 1, day) + pd.DateOffset(months=offset + at) for at in range(30)]
    assert following(times[:18], 12) == stamps(times[18:]).tolist()


@pytest.mark.parametrize(
    ("dated", "freq"), [("MS", "M"), ("ME", "M"), ("ME", "MS"), ("W-MON", "W"), ("QS", "Q")]
)
def test_the_anchor_comes_from_the_data_not_from_freq(dated, freq):
    times = pd.date_range("2020-01-01", periods=16, freq=dated)
    assert following(times[:12], 4, freq) == stamps(times[12:]).tolist()


@pytest.mark.parametrize(
    ("freq", "seasons"),
    [
        ("h", (24, 168)),
        ("D", (7, 365.25)),
        ("B", (5, 260.89)),
        ("W", (52.18,)),
        ("MS", (12,)),
        ("YS", ()),
        ("bh", (8, 40)),
    ],
)
def test_seasons_follow_from_the_frequency(freq, seasons):
    assert calendar_of(pd.date_range("1990-01-01", periods=200, freq=freq)).seasons == seasons


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ([0, 5, 10, 20], 25),
        ([202310, 202311, 202312], 202401),
        ([20240227, 20240228, 20240229], 20240301),
        ([2001, 2002], 2003),
    ],
)
def test_whole_numbers_continue_as_steps_or_as_dates(numbers, expected):
    calendar = infer_calendar(np.array(numbers), Clock(kind="integer"))
    assert calendar.stamps(calendar.periods(np.array(numbers[-1:])) + 1)[0] == expected


def test_uneven_numbers_are_refused_unless_called_steps():
    numbers = np.array([131, 162, 191, 222, 252, 283])
    with pytest.raises(InputError, match=r"such as 131, .* unevenly spaced"):
        infer_calendar(numbers, Clock(kind="integer"))
    calendar = infer_calendar(numbers, Clock(kind="integer"), "1")
    assert np.diff(calendar.periods(numbers)).tolist() == np.diff(numbers).tolist()


def test_irregular_times_are_refused_with_the_option():
    with pytest.raises(InputError, match="--freq"):
        calendar_of(
            pd.to_datetime(["2020-01-01 10:03:07", "2020-01-04 08:00:01", "2020-02-11 17:45:00"])
        )


def test_a_mistyped_year_in_minute_data_is_named():
    times = pd.date_range("2024-01-01", periods=500, freq="min").append(
        pd.to_datetime(["2204-01-01"])
    )
    with pytest.raises(InputError, match="2204-01-01"):
        calendar_of(times)
