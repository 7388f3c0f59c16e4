import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest

from flockcast import Forecaster, InputError, Run
from samples import long_table, noisy_panel, read_table

DAYS = pd.date_range("2024-01-01", "2024-04-14")
CONFIG = {"members": {"effects": "effects"}, "adjust": {"effects": True, "closures": True}}
OPTIONS = {
    "aggregate": ["region", "total"],
    "quantile": 0.9,
    "lead_time": 7,
    "sum_by": "MS",
    "explain": True,
}
SIZES = np.array([100, 200, 300, 100, 100, 100])[:, None]


def sales(lift=1.0):
    """Six shops, shut on Sundays. The first three are the north, which sells `lift` times as much in April."""
    truth = (
        SIZES
        * (DAYS.dayofweek != 6)
        * np.where((np.arange(6)[:, None] < 3) & (DAYS.month == 4), lift, 1)
    )
    return noisy_panel(
        DAYS,
        truth,
        region=np.array([*"NNNSSS"])[:, None],
        price=np.array([1, 1, 1, 1, 1, 50])[:, None],
    )


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planned")
    forecaster = Forecaster(21, config=CONFIG, cap=450, engine="local", **OPTIONS)
    forecaster.forecast(sales().query("ds < '2024-03-25'"), folder, run_id="model")
    return folder


@pytest.fixture
def out(planned, tmp_path):
    return shutil.copytree(planned, tmp_path / "out")


def override(out, text, start="model", run_id="plan"):
    (out.parent / "changes.csv").write_text(text)
    return Run(out, start).override(out.parent / "changes.csv", run_id=run_id)


def grid(out, run_id, column="forecast"):
    return read_table(out, "forecasts", run_id)[column].to_numpy().reshape(6, 21)


def test_changes_are_shared_out_in_order_and_everything_moves_with_them(out):
    override(
        out,
        "region;unique_id;from;to;set;add;percent;reason\n"
        "N;;2024-04-01;2024-04-07;4320;;;fair\n"
        ";3;25.03.2024;26.03.2024;;-50;;roadworks\n"
        ";;2024-04;2024-04;;;10%;price\n",
    )
    before, after = grid(out, "model"), grid(out, "plan")
    wanted = before.copy()
    wanted[:3, 7:14] *= 4320 / before[:3, 7:14].sum()
    wanted[3, :2] *= 1 - 50 / before[3, :2].sum()
    wanted[:, 7:] *= 1.1
    np.testing.assert_allclose(after, wanted)
    np.testing.assert_array_equal(grid(out, "plan", "model_forecast"), before)
    np.testing.assert_allclose(
        grid(out, "plan", "q_0_9")[0, 7:13],
        (grid(out, "model", "q_0_9") * after / (before + 1e-99))[0, 7:13],
    )
    assert not grid(out, "plan", "hi_95")[:, 6::7].any()
    total = read_table(out, "aggregate_forecasts", "plan").query("aggregate == 'total'")
    np.testing.assert_allclose(total["forecast"], after.sum(axis=0))
    np.testing.assert_allclose(
        read_table(out, "lead_time_forecasts", "plan")["forecast"], after[:, :7].sum(axis=1)
    )
    for table, expected in {
        "summed_forecasts": after[:, 7:].sum(),
        "aggregate_summed_forecasts": 2 * after[:, 7:].sum(),
    }.items():
        april = read_table(out, table, "plan").query("ds >= '2024-04-01'")
        assert april["forecast"].sum() == pytest.approx(expected)
        assert ((april["lo_80"] < april["forecast"]) & (april["forecast"] < april["hi_80"])).all()
    parts = read_table(out, "explanations", "plan")
    np.testing.assert_allclose(
        parts.groupby(["unique_id", "ds"])["value"].sum(), after.ravel(), atol=1e-6
    )
    assert parts.query("component == 'override'")["value"].sum() == pytest.approx(
        (after - before).sum()
    )
    assert read_table(out, "overrides").sort_values("line")["after"].iloc[0] == pytest.approx(4320)
    assert Run.current(out).run_id == "plan"


def test_what_the_cap_cuts_off_goes_to_the_other_series(out):
    override(out, "region,from,to,set\nN,2024-03-25,2024-03-25,1050")
    assert grid(out, "plan")[:3, 0] == pytest.approx([200, 400, 450], rel=0.03)
    assert grid(out, "plan")[:3, 0].sum() == pytest.approx(1050)
    assert grid(out, "plan", "hi_95").max() == 450


