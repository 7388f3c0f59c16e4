import csv
import io
from datetime import date, datetime, timedelta

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flockcast import InputError
from flockcast.input.options import InputOptions
from flockcast.input.small_tables import read_file


def read(text, name="input.csv", **options):
    data = text.encode() if isinstance(text, str) else text
    return read_file(name, data, InputOptions(**options)).table.to_pydict()


def workbook(*rows, more_sheets=()):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for sheet in (book.active, *map(book.create_sheet, more_sheets)):
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@given(
    values=st.lists(st.integers(-(10**9), 10**9), min_size=20, max_size=30),
    name=st.sampled_from(["000123", "Café Zürich", 'a "b", c; d', "NA", "1e5", "two\nlines"]),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    spelling=st.sampled_from(
        [
            "%Y-%m-%d",
            "%d.%m.%Y",
            "%m/%d/%Y",
            "%d/%m/%y",
            "%d %b %Y",
            "%B %d, %Y",
            "%Y%m%d",
            "%Y-%m-%d 00:00:00",
        ]
    ),
    marks=st.sampled_from([("", "."), (",", "."), (".", ","), ("", ","), (" ", ","), ("'", ".")]),
    header=st.sampled_from([["unique_id", "ds", "y"], [" Unique_ID ", "DS", "Y "]]),
    above=st.sampled_from([[], [["Sales report"], []]]),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_a_file_reads_the_same_however_it_was_saved(
    values, name, delimiter, encoding, spelling, marks, header, above, ending
):
    days = [date(2023, 12, 20) + timedelta(at) for at in range(len(values))]
    numbers = [f"{value / 100:,.2f}".translate({44: marks[0], 46: marks[1]}) for value in values]
    text = io.StringIO()
    rows = [
        [name, day.strftime(spelling), number] for day, number in zip(days, numbers, strict=True)
    ]
    csv.writer(text, delimiter=delimiter, lineterminator=ending).writerows(
        [*above, header, *rows[:3], [], *rows[3:], ["", "", ""]]
    )
    table = read(text.getvalue().encode(encoding))
    assert table == {
        "unique_id": [name] * len(days),
        "ds": days,
        "y": [value / 100 for value in values],
    }


def test_a_column_per_month_after_descriptive_columns():
    table = read(
        "id,city,2023-01-31,2023-02-28\n7,Oslo,,2\n8,Bern,3,4\n", layout="time-columns", id_col="id"
    )
    assert table["y"] == [None, 3, 2, 4]
    assert table["id"] == ["7", "8", "7", "8"]
    assert table["ds"][2] == date(2023, 2, 28)


def test_a_column_per_series_with_two_date_spellings():
    table = read(
        "datum,A,B\n01-05-2014,1,2\n01-12-2014,3,4\n1/19/2014,5,6\n",
        layout="series-columns",
        time_col="datum",
    )
    assert table["datum"][:3] == [date(2014, 1, 5), date(2014, 1, 12), date(2014, 1, 19)]
    assert table["unique_id"] == ["A"] * 3 + ["B"] * 3


def test_a_workbook_may_mix_real_and_typed_cells():
    data = workbook(
        ["Report"],
        [],
        ["unique_id", "ds", "y"],
        [7, datetime(2024, 1, 31), 1.125],
        [7, "29.02.2024", "2,5"],
    )
    assert read(data, "a.xlsx") == {
        "unique_id": ["7", "7"],
        "ds": [date(2024, 1, 31), date(2024, 2, 29)],
        "y": [1.125, 2.5],
    }


def test_a_monash_file_gives_dates_and_missing_values():
    text = (
        "# c\n@attribute series_name string\n@attribute start_timestamp date\n@frequency "
        "monthly\n@data\nT1:2020-01-31 00-00-00:1,?,3\n"
    )
    table = read(text, "a.tsf")
    assert table["ds"] == [date(2020, 1, 31), date(2020, 2, 29), date(2020, 3, 31)]
    assert (table["y"], table["unique_id"][0]) == ([1, None, 3], "T1")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,01/02/2024,1\na,03/04/2024,1", "--date-order"),
        ("a,13/02/2024,1\na,02/14/2024,1", "no one order"),
        ("a,2024-01-01,1\na,2024-01-02,12 units", "'12 units'"),
        ("a,2024-01-01,1\na,2024-02-30,1", "'2024-02-30'"),
        ("a,2024-01-01,1,5", "more cells"),
        ('a,2024-01-01,1\n"a,2024-01-02,1', "quotes"),
        ("", "no rows"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        read(f"unique_id,ds,y\n{rows}\n")


def test_a_stray_byte_in_utf8_is_refused_and_garbles_nothing():
    data = "unique_id,ds,y\nKöln,1,1\nKöln,2,1\n".encode() + b"caf\xe9,1,1\n"
    with pytest.raises(InputError, match=r"not utf-8 text.*caf"):
        read(data)


def test_options_settle_what_the_file_leaves_open():
    text = "unique_id;ds;y\na;01/02/2024;1.234\na;03/04/2024;2.000\n"
    with pytest.raises(InputError, match="--decimal"):
        read(text, date_order="mdy")
    table = read(text, date_order="mdy", decimal="comma")
    assert (table["ds"][0], table["y"]) == (date(2024, 1, 2), [1234, 2000])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (workbook(["unique_id", "ds", "y"], ["a", "2024-01-01", "=1+1"]), "formula"),
        (
            workbook(["unique_id", "ds", "y"], ["a", "2024-01-01", 1], more_sheets=["Copy"]),
            "--sheet",
        ),
        (b"not a workbook", "not a readable"),
    ],
    ids=["uncalculated", "two sheets", "damaged"],
)
def test_a_doubtful_workbook_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        read(data, "a.xlsx")


