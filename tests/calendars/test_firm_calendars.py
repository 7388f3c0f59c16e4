"""Calendars that firms keep, from the text of a file to the periods that come next."""

import numpy as np
import pandas as pd
import pytest

from flockcast import InputError
from samples import pack


def read(labels, values=None, **options):
    values = np.full(len(labels), 100.0) if values is None else values
    return pack(pd.DataFrame({"unique_id": "a", "ds": list(labels), "y": values}), **options)


def following(labels, count=3, **options):
    batch, task = read(labels, **options)
    assert batch.observed.all()
    return [task.calendar.show(batch.ends[0] + at) for at in range(count)], task.seasons


def weeks(freq, form):
    days = pd.date_range("2016-03-01", "2024-02-01", freq=freq)
    return list(dict.fromkeys(map(int, days.strftime(form))))


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    ("codes", "season"),
    [
        (weeks("W-MON", "%G%V"), 52.18),
        (weeks("W-SUN", "%Y%U"), 52.18),
        (weeks("W-MON", "%Y%W"), 52.18),
        (weeks("W-FRI", "%Y%U"), 52.18),
        (weeks("D", "%Y%U"), 53),
        ([100 * year + week for year in range(2017, 2025) for week in range(1, 54)][:-49], 53),
        ([100 * year + week for year in range(2017, 2025) for week in range(1, 53)][:-48], 52),
    ],
    ids=["iso", "sundays", "mondays", "fridays", "week 0", "always 53", "always 52"],
)
def test_year_weeks_by_any_rule_have_no_gap_and_continue_over_the_new_year(codes, season, as_text):
    labels = [str(code) if as_text else code for code in codes[:-8]]
    assert following(labels, 8) == ([str(code) for code in codes[-8:]], (season,))


def numbered(form, per_year, first=2019, last=2023):
    return [
        form.format(y=year, yy=year % 100, next=(year + 1) % 100, n=number)
        for year in range(first, last + 1)
        for number in range(1, per_year + 1)
    ]


MONTHS = pd.date_range("2017-01-01", "2023-12-01", freq="MS")


@pytest.mark.parametrize(
    ("labels", "expected", "season"),
    [
        (numbered("{y}-W{n:02}", 52, 2021), "2024-01-01", 52.18),
        (numbered("{yy}-W{n:02}", 52, 2021), "2024-01-01", 52.18),
        (numbered("{y}-W{n:02}", 53), "202401", 53),
        (numbered("{y}-{n:02}", 52, 2021), "202401", 52.18),
        (numbered("FY{yy} Q{n}", 4), "20241", 4),
        (numbered("Q{n} FY{y}", 4), "20241", 4),
        (numbered("{n}Q{yy}", 4), "2024-01-01", 4),
        (numbered("{y}/{next} Q{n}", 4), "20241", 4),
        (numbered("{y}Q{n}", 4), "2024-01-01", 4),
        (numbered("{y}{n}", 4), "20241", 4),
        (numbered("{y}{n:02}", 4), "202401", 4),
        (numbered("FY{yy} P{n:02}", 12), "2024001", 12),
        (numbered("{y}-P{n}", 13), "2024001", 13),
        (numbered("{y}/{next:02}", 1, 2005), "2024", None),
        (numbered("FY{yy}", 1, 2010), "2024", None),
        *(
            (MONTHS.strftime(form), "2024-01-01", 12)
            for form in (
                "%y-%b",
                "%b-%y",
                "%m/%y",
                "%y-%m",
                "%y%m",
                "%y%m%d",
                "%y-%b-%d",
                "%d-%b-%y",
            )
        ),
        (pd.date_range("1949-01", "1960-12", freq="MS").strftime("%b-%y"), "1961-01-01", 12),
        (pd.date_range("1960-01", "2003-12", freq="MS").strftime("%d.%m.%y"), "2004-01-01", 12),
        (map(str, range(45033, 45286, 7)), "2024-01-01", 52.18),
        (range(45033, 45286, 7), "45292", 52.18),
        (MONTHS.as_unit("s").asi8, "1704067200", 12),
    ],
)
def test_the_whole_column_shows_how_periods_are_written(labels, expected, season):
    assert following(list(labels), 1) == ([expected], (season,) if season else ())


