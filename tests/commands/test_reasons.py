"""Explanations, anomalies, new series, and the page that says where to look."""

import re

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster, InputError, Run
from flockcast.report.attention import attention, earlier_runs
from flockcast.runs.record import find_record
from flockcast.runs.stored import open_store
from samples import noisy_panel, read_table

QUICK = {
    "members": {"effects": "effects", "smoothing": "smoothing"},
    "validation": {"windows": 1},
    "adjust": {"effects": True, "closures": True, "outliers": True, "level_shifts": True},
}
WEEKS = pd.date_range("2021-01-04", periods=126, freq="W-MON")
COLUMNS = {"known_col": ["promo", "noise", "open"], "static_col": "size"}


@pytest.fixture(scope="module")
def shops():
    """24 shops, small and large in turn. A promotion adds half, and the last two open with the horizon."""
    random, shape = np.random.default_rng(0), (24, 126)
    promo, open = (random.random(shape) < 0.2) * 1, (random.random(shape) > 0.07) * 1
    large = np.arange(24)[:, None] % 2
    truth = np.where(large, 1000, 100) * (1 + promo / 2) * open
    truth[3, 117], open[3, 117], promo[3, 117] = 4000, 1, 0
    rows = noisy_panel(WEEKS, truth, promo=promo, open=open, size=np.where(large, "large", "small"))
    rows["truth"] = truth.ravel()
    rows["noise"] = random.normal(size=len(rows))
    ahead = rows["ds"] >= WEEKS[120]
    return rows[~ahead & (rows["unique_id"] < 22)], rows[ahead].drop(columns="y")


@pytest.fixture(scope="module")
def explained(spark, shops, tmp_path_factory):
    folder = tmp_path_factory.mktemp("explained")
    for engine in ("local", "spark"):
        options = {
            "engine": engine,
            "explain": True,
            "aggregate": ["total", "size"],
            "lead_time": 2,
            "floor": 1,
        }
        Forecaster(6, config=QUICK, **COLUMNS, **options).forecast(
            shops[0], folder, future=shops[1], run_id=engine
        )
    return folder


def components(folder, run_id):
    return read_table(folder, "explanations", run_id).pivot(
        index=["unique_id", "ds"], columns="component", values="value"
    )


def test_components_add_up_and_recover_the_planted_lift(explained, shops):
    parts, future = components(explained, "spark"), shops[1].set_index(["unique_id", "ds"])
    forecasts = read_table(explained, "forecasts", "spark").set_index(["unique_id", "ds"])
    np.testing.assert_allclose(parts.sum(axis=1), forecasts["forecast"], atol=1e-6)
    pd.testing.assert_frame_equal(parts, components(explained, "local"), atol=1e-3)
    assert {"level", "trend", "season_52_18", "unexplained", "reconciliation"} < set(parts)
    usual, promoted = (
        np.where(future["size"] == "large", 1000, 100),
        (future["promo"] * future["open"] == 1).to_numpy(),
    )
    np.testing.assert_allclose(parts["promo"][promoted], usual[promoted] / 2, rtol=0.1)
    assert (parts["noise"].abs() / usual).max() < 0.01
    assert (parts["unexplained"].abs() / usual).max() < 0.06


def test_closures_stay_zero_and_new_series_are_in_the_totals(explained, shops):
    rows = read_table(explained, "forecasts", "spark").merge(shops[1])
    assert not rows.loc[rows["open"] == 0, "forecast":"hi_95"].any(axis=None)
    np.testing.assert_allclose(rows["forecast"], rows["truth"], rtol=0.08)
    series = read_table(explained, "series", "spark")
    assert series["status"].tolist() == ["ok"] * 22 + ["new"] * 2
    assert series["notes"].iloc[-1] == "new: forecast from the 11 series most like it"
    width = (
        ((rows["hi_80"] - rows["lo_80"]) / rows["forecast"]).groupby(rows["unique_id"] >= 22).mean()
    )
    assert width[True] > 5 * width[False]
    nodes = read_table(explained, "aggregate_forecasts", "spark").query("aggregate == 'size'")
    np.testing.assert_allclose(
        *(one.groupby(["size", "step"])["forecast"].sum() for one in (nodes, rows))
    )
    assert "2 new" in Run(explained).summary()