def test_an_override_of_an_override_keeps_the_models_forecast_and_can_undo_a_zero(out):
    override(out, "unique_id,set\n0,0", run_id="delisted")
    assert not grid(out, "delisted", "hi_95")[0].any()
    override(out, "unique_id,set\n0,180", "delisted")
    model = grid(out, "model")[0]
    assert grid(out, "plan")[0] == pytest.approx(180 * model / model.sum())
    assert ((grid(out, "plan", "hi_95")[0] > grid(out, "plan")[0]) == (model > 0)).all()
    np.testing.assert_array_equal(grid(out, "plan", "model_forecast"), grid(out, "model"))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("W,,,5,", "line 3 matches nothing: no series with a forecast has region 'W'"),
        ("N,2024-06,2024-06,,5", "line 3 matches nothing: its series are forecast from 2024-03-25"),
        (
            "N,2024-03,2024-03,9000,",
            "line 3 sets a sum over periods of which only those from 2024-03-25",
        ),
        ("N,2024-03-31,2024-03-31,5,", "line 3 cannot be met.*closed"),
        ("N,2024-03-25,2024-03-25,2000,", "line 3 cannot be met.* to 1350"),
        ("N,,,,-150", "line 3 cannot be met"),
        ("N,,,5,5", "line 3 needs a number in exactly one"),
        ("N,soon,later,5,", "line 3: '.*' is not a date"),
        ("N,2024-04,,5,", "line 3 has only one of from and to"),
    ],
)
def test_a_row_that_cannot_apply_is_refused_by_its_line_and_nothing_is_written(out, rows, message):
    with pytest.raises(InputError, match=f"--changes: {message}"):
        override(out, f"region,from,to,set,percent\nS,,,,5\n{rows}")
    assert (
        set(read_table(out, "runs")["run_id"])
        == set(read_table(out, "forecasts")["run_id"])
        == {"model"}
    )


def test_a_misspelled_column_does_not_change_every_series(out):
    with pytest.raises(InputError, match=r"'regoin' is no id.*Did you mean 'region'"):
        override(out, "regoin,percent\nN,5")