def test_a_workbook_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("flockcast.core.limits.MAX_WORKBOOK_CELLS", 10)
    with pytest.raises(InputError, match="Save it as CSV"):
        read(workbook(["unique_id", "ds", "y"], *[["a", at, 1] for at in range(9)]), "a.xlsx")


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize(
    "below", [["Total", "", "3"], ["", "Grand Total", "3"], ["", "", "3"], ["Source: ERP", "", ""]]
)
def test_units_totals_and_footnotes_are_left_out_and_named(name, below):
    rows = [
        ["unique_id", "ds", "y"],
        ["", "", "EUR"],
        ["a", "2024-01-01", "1"],
        ["a", "2024-02-01", "2"],
        below,
    ]
    data = workbook(*rows) if name == "a.xlsx" else "\n".join(map(",".join, rows)).encode()
    found = read_file(name, data, InputOptions())
    assert (found.table["y"].to_pylist(), found.reading.left_out) == ([1, 2], 2)
    assert found.reading.remarks[0] == "left out a row of units above the data: 'EUR'"


@pytest.mark.parametrize("last", ["Total,2024-03-01,5", "a,soon,5"])
def test_a_last_row_of_data_is_never_taken_for_a_margin(last):
    text = f"unique_id,ds,y\na,2024-01-01,1\n{last}"
    if "soon" in last:
        with pytest.raises(InputError, match="'soon'"):
            read(text)
    else:
        assert read(text)["y"] == [1, 5]


def test_of_two_blocks_of_weeks_the_first_is_read_and_the_other_can_be_named():
    text = "id,W0,W1,MIN,Normalized 0,Normalized 1\na,40,44,40,0,1\nTotal,40,44,40,0,1"
    options = {"layout": "time-columns", "id_col": "id"}
    found = read_file("a.csv", text.encode(), InputOptions(**options))
    assert found.table["y"].to_pylist() == [40, 44]
    assert "'Normalized', pass that as --target-col" in " ".join(found.reading.remarks)
    assert read(text, target_col="Normalized", **options)["Normalized"] == [0, 1]
    with pytest.raises(InputError, match="several blocks"):
        read("id,Jan 2024,Feb 2024,2024-01,2024-02\na,1,2,3,4", **options)
