import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster, InputError
from samples import LOCAL, assert_same_forecasts, read_table

MONTHS = pd.date_range("2020-01-01", periods=54, freq="MS")
SHAPE = 500 + 300 * np.sin(np.arange(54) * np.pi / 6)
NAIVE = {"members": {"naive": "seasonal_naive"}, "combiner": "mean"}
OPTIONS = {"id_col": ["item", "store"], "origin": "panel"}


def sales(**lives):
    """Each item sells a share of SHAPE from one month up to another, and twice that in the south."""
    return pd.concat(
        pd.DataFrame({"item": item, "store": store, "ds": MONTHS, "y": size * share * SHAPE})[
            first:end
        ]
        for item, (first, end, share) in lives.items()
        for store, size in (("north", 1), ("south", 2))
    )


def links(*rows):
    return pd.DataFrame(rows, columns=["from_item", "item", "share"])


def shares_of(output, run_id=None, shape=SHAPE[48:]):
    rows = read_table(output, "forecasts", run_id).query("store == 'north'")
    return {
        item: (item_rows["forecast"] / shape).round(3).unique().tolist()
        for item, item_rows in rows.groupby("item")
    }


@pytest.mark.parametrize(
    ("lives", "table", "expected"),
    [
        (  # A chain, given from its end.
            {"a": (0, 40, 1), "b": (40, 45, 1), "c": (45, 48, 1)},
            [("b", "c", None), ("a", "b", None)],
            {"a": [0], "b": [0], "c": [1]},
        ),
        (  # One item becomes two.
            {"a": (0, 45, 1), "b": (45, 48, 0.7), "c": (45, 48, 0.3)},
            [("a", "b", 0.7), ("a", "c", 0.3)],
            {"a": [0], "b": [0.7], "c": [0.3]},
        ),
        (  # Two become one, and the first is sold off beside it.
            {"a": (0, 48, 0.25), "b": (0, 40, 0.75), "c": (40, 48, 0.75)},
            [("a", "c", 1), ("b", "c", 1)],
            {"a": [0], "b": [0], "c": [1]},
        ),
        (  # The successor has rows, but has not sold yet.
            {"a": (0, 48, 1), "b": (44, 48, 0)},
            [("a", "b", 1)],
            {"a": [1], "b": [0]},
        ),
    ],
)
def test_histories_are_handed_over_and_totals_count_them_once(tmp_path, lives, table, expected):
    forecaster = Forecaster(6, config=NAIVE, successors=links(*table), aggregate="total", **OPTIONS)
    forecaster.forecast(sales(**lives), tmp_path)
    assert shares_of(tmp_path) == expected
    assert read_table(tmp_path, "aggregate_forecasts")["forecast"].tolist() == pytest.approx(
        3 * SHAPE[48:]
    )


def test_an_item_that_is_partly_replaced_keeps_the_rest(tmp_path):
    rows = pd.concat([sales(a=(0, 45, 1)), sales(a=(45, 48, 0.6), b=(45, 48, 0.4))])
    Forecaster(6, config=NAIVE, successors=links(("a", "b", 0.4)), **OPTIONS).forecast(
        rows, tmp_path
    )
    assert shares_of(tmp_path) == {"a": [0.6], "b": [0.4]}


def test_a_successor_that_only_the_future_names_takes_over_at_once(tmp_path):
    future = sales(b=(48, 54, 1)).drop(columns="y")
    forecaster = Forecaster(6, config=NAIVE, successors=links(("a", "b", 1)), **OPTIONS)
    forecaster.forecast(sales(a=(0, 48, 1)), tmp_path, future=future)
    assert shares_of(tmp_path) == {"a": [0], "b": [1]}


def test_a_backtest_links_items_only_from_the_cutoff_at_which_the_successor_sold(tmp_path):
    forecaster = Forecaster(6, config=NAIVE, successors=links(("a", "b", 1)), **OPTIONS)
    forecaster.backtest(sales(a=(0, 45, 1), b=(45, 54, 1)), tmp_path, windows=2)
    rows = read_table(tmp_path, "backtest_forecasts").dropna(subset="actual")
    assert set(zip(rows["window"], rows["item"], strict=True)) == {(1, "a"), (2, "b")}
    np.testing.assert_allclose(rows["forecast"], rows["actual"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item,from_item\nb,a\n\na,b", "line 2, line 4 make a cycle"),
        ("item,from_item\na,a", "line 2 make a cycle"),
        (
            'item;from_item;share\nb;a;0,6\nc;a;"0,7"',
            "with line 3, the shares of 'a / north' add up to 1.3",
        ),
        ("item,from_item,share\nb,a,70", "line 2 has a share of 70"),
        ("item,from_item,share\nb,a,most", "line 2: share is 'most'"),
        ("item,from_item\nb,a\nc,z", "line 3 names 'z', which the input lacks"),
        ("item,from_item\nz,a", "line 2 names 'z'"),
        ("item,from_item\nb,", "line 2 lacks an id"),
        ("item,old\nb,a", "both columns 'item' and 'from_item'"),
    ],
)
def test_bad_links_are_refused_by_their_line(tmp_path, text, message):
    (tmp_path / "links.csv").write_text(text)
    forecaster = Forecaster(6, config=NAIVE, successors=tmp_path / "links.csv", **OPTIONS)
    with pytest.raises(InputError, match=f"--successors: .*{message}"):
        forecaster.forecast(sales(a=(0, 40, 1), b=(40, 48, 1), c=(40, 48, 1)), tmp_path / "out")


def test_both_engines_agree_and_predict_keeps_the_links(spark, tmp_path):
    rows, table = sales(a=(0, 44, 1), b=(44, 48, 1), c=(0, 48, 1)), links(("a", "b", 1.0))
    for engine, given in {"local": table, "spark": spark.createDataFrame(table)}.items():
        forecaster = Forecaster(6, config=LOCAL, successors=given, engine=engine, **OPTIONS)
        forecaster.forecast(rows, tmp_path, run_id=engine)
    Forecaster(engine="local").predict(rows, tmp_path, run_id="again")
    local, *others = (
        read_table(tmp_path, "forecasts", run_id).sort_values(
            ["item", "store", "step"], ignore_index=True
        )
        for run_id in ("local", "spark", "again")
    )
    assert local.query("item == 'b' and store == 'north'")["forecast"].tolist() == pytest.approx(
        SHAPE[48:], rel=0.03
    )
    for other in others:
        assert_same_forecasts(local, other)
