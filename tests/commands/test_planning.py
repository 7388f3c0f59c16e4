"""Totals that add up, and bounds to set stock by."""

import numpy as np
import pytest
from scipy import stats

from flockcast import Forecaster, InputError, Run
from flockcast.ensemble.validation import fit_combination
from samples import long_table, read_table, seasonal

QUICK = {"members": {"pooled": "pooled_regression", "smoothing": "smoothing"}}
LEVELS = ["total", "region", "kind", "region,kind"]


def shops(series):
    frame = long_table(dict(enumerate(series)))
    number = frame["unique_id"]
    return frame.assign(region=np.where(number % 2, "north", "south"), kind=number % 3)


def assert_adds_up(output, frame, run_id=None):
    described = frame[["unique_id", "region", "kind"]].drop_duplicates()
    series = read_table(output, "forecasts", run_id).merge(described)
    nodes = read_table(output, "aggregate_forecasts", run_id)
    for level in LEVELS:
        columns = [*(level.split(",") if level != "total" else []), "ds"]
        own = nodes[nodes["aggregate"] == level]
        assert own[list({"region", "kind"} - set(columns))].isna().all(axis=None)
        found, summed = (one.groupby(columns)["forecast"].sum() for one in (own, series))
        np.testing.assert_allclose(found, summed, rtol=1e-9)
    for rows in (series, nodes):
        ordered = rows[["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]].to_numpy()
        assert (np.diff(ordered, prepend=0) >= 0).all()
    return series, nodes


def test_crossed_levels_add_up_alike_on_both_engines_and_in_predict(spark, tmp_path):
    series = seasonal(36, 54, noise=0.1)
    series[:6] = np.random.default_rng(0).poisson(0.2, (6, 54))
    frame = shops(series[:, :48])
    for engine in ("spark", "local"):
        options = {"aggregate": LEVELS, "engine": engine, "lead_time": 3, "quantile": 0.9}
        run = Forecaster(6, config=QUICK, **options).forecast(frame, tmp_path, run_id=engine)
    Forecaster(engine="local").predict(frame, tmp_path, model_run="spark", run_id="predicted")
    bottom, nodes = assert_adds_up(tmp_path, frame, "spark")
    for run_id in ("local", "predicted"):
        other = read_table(tmp_path, "aggregate_forecasts", run_id)
        np.testing.assert_allclose(*(np.sort(one["hi_80"]) for one in (nodes, other)), rtol=1e-6)
    total = nodes[nodes["aggregate"] == "total"]
    np.testing.assert_allclose(total["forecast"], series[:, 48:].sum(axis=0), rtol=0.06)
    summed = bottom.groupby("step")[["lo_80", "hi_80"]].sum().diff(axis=1)["hi_80"]
    assert (total["hi_80"] - total["lo_80"]).mean() < 0.6 * summed.mean()
    sums = read_table(tmp_path, "lead_time_forecasts", "spark")["forecast"]
    np.testing.assert_allclose(
        sums, bottom[bottom["step"] <= 3].groupby("unique_id")["forecast"].sum()
    )
    assert (
        len(read_table(tmp_path, "series", "spark")),
        run.table("aggregate_forecasts").count(),
    ) == (36, 12 * 6)
    assert "total (1), region (2), kind (3), region,kind (6)" in run.summary()
    assert "aims at the mean" in run.summary()


@pytest.mark.parametrize("method", ["wls", "bottom-up"])
def test_launches_ends_and_gaps_put_no_false_step_into_a_total(tmp_path, without_spark, method):
    series = np.random.default_rng(0).normal(100, 1, (12, 48))
    series[0, :44], series[1, :30], series[2, 40:], series[3, 44:46], series[4, 47] = [np.nan] * 5
    frame = shops(series).dropna()
    Forecaster(6, config=QUICK, aggregate=LEVELS, reconcile=method).forecast(frame, tmp_path)
    bottom, nodes = assert_adds_up(tmp_path, frame)
    total = nodes[nodes["aggregate"] == "total"]
    np.testing.assert_allclose(total[["lo_80", "forecast"]], 1100, rtol=0.02)
    assert (
        total["hi_80"].between(1100, 1300).all()
    )  # One launch in the last year: another may come.
    assert (bottom["ds"].nunique(), bottom[bottom["unique_id"] == 2]["hi_95"].max()) == (6, 0)
    assert "discontinued" in read_table(tmp_path, "series")["notes"][2]


def test_a_column_that_changes_within_a_series_is_refused(tmp_path, without_spark):
    frame = shops(seasonal(4, 12))
    frame.loc[15, "region"] = "east"
    with pytest.raises(
        InputError,
        match="'region' of --aggregate changes within series '1': it has 'east' and 'north'",
    ):
        Forecaster(2, config=QUICK, aggregate="region").forecast(frame, tmp_path)


def test_a_backtest_shows_each_level_and_service_level_without_a_leak(tmp_path, without_spark):
    frame = shops(seasonal(24, 48, noise=0.1))
    spoiled = frame.assign(y=frame["y"].mask(frame["ds"] > "2018-08-01", 1e5))
    for name, rows in {"a": frame, "b": spoiled}.items():
        options = {"aggregate": ["total", "region"], "quantile": 0.9, "lead_time": 2}
        Forecaster(4, config=QUICK, **options).backtest(rows, tmp_path / name, windows=2)
    nodes, other = (read_table(tmp_path / name, "aggregate_forecasts") for name in "ab")
    np.testing.assert_allclose(*(np.sort(one["forecast"]) for one in (nodes, other)))
    total = nodes[nodes["aggregate"] == "total"]
    np.testing.assert_allclose(total["actual"], frame.groupby("ds")["y"].sum()[-8:])
    sums, run = read_table(tmp_path / "a", "lead_time_forecasts"), Run(tmp_path / "a")
    lines = {
        line.split("  ")[1]: line for line in run.summary().splitlines() if line.startswith("  ")
    }
    assert (
        f" {100 * (total['forecast'] - total['actual']).abs().sum() / total['actual'].sum():.1f}% "
        in lines["total"]
    )
    assert lines["series, sum of 2"].endswith(
        f"{100 * (sums['actual'] <= sums['q_0_9']).mean():.1f}%"
    )
    assert "region, 2 in all" in run.report()


def test_the_bound_of_a_sum_follows_the_errors_correlation(tmp_path, without_spark):
    """Adding the steps' bounds would be about right for a random walk, and far too much for noise."""
    shocks = np.random.default_rng(0).normal(size=(1500, 89))
    for name, (series, share) in {
        "noise": (shocks, 0.4),
        "walk": (shocks.cumsum(axis=1), 0.87),
    }.items():
        options = {"lead_time": [1, 9], "quantile": [0.5, 0.9, 0.97]}
        frame = long_table(dict(enumerate(500 + series[:, :80])))
        Forecaster(9, config=QUICK, **options).forecast(frame, tmp_path / name)
        sums = read_table(tmp_path / name, "lead_time_forecasts").set_index("lead_time")
        steps, demand = read_table(tmp_path / name, "forecasts"), (500 + series[:, 80:]).sum(axis=1)
        served = [(demand <= sums[column][9]).mean() for column in ("q_0_9", "q_0_97")]
        assert served == pytest.approx([0.9, 0.97], abs=0.025)
        own, added = ((one["q_0_97"] - one["forecast"]).sum() for one in (sums.loc[9], steps))
        assert own / added == pytest.approx(share, abs=0.1)
        assert (np.diff(sums[["lo_80", "q_0_5", "q_0_9", "q_0_97", "hi_95"]]) >= 0).all()
        np.testing.assert_allclose(sums["q_0_9"][1], steps.query("step == 1")["q_0_9"])


@pytest.mark.parametrize("aim", ["median", "mean"])
def test_counts_get_their_service_level_and_no_more_than_whole_units_force(
    tmp_path, without_spark, aim
):
    random = np.random.default_rng(0)
    rates = np.geomspace(0.05, 4, 600)
    frame = long_table(dict(enumerate(random.poisson(rates[:, None], (600, 100)))), freq="D")
    Forecaster(4, preset="fast", aim=aim, quantile=[0.9, 0.97], lead_time=4).forecast(
        frame, tmp_path
    )
    for table, periods in (("forecasts", 1), ("lead_time_forecasts", 4)):
        rows = read_table(tmp_path, table)
        demand = stats.poisson(periods * rates[rows["unique_id"]])
        for name, share in (("q_0_9", 0.9), ("q_0_97", 0.97)):
            assert (rows[name] % 1 == 0).all()
            assert demand.cdf(rows[name] - 1).mean() < share <= demand.cdf(rows[name]).mean()
            assert np.abs(rows[name] - demand.ppf(share)).mean() < 0.5 * periods**0.5


def test_a_cap_holds_and_is_suggested_for_percentages(tmp_path, without_spark):
    frame = long_table(np.minimum(np.random.default_rng(0).normal(98, 3, (20, 40)), 100))
    Forecaster(3, config=QUICK).forecast(frame, tmp_path, run_id="free")
    noted = read_table(tmp_path, "series")["notes"].str.contains("pass --cap 100")
    above = read_table(tmp_path, "forecasts").groupby("unique_id")["hi_95"].max() > 100
    assert (noted.tolist(), noted.mean() > 0.8) == (above.tolist(), True)
    Forecaster(floor=95, cap=100, lead_time=2).predict(frame, tmp_path, run_id="held")
    held = read_table(tmp_path, "forecasts", "held")
    assert (held["lo_95"].min(), held["hi_95"].max()) == (95, 100)
    assert read_table(tmp_path, "lead_time_forecasts")["hi_95"].max() == 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantile": 97}, "such as 0.97"),
        ({"lead_time": 4}, "Raise the horizon"),
        ({"floor": 2, "cap": 1}, "above --cap"),
        ({"aggregate": ["a,b", "b,a"]}, "given twice"),
        ({"aggregate": "ds"}, "constant per series"),
        ({"aggregate": "zone"}, "no column 'zone'.*--aggregate"),
    ],
)
def test_options_that_cannot_work_are_refused(past, tmp_path, without_spark, options, message):
    with pytest.raises(InputError, match=message):
        Forecaster(3, **options).forecast(past, tmp_path)


