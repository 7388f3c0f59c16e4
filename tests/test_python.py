"""The Python interface as a notebook uses it."""

import gc
import re
from datetime import date
from inspect import signature
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster, InputError
from flockcast.config.settings import Settings
from samples import CHEAP, LOCAL, assert_same_forecasts, long_table, noisy_panel


def test_every_setting_is_a_keyword_and_a_mistyped_one_names_the_nearest():
    others = {"config", "set", "future", "run_id", "unknown"}
    assert set(signature(Forecaster).parameters) - others == set(Settings.model_fields)
    with pytest.raises(InputError, match="Did you mean 'known_col'"):
        Forecaster(6, known_cols="price")


def test_without_an_output_the_tables_last_as_long_as_a_run(past, without_spark):
    run = Forecaster(6, config=LOCAL).forecast(past)
    folder = Path(re.search(r"Forecasts are in (.+)/forecasts", run.summary())[1])
    page = run._repr_html_()
    assert "30 series, monthly" in page
    assert str(folder) not in page
    plan, before = (
        run.override(
            pd.DataFrame({"from": ["2020-01"], "to": "2020-06", "percent": 10, "reason": "more"})
        ),
        run.to_pandas(),
    )
    del run
    gc.collect()
    np.testing.assert_allclose(plan.to_pandas()["forecast"], 1.1 * before["forecast"])
    del plan
    gc.collect()
    assert not folder.exists()


def test_a_spark_dataframe_outlives_its_run(spark, past):
    forecasts = Forecaster(6, config=LOCAL, engine="local").forecast(past).forecasts
    gc.collect()
    assert forecasts.count() == 30 * 6


def test_a_backtest_that_trains_once_forecasts_as_predict_does(sales):
    forecaster = Forecaster(3, config=CHEAP)
    tested = forecaster.backtest(sales, cutoff=["2019-11", date(2019, 2, 1)], refit=0)
    trained = forecaster.forecast(sales[sales["ds"] < "2019-03"])
    later = Forecaster().predict(sales[sales["ds"] < "2019-12"], model_run=trained).to_pandas()
    rows = tested.to_pandas().query("window == 2").reset_index()
    assert_same_forecasts(rows[later.columns], later)
    members = tested.to_pandas("member_forecasts")
    assert members.groupby(members["cutoff"].astype(str)).size().to_dict() == {
        "2019-02-01": 60,
        "2019-11-01": 60,
    }
    refitted = (
        forecaster.backtest(sales, cutoff=["2019-02", "2019-11"]).to_pandas().query("window == 2")
    )
    assert not np.allclose(refitted["forecast"], later["forecast"], rtol=1e-4)


@pytest.mark.parametrize(
    ("cutoff", "message"),
    [
        ("2020-06", "periods are 2015-01-01 to 2020-06-01"),
        (2014, "leaves no history"),
        ("June", "--cutoff June: 'June' is not a date"),
    ],
)
def test_a_cutoff_that_cannot_be_scored_is_refused(sales, cutoff, message):
    with pytest.raises(InputError, match=message):
        Forecaster(3, config=LOCAL, cutoff=cutoff).backtest(sales)


def off_by(share, rows, name, **options):
    def model(values, horizon, season_length):
        return np.full(horizon, 100 * (1 + share))

    return Forecaster(4, members={"only": model}, combiner="mean").backtest(
        rows, run_id=name, **options
    )


def test_two_backtests_are_compared_on_what_they_share():
    rows = noisy_panel(
        pd.date_range("2020-01-01", periods=40, freq="MS"), [50, 150] * 6 + [100] * 28, noise=0.01
    )
    near = off_by(0.05, rows, "<near>", cutoff=["2022-01", "2022-06"])
    far = off_by(-0.1, rows[rows["unique_id"] < 15], "far", cutoff=["2022-06", "2022-09"])
    for page in (near.report(against=far), far.report(against=near)):
        less, least, most = map(
            float,
            re.search(
                r"&lt;near&gt; is better. .+? has (.+?)% less .+?: (.+?)% to (.+?)%", page
            ).groups(),
        )
        assert 42 < least < less < most < 58
        assert "wins on 15 of 15 series" in page
        assert "share 60 values of 15 series in 1 windows" in page
    assert re.findall("<h2>(.+?)</h2>", near.report())[0] == "Leaderboard"
    assert "Neither is better" in near.report(
        against=off_by(-0.05, rows, "mirror", cutoff="2022-01")
    )
    with pytest.raises(InputError, match="share no series, cutoff and actual value"):
        near.report(against=off_by(0, rows.assign(y=2 * rows["y"]), "other", cutoff="2022-01"))


def test_zoned_hours_keep_their_zone_in_pandas_and_have_short_axis_labels():
    rows = long_table([10 + np.arange(200) % 24] * 2, freq="h")
    run = Forecaster(24, config=LOCAL).forecast(
        rows.assign(ds=rows["ds"].dt.tz_localize("America/Los_Angeles"))
    )
    assert str(run.to_pandas()["ds"].iloc[0]) == "2015-01-09 08:00:00-08:00"
    labels = re.findall(r">(2015[^<]+)</text>", run.plot())
    assert {len(label) for label in labels} == {len("2015-01-09 08:00")}