def fiscal_ends(pattern, month, rule):
    """The Saturdays on which periods end, from pandas' own 52-53 week years."""
    year = pd.offsets.FY5253(weekday=5, startingMonth=month, variation=rule)
    years = pd.date_range("2011-01-01", "2025-12-31", freq=year)
    inner = np.cumsum(pattern)[:-1]
    return sorted([*years, *(end + pd.Timedelta(weeks=at) for end in years[:-1] for at in inner)])


@pytest.mark.parametrize("freq", [None, "own"])
@pytest.mark.parametrize(
    ("pattern", "month", "rule", "shift"),
    [
        ((4, 4, 5) * 4, 12, "nearest", 0),
        ((4, 5, 4) * 4, 1, "nearest", 1),
        ((5, 4, 4) * 4, 9, "last", 0),
        ((13,) * 4, 6, "last", 0),
        ((4,) * 13, 12, "nearest", 0),
    ],
)
def test_periods_of_whole_weeks_continue_through_a_53rd(pattern, month, rule, shift, freq):
    days = [
        f"{end + pd.Timedelta(days=shift):%Y-%m-%d}" for end in fiscal_ends(pattern, month, rule)
    ]
    ahead, freq = 2 * len(pattern), freq and ("Q" if len(pattern) == 4 else "M")
    assert following(days[:-ahead], ahead, freq=freq) == (days[-ahead:], (len(pattern),))


DAYS = pd.date_range("2023-01-01", "2023-12-31")


@pytest.mark.parametrize(
    ("labels", "options", "cause"),
    [
        (numbered("{y}{n:02}", 13), {}, "201913 would be month 13"),
        (numbered("{y}{n:02}", 13), {"freq": "1"}, "201913 would be month 13"),
        (numbered("{y}-{n:02}", 13), {"freq": "MS"}, "201913 would be month 13"),
        ([*numbered("{y}{n:02}", 52, 2022), "202355"], {}, "202355 does not exist"),
        ([*DAYS.strftime("%Y%m%d"), "20230230"], {}, "20230230 does not exist"),
        (numbered("{y}{n}", 5), {}, "20195 does not exist"),
        (map(int, MONTHS.strftime("%y%m")), {"freq": "1", "fill": "zero"}, "short year"),
        (DAYS.strftime("%d-%b"), {}, "without a year"),
        (DAYS[:90].strftime("%b %d"), {}, "without a year"),
        (DAYS.strftime("%d.%m"), {}, "without a year"),
        (MONTHS[-12:].strftime("%y-%b"), {}, "the day or the year"),
        (pd.date_range("2090-01-01", periods=9), {}, "lies in the future"),
        ([*MONTHS, pd.Timestamp("2123-12-01")], {}, "2123-12-01 lies"),
    ],
)
def test_a_reading_that_cannot_be_right_is_refused_by_its_cause(labels, options, cause):
    with pytest.raises(InputError, match=cause):
        read(list(labels), **options)


def test_the_advice_for_a_thirteenth_period_leads_to_the_right_reading():
    labels = numbered("{y}{n:02}", 13)
    assert following(labels, 1, season=13) == (["202401"], (13,))
    with pytest.raises(
        InputError, match=r"201913 holds the total.*Remove the rows of such periods.$"
    ):
        read(labels, np.resize([100] * 12 + [1200], len(labels)), season=13)


def test_zeros_for_the_months_still_to_come_are_refused():
    months = pd.date_range(
        end=pd.Timestamp.now() + pd.Timedelta(days=200), periods=40, freq="MS", normalize=True
    )
    with pytest.raises(InputError, match="hold only zeros"):
        read(months, 100.0 * (months < pd.Timestamp.now()))


HOURS = pd.date_range("2023-03-01", "2023-11-20", freq="h", tz="America/New_York").tz_localize(None)


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
def test_local_hours_run_through_both_clock_changes(step):
    values = np.arange(len(HOURS), dtype=float)
    batch, task = read(HOURS[::step], values[::step], timezone="America/New_York")
    assert batch.values.tolist() == values.tolist()
    assert task.calendar.show(batch.ends[0]) == "2023-11-20 01:00:00"


def test_a_repeated_hour_without_a_zone_is_refused_for_the_clock_change():
    with pytest.raises(InputError, match=r"clock change\. Name the zone"):
        read(HOURS)