def test_a_workbook_may_hold_dates_and_percentages_and_its_reasons_stay_text(out, tmp_path):
    book, reason = openpyxl.Workbook(), "=1+1<script>"
    for row in (["Plan"], ["From", "To", "Percent", "Reason"], [DAYS[91], DAYS[91], 0.2, reason]):
        book.active.append(row)
    book.active["C3"].number_format, book.active["D3"].data_type = "0%", "s"
    book.save(tmp_path / "changes.xlsx")
    run = Run(out).override(tmp_path / "changes.xlsx", run_id="plan")
    np.testing.assert_allclose(grid(out, "plan")[:, 7], 1.2 * grid(out, "model")[:, 7])
    assert "<script>" not in run.report()
    assert "=1+1&lt;script&gt;" in run.report()
    run.export("overrides", tmp_path / "overrides.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "overrides.xlsx").active[2]
    assert [cell.data_type for cell in cells if cell.value == reason] == ["s"]


def test_score_tells_a_helpful_override_from_a_harmful_one(out):
    override(
        out, "region,from,to,percent,reason\nN,2024-04,2024-04,30,fair\nS,2024-04,2024-04,40,hope"
    )
    lines = [
        line.split() for line in Forecaster().score(sales(lift=1.3), out).summary().splitlines()
    ]
    fair, hope = (
        next(line for line in lines if line[:1] == [reason]) for reason in ("fair", "hope")
    )
    assert (fair[-1], hope[-1]) == ("helped", "harmed")
    errors = [float(one.rstrip("%")) for one in (*fair[1:4], *hope[2:4])]
    assert errors == pytest.approx([23, 23, 2.5, 2.5, 40], abs=2)


def test_spark_makes_the_same_override_and_scores_it_alike(spark, out, monkeypatch):
    changes = pd.DataFrame(
        {"region": ["N", None], "add": [500, None], "percent": [None, -5], "reason": "x"}
    )
    Run(out, "model").override(spark.createDataFrame(changes), run_id="spark")
    with monkeypatch.context() as patch:
        patch.setattr("flockcast.runs.engines.spark_is_at_hand", lambda: False)
        Run(out, "model").override(changes, run_id="local")
    for table in ("forecasts", "aggregate_summed_forecasts"):
        left, right = (np.sort(read_table(out, table, one)["hi_80"]) for one in ("spark", "local"))
        np.testing.assert_allclose(left, right)
    left, right = (
        Forecaster(engine=one).score(sales(), out, runs=["spark"]).summary()
        for one in ("spark", "local")
    )
    assert left[left.index("Absolute errors") :] == right[right.index("Absolute errors") :]


def test_by_value_the_costly_item_decides_the_error_and_the_lists(tmp_path):
    rows = sales()
    rows.loc[(rows["unique_id"] == 5) & (rows["ds"] >= DAYS[-7]), "y"] *= 2
    run = Forecaster(7, config=CONFIG, value_col="price").backtest(rows, tmp_path, windows=1)
    scores = {
        " ".join(line.split()[:-4]): line.split()[-4:-2] for line in run.summary().splitlines()
    }
    assert [float(one.rstrip("%")) for one in scores["A items"]] == pytest.approx([50, -50], abs=3)
    assert float(scores["C items"][0].rstrip("%")) < 4
    assert float(scores["series"][0].rstrip("%")) == pytest.approx(100 * 5000 / 10_800, abs=3)
    assert run.report().split('href="#s0">')[1].startswith("5<")


def test_an_export_can_lay_periods_out_as_columns_with_number_formats(out, tmp_path):
    Run(out).export("forecasts", tmp_path / "wide.xlsx", layout="time-columns")
    wide = pd.read_excel(tmp_path / "wide.xlsx", index_col=0)
    assert list(wide)[:2] == ["2024-03-25", "2024-03-26"]
    np.testing.assert_allclose(wide, grid(out, "model"))
    assert openpyxl.load_workbook(tmp_path / "wide.xlsx").active["B2"].number_format == "#,##0.00"


def test_the_page_opens_with_the_whole(out):
    page = Run(out).report()
    assert page.index("<h2>In all") < page.index("<h2>Needs attention")
    assert f"next 21 days, from 2024-03-25, is {grid(out, 'model').sum():,.0f}" in page
    # Six shops with 3% of noise each.
    assert float(page.split("the sum was off by ")[1].split("%")[0]) == pytest.approx(1.1, abs=0.4)


@pytest.fixture(scope="module")
def range_of_items(tmp_path_factory):
    """`old` was replaced by `new`, `gone` stopped long ago, and all are shut on Sundays."""
    days, folder = pd.date_range("2023-01-02", periods=400), tmp_path_factory.mktemp("range")
    sales = np.random.default_rng(0).poisson([[30], [30], [90], [30]], (4, 400)) * (
        days.dayofweek < 6
    )
    sales[0, 380:], sales[1, :380], sales[3, 120:] = 0, 0, 0
    rows = long_table(dict(zip(("old", "new", "big", "gone"), sales, strict=True)), days[0], "D")
    links = pd.DataFrame({"unique_id": ["new"], "from_unique_id": ["old"]})
    config = {"members": {"theta": "batch_theta"}, "adjust": {"closures": True, "stopped": True}}
    forecaster = Forecaster(7, config=config, successors=links, aggregate="total", engine="local")
    return folder, forecaster.forecast(rows, folder)


def test_a_sum_that_was_set_to_zero_comes_back_in_the_models_proportions(range_of_items):
    folder, run = range_of_items
    run = run.override(pd.DataFrame({"percent": [-100]})).override(pd.DataFrame({"set": [1440]}))
    rows = read_table(folder, "forecasts", run.run_id)
    sums = rows.groupby("unique_id")["forecast"].sum()
    assert sums[["old", "new", "big"]].tolist() == pytest.approx([0, 360, 1080], rel=0.1)
    assert sums["gone"] < 20
    big = rows.query("unique_id == 'big' and forecast > 0")
    assert len(big) == 6
    assert (big["hi_80"] - big["lo_80"]).mean() == pytest.approx(2 * 2 * 1.28 * 90**0.5, rel=0.3)


def test_a_stopped_item_can_be_relaunched_but_not_a_replaced_one(range_of_items):
    folder, run = range_of_items
    relaunch = run.override(pd.DataFrame({"unique_id": ["gone"], "set": [120]}))
    rows = read_table(folder, "forecasts", relaunch.run_id).query("unique_id == 'gone'")
    assert sorted(rows["forecast"]) == pytest.approx([0, *[20] * 6], abs=1.5)
    assert (rows["hi_80"] > rows["forecast"]).sum() == 6
    with pytest.raises(InputError, match="replaced, so change their successors"):
        run.override(pd.DataFrame({"unique_id": ["old"], "set": [120]}))