def test_a_totals_actual_is_what_was_sold_and_its_band_allows_for_launches(tmp_path, without_spark):
    series = np.random.default_rng(0).normal(100, 3, (60, 60))
    for row, launch in zip(series[15:], range(15, 60), strict=True):
        row[:launch] = np.nan
    frame = long_table(dict(enumerate(series))).dropna()
    run = Forecaster(9, config=QUICK, aggregate="total").backtest(frame, tmp_path, windows=1)
    total = read_table(tmp_path, "aggregate_forecasts").sort_values("step")
    np.testing.assert_allclose(total["actual"], np.nansum(series[:, -9:], axis=0))
    np.testing.assert_allclose(total["forecast"], 5100, rtol=0.02)
    assert total["actual"].between(total["lo_80"], total["hi_80"]).all()
    assert total["hi_80"].iloc[-1] < 1.15 * total["actual"].iloc[-1]
    assert "have lately made about 2" in run.summary()
    gappy = frame[(frame["unique_id"] > 9) | (frame["ds"] != "2019-10-01")]
    run = Forecaster(9, config=QUICK, aggregate="total").backtest(gappy, tmp_path, windows=1)
    assert "1 values of totals were not scored" in run.summary()


def test_validation_sums_the_totals_from_series_that_were_cut(tmp_path, without_spark, monkeypatch):
    """An item that ends in the held-out periods must still be in the history before them."""
    series, seen = np.random.default_rng(0).normal(100, 1, (4, 40)), []
    series[0, -5:] = 0
    monkeypatch.setattr(
        "flockcast.ensemble.fitted.fit_combination",
        lambda *given: seen.append(given[0]) or fit_combination(*given),
    )
    Forecaster(6, config=QUICK, aggregate="total").forecast(long_table(series), tmp_path)
    np.testing.assert_allclose(seen[0].size[seen[0].levels == 1], 1.05 * 400, rtol=0.01)


def test_a_total_counts_on_empty_shelves_to_be_refilled(tmp_path, without_spark):
    series = np.random.default_rng(0).normal(100, 3, (80, 150))
    for row, start in zip(series[6:], range(10, 58, 2), strict=False):
        row[start : start + 4] = 0
    series[:6, -4:] = 0
    frame = long_table(dict(enumerate(series)), freq="W")
    Forecaster(4, config=QUICK, adjust={"stopped": True}, aggregate="total").forecast(
        frame, tmp_path
    )
    total = read_table(tmp_path, "aggregate_forecasts")
    np.testing.assert_allclose(total["forecast"], 8000, rtol=0.015)
    assert (total["hi_95"] > 8000).all()