def test_the_planted_spike_is_listed_and_exported(explained, tmp_path):
    Run(explained).export("anomalies", tmp_path / "odd.csv")
    found = pd.read_csv(tmp_path / "odd.csv").nlargest(3, "score")
    assert len(found) <= 2
    assert (
        found.iloc[0]["unique_id"],
        pd.Timestamp(found.iloc[0]["ds"]),
        found.iloc[0]["kind"],
    ) == (3, WEEKS[117], "spike")
    assert found.iloc[0]["expected"] == pytest.approx(1000, rel=0.06)


def test_the_page_names_the_largest_change_and_its_reason(explained, shops, command, tmp_path):
    page = tmp_path / "page.html"
    assert command("report", "--output", explained, "--to", page, "--series", "4")[0] == 0
    text = page.read_text()
    assert re.findall("<h2>(.+?)</h2>", text)[:4] == [
        "In all",
        "Chosen series",
        "Needs attention",
        "Totals and service levels",
    ]
    before, after = shops[0][shops[0]["ds"] >= WEEKS[116]], shops[1][shops[1]["ds"] < WEEKS[124]]
    change = (
        after.groupby("unique_id")["truth"].sum() - before.groupby("unique_id")["y"].sum()
    ).abs()
    first = re.search(r'next 4 weeks</h3>.+?<a href="#s0">(\d+)</a>(.+?)</tr>', text)
    assert int(first[1]) == change.idxmax()
    assert f"spike on {WEEKS[117]:%Y-%m-%d}" in text
    assert re.search(r"<td>(promo|open) [+-]\d", text)
    status, _, errors = command("report", "--output", explained, "--to", page, "--series", "99")
    assert (status, "no forecast of" in errors) == (2, True)


def test_later_runs_are_set_against_earlier_ones(tmp_path):
    months, truth = pd.date_range("2019-01-01", periods=52, freq="MS"), np.full((12, 52), 100.0)
    truth[5], truth[7, 48:], truth[8, 48:] = 5000, 300, 160
    rows = noisy_panel(months, truth).rename(columns={"unique_id": "kind"}).assign(region="a,b")
    rows = rows[(rows["kind"] != 0) | rows["ds"].isin(months[[46, 47]])]
    forecaster = Forecaster(
        6, config=QUICK, engine="local", id_col=["region", "kind"], origin="panel"
    )
    forecaster.forecast(rows[rows["ds"] < months[48]], tmp_path)
    run = forecaster.predict(rows, tmp_path)
    store = open_store(tmp_path)
    record = find_record(store, run.run_id)
    found = {
        reason: [int(one.key[-3]) for one in entries]
        for reason, entries in attention(store, record, earlier_runs(store, record)).items()
        if not reason.startswith("all_")
    }
    assert found["band"] == found["last_year"] == found["anomalies"][:2] == [7, 8]
    assert (found["previous"][0], found["fallback"]) == (7, [0])
    assert set(read_table(tmp_path, "anomalies").query("kind == 7")["anomaly_kind"]) == {
        "level_shift"
    }
    assert "Chosen series" in run.report(series='"a,b",5')


def test_a_backtest_explains_each_window_and_a_paper_preset_explains_too(shops, tmp_path):
    options = {
        "members": {"theta": "batch_theta"},
        "engine": "local",
        "explain": True,
    }
    run = Forecaster(3, **COLUMNS, **options).backtest(shops[0], tmp_path, windows=2)
    keys = ["unique_id", "window", "ds"]
    sums = read_table(tmp_path, "explanations").groupby(keys)["value"].sum()
    np.testing.assert_allclose(
        sums, read_table(tmp_path, "backtest_forecasts").groupby(keys)["forecast"].sum(), atol=1e-6
    )
    assert "Components of the forecast" in run.report()
    with pytest.raises(InputError, match="column 'value' of their own"):
        Forecaster(3, id_col="value", **options).forecast(
            shops[0].rename(columns={"unique_id": "value"}), tmp_path
        )
