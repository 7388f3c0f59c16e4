"""What other programs put in and around their figures."""

from datetime import date, datetime

import pytest

from flockcast import InputError
from flockcast.input.options import InputOptions
from flockcast.input.small_tables import read_file


def read(*lines, **options):
    found = read_file("a.csv", "\n".join(lines).encode(), InputOptions(**options))
    return found.table.to_pydict(), " ".join(found.reading.remarks)


@pytest.mark.parametrize(
    ("cell", "value", "remark"),
    [
        *((one, None, "placeholders") for one in (":", ": c", "..", "x", "n/e", "#DIV/0!", "[z]")),
        ("-", None, "--fill zero"),
        *(
            (one, 469.7, "status flag")
            for one in ("469.7 p", "469.7 bep", "469.7*", "469.7 (r)", "469.7E")
        ),
        ("'-4", -4, ""),
        ('="12"', 12, ""),
    ],
)
def test_marks_in_a_number_are_read_and_named(cell, value, remark):
    table, remarks = read("unique_id;ds;y", "a;2024-01;1.5", f"a;2024-02;{cell}", "a;2024-03;2.5")
    assert table["y"] == [1.5, value, 2.5]
    assert remark in remarks


@pytest.mark.parametrize("cell", ["12 k", "3 m", "<5"])
def test_a_unit_is_no_flag(cell):
    with pytest.raises(InputError, match=cell):
        read("unique_id;ds;y", "a;2024-01;1", f"a;2024-02;{cell}")


def test_a_dash_is_zero_where_absent_means_zero_and_a_cross_stays_a_category():
    table, _ = read("unique_id;ds;y;promo", "a;1;-;x", "a;2;3;", fill="zero", known_col="promo")
    assert (table["y"], table["promo"]) == ([0, 3], ["x", None])


@pytest.mark.parametrize(
    ("cell", "start"),
    [
        ("13.01.2024 23:00 - 14.01.2024 00:00 (CET)", datetime(2024, 1, 13, 23)),
        ("13.01.2024 23:00 - 23:15", datetime(2024, 1, 13, 23)),
        ("2024-01-15/2024-01-21", date(2024, 1, 15)),
        ("1/15/2024 to 1/21/2024", date(2024, 1, 15)),
        ("Dec 30 - Jan 5, 2025", date(2024, 12, 30)),
        ("2024-03 (p)", date(2024, 3, 1)),
        ('="2024-03-05"', date(2024, 3, 5)),
    ],
)
def test_a_period_is_read_by_its_start(cell, start):
    assert read("unique_id;ds;y", f"a;{cell};1")[0]["ds"] == [start]


@pytest.mark.parametrize(
    "hours", [("0", "23"), ("1", "24"), ("00:00 - 01:00", "23:00 - 00:00"), ("12 AM", "11 PM")]
)
def test_a_date_and_an_hour_make_a_time(hours):
    table, _ = read(
        "unique_id,ds,Hour,y", *(f"a,2024-01-31,{one},1" for one in hours), hour_col="Hour"
    )
    assert table == {
        "unique_id": ["a"] * 2,
        "ds": [datetime(2024, 1, 31, one) for one in (0, 23)],
        "y": [1, 1],
    }


def test_a_pivot_table_is_filled_down_and_loses_its_subtotals_in_any_language():
    rows = [
        "N,a,1,2",
        ",b,3,4",
        "N yhteensä,,4,6",
        "S,a,5,6",
        ",b,7,8",
        "S yhteensä,,12,14",
        "Kaikki,,16,20",
    ]
    table, remarks = read(
        "region,item,2024-01,2024-02", *rows, layout="time-columns", id_col=["region", "item"]
    )
    assert (table["region"][:4], sum(table["y"])) == ([*"NNSS"], 36)
    assert "filled the labels of 'region' down" in remarks
    assert "3 rows of subtotals" in remarks


@pytest.mark.parametrize(
    "rows",
    [["N,a,1,5", ",a,1,6", "N,a,2,5", ",a,2,6"], ["N,a,1,5", "N,a,2,5", ",b,1,6", ",b,2,6"]],
)
def test_an_id_that_is_really_empty_is_not_filled(rows):
    table, _ = read("region,item,ds,y", *rows, id_col=["region", "item"])
    assert table["region"].count(None) == 2


def test_two_stray_quotes_do_not_swallow_the_rows_between():
    with pytest.raises(InputError, match="quote that opens on line 2"):
        read(
            "unique_id,ds,y,note", 'a,2024-01-01,1,"rush', "a,2024-01-02,2,ok", 'a,2024-01-03,3,12"'
        )
