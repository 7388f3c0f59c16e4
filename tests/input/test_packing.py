import numpy as np
import pandas as pd
import pytest

from flockcast import InputError
from flockcast.core.batch_table import from_table, to_table
from flockcast.history.cleaning import prepare
from samples import long_table, pack, seasonal

ORDERS = pd.DataFrame(
    {
        "unique_id": ["a", "a", "a", "b"],
        "ds": pd.to_datetime(["2024-01-01", "2024-01-20", "2024-03-05", "2024-04-10"]),
        "y": [1.0, 3.0, 5.0, 7.0],
    }
)


def series(batch, name):
    row = batch.keys.tolist().index(f'["{name}"]')
    return batch.series(row), batch.notes[row]


@pytest.mark.parametrize(("rule", "first"), [("sum", 4), ("mean", 2), ("last", 3)])
def test_transactions_are_merged_and_absent_periods_filled_to_the_end(rule, first):
    values, notes = series(pack(ORDERS, freq="MS", duplicates=rule, fill="zero")[0], "a")
    assert values.tolist() == [first, 0, 5, 0]
    assert f"2 rows merged by {rule}" in notes
    assert "2 set to zero" in notes


def test_the_origin_is_each_series_end_unless_the_panels_is_asked_for():
    frame = long_table({"long": range(8), "short": range(5)})
    assert np.ptp(pack(frame)[0].ends) == 3
    assert np.ptp(pack(frame, origin="panel")[0].ends) == 0


def test_duplicates_in_only_the_last_series_are_refused_with_an_example():
    frame = long_table(seasonal(150, 6))
    with pytest.raises(InputError, match=r"'s1\d\d' has 2 rows for 2015-\d\d-01.*--duplicates"):
        pack(pd.concat([frame, frame.iloc[600::6]]))


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_the_unit_of_timestamps_and_the_row_order_change_nothing(unit):
    frame = long_table(seasonal(4, 30), freq="h")
    other = frame.sample(frac=1, random_state=0).astype({"ds": f"datetime64[{unit}]"})
    assert to_table(pack(other)[0]) == to_table(pack(frame)[0])


def test_both_autumn_hours_are_kept():
    times = pd.date_range("2023-10-28", periods=72, freq="h", tz="Europe/Berlin")
    batch, _ = pack(pd.DataFrame({"unique_id": "a", "ds": times, "y": range(72)}))
    assert batch.values.tolist() == list(range(72))


def test_a_block_of_nulls_keeps_the_season_aligned():
    whole = seasonal(1, 72, noise=0)[0]
    holed = np.where(np.arange(72) // 7 == 4, np.nan, whole)
    values, notes = series(prepare(*pack(long_table({"a": holed}))), "a")
    np.testing.assert_allclose(values, whole, rtol=0.03)
    assert "missing values: 7" in notes


def test_zeros_before_a_launch_are_left_out_but_those_of_sparse_demand_stay():
    batch = prepare(*pack(long_table({"new": [0] * 12 + [5, 6] * 6, "sparse": [0, 0, 0, 2] * 6})))
    assert series(batch, "new")[1] == "zeros before launch: 12 left out"
    assert len(series(batch, "sparse")[0]) == 24


def test_a_series_that_is_nearly_all_gap_is_refused_before_it_is_filled():
    frame = pd.DataFrame(
        {
            "unique_id": "a",
            "ds": pd.to_datetime(["2024-01-01 00:00", "2024-01-01 00:01", "2204-01-01 00:00"]),
            "y": 1.0,
        }
    )
    with pytest.raises(InputError, match="mistyped date"):
        pack(frame, freq="min")


def test_a_missing_future_row_takes_the_last_known_value_and_is_noted():
    frame = long_table({"a": range(6)}).assign(price=2.0)
    future = pd.DataFrame(
        {"unique_id": "a", "ds": pd.to_datetime(["2015-07-01", "2015-09-01"]), "price": [3.0, 4.0]}
    )
    batch, _ = pack(frame, future, known_col="price")
    assert batch.future.ravel().tolist() == [3, 3, 4]
    assert "future covariates missing: 1" in batch.notes[0]
    assert to_table(from_table(to_table(batch))) == to_table(batch)


def test_holidays_are_known_ahead():
    batch, _ = pack(long_table({"a": range(23)}, "2023-12-01", "D"), holidays="US")
    assert batch.future[0].tolist() == [[0, 0, 1], [0, 1, 0], [1, 0, 0]]


def test_a_static_column_that_changes_is_refused():
    with pytest.raises(InputError, match="changes within series 'a'"):
        pack(long_table({"a": range(2)}).assign(shop=["x", "y"]), static_col="shop")


def test_a_known_column_of_letters_may_say_none_with_a_zero():
    rows = long_table({"a": range(12)}).assign(feast=["0"] * 10 + ["a", "b"])
    assert pack(rows, known_col="feast")[1].known_categories == ("0", "a", "b")
    with pytest.raises(InputError, match="not numbers"):
        pack(rows.replace({"feast": {"a": "2.5"}}), known_col="feast")
