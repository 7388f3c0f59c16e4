"""Times and headers that are written in several places, and rows that are no data."""

from datetime import date, datetime

import pytest

from flockcast import InputError
from flockcast.input.options import InputOptions
from flockcast.input.small_tables import read_file


def read(*lines, **options):
    options = InputOptions(**options)
    table = read_file("a.csv", "\n".join(lines).encode(), options).table.to_pydict()
    return list(zip(table["unique_id"], table[options.time_name], table["y"], strict=True))


@pytest.mark.parametrize(
    ("header", "cells", "time"),
    [
        ("Year,Week", "2019,3", date(2019, 1, 14)),
        ("KW,Jahr", "3,2019", date(2019, 1, 14)),
        ("year,quarter", "2019.0,3", date(2019, 7, 1)),
        ("vuosi,kuukausi", "2019,3", date(2019, 3, 1)),
        ("Year,Month", "2019,März", date(2019, 3, 1)),
        ("day,month,year", "3,2,2019", date(2019, 2, 3)),
        ("year,day,month", "2019,3,2", date(2019, 2, 3)),
        ("year,day of year", "2019,34", date(2019, 2, 3)),
        ("year,month,day,hour", "2019,2,3,7", datetime(2019, 2, 3, 7)),
        ("date,clock", "2019-02-03,07:30", datetime(2019, 2, 3, 7, 30)),
    ],
)
def test_several_columns_make_one_time(header, cells, time):
    assert read(f"unique_id,{header},y", f"a,{cells},5", time_col=header.split(",")) == [
        ("a", time, 5)
    ]


@pytest.mark.parametrize(("labels", "second"), [("JAN,FEB", 2), ("M01,M02", 2), ("Q1,Q2", 4)])
def test_a_row_per_year_ends_with_its_last_value(labels, second):
    rows = read(
        f"unique_id,Jahr,{labels},ANNUAL", "a,2020,1,2,3", "a,2021,4,,4", layout="time-columns"
    )
    assert sorted(rows) == [
        ("a", date(2020, 1, 1), 1),
        ("a", date(2020, second, 1), 2),
        ("a", date(2021, 1, 1), 4),
    ]


@pytest.mark.parametrize(
    ("header", "message"),
    [("year,Dec,Jan", "do not run through one calendar year"), ("vuosi,Jan,Feb", "row per year")],
)
def test_months_whose_year_is_unclear_are_refused(header, message):
    with pytest.raises(InputError, match=message):
        read(f"unique_id,{header}", "a,2020,1,2", layout="time-columns")


@pytest.mark.parametrize("time", ["Price", "Date"])
@pytest.mark.parametrize("outer", ["Close,Close,Open,Open", "Close,,Open,"])
def test_several_header_rows_name_the_series(time, outer):
    lines = [f"Price,{outer}", "Ticker,A,B,A,B", "Date,,,,", "2024-01-02,1,2,3,4"]
    rows = read(*lines, layout="series-columns", time_col=time)
    assert [(name, value) for name, _, value in rows] == [
        ("Close A", 1),
        ("Close B", 2),
        ("Open A", 3),
        ("Open B", 4),
    ]


def test_years_above_months_make_one_header():
    rows = read(",2023,,2024", "unique_id,Nov,Dec,Jan", "a,1,2,3", layout="time-columns")
    assert [time for _, time, _ in rows] == [date(2023, 11, 1), date(2023, 12, 1), date(2024, 1, 1)]


def test_a_row_of_totals_is_known_by_its_values_and_a_mistyped_date_is_one_row():
    months = ["2024-01,1,10", "2024-02,2,20", "2024-03,3,30"]
    assert len(read("ds,a,b", "Yhteensä,6,60", *months, layout="series-columns")) == 6
    with pytest.raises(InputError, match="has 1 values that are not dates"):
        read("ds,a,b", "2O23-12,2,20", *months, layout="series-columns")


@pytest.mark.parametrize("marked", ["2B:00", "02:00*", "02:00 DST"])
@pytest.mark.parametrize(
    ("options", "kept"), [({}, 0), ({"timezone": "Europe/Berlin"}, 1), ({"duplicates": "sum"}, 1)]
)
def test_a_marked_autumn_hour_is_kept_where_it_has_a_place(marked, options, kept):
    hours = [f"a,2023-10-{day} {hour:02}:00,1" for day in (27, 28, 29) for hour in range(24)]
    rows = read("unique_id,ds,y", *hours, f"a,2023-10-29 {marked},9", **options)
    assert rows[72:] == [("a", datetime(2023, 10, 29, 2), 9)] * kept
