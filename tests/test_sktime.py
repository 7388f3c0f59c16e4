import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sktime.utils.estimator_checks import check_estimator

from flockcast import InputError
from flockcast.sktime import FlockcastForecaster
from samples import long_table, relative_error, seasonal


def test_it_passes_sktimes_estimator_checks():
    results = check_estimator(FlockcastForecaster, verbose=False)
    assert len(results) > 200
    assert {name: result for name, result in results.items() if result != "PASSED"} == {}


def test_a_panel_is_forecast_with_the_season_of_its_index():
    whole = (
        long_table(seasonal(12, 66, growth=0.03))
        .assign(ds=lambda frame: frame["ds"].dt.to_period("M"))
        .set_index(["unique_id", "ds"])
    )
    past = whole.groupby("unique_id").head(60)
    model = FlockcastForecaster(preset="fast").fit(past, fh=np.arange(1, 7))
    forecasts, bounds = model.predict(), model.predict_interval(coverage=0.8)
    assert relative_error(forecasts.to_numpy(), whole.loc[forecasts.index].to_numpy()) < 0.04
    assert forecasts["y"].between(bounds["y", 0.8, "lower"], bounds["y", 0.8, "upper"]).all()


@pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("stored/sktime-*")), ids=lambda one: one.name
)
def test_a_forecaster_of_every_release_loads_and_is_saved_without_internal_names(folder):
    from sktime.base import load

    old, expected = load(folder / "forecaster.zip"), pd.read_csv(folder / "forecasts.csv")
    saved = old.save()
    assert set(re.findall(rb"flockcast\.\w+", saved[1])) == {b"flockcast.sktime"}
    for model in (old, load(saved)):
        np.testing.assert_allclose(model.predict()["y"], expected["y"], rtol=1e-6)
        bounds = model.predict_interval(coverage=0.8)
        np.testing.assert_allclose(bounds, expected[["lo_80", "hi_80"]], rtol=1e-6)


def test_a_forecaster_of_a_newer_format_is_refused(monkeypatch):
    model = FlockcastForecaster(**FlockcastForecaster.get_test_params()[1])
    model.fit(pd.Series(np.arange(9.0)), fh=1)
    monkeypatch.setattr("flockcast.sktime.FORMAT_VERSION", 99)
    with pytest.raises(InputError, match="format version 99"):
        pickle.loads(pickle.dumps(model))


def test_a_panel_with_plain_dates_is_forecast():
    whole = long_table(seasonal(3, 42)).set_index(["unique_id", "ds"])
    model = FlockcastForecaster(config={"members": {"smoothing": "smoothing"}})
    forecasts = model.fit(whole.groupby("unique_id").head(40), fh=[1, 2]).predict()
    pd.testing.assert_frame_equal(forecasts, whole.groupby("unique_id").tail(2), rtol=0.1)


def test_known_columns_move_the_forecast_also_after_saving():
    months = pd.period_range("2015-01", periods=75, freq="M")
    index = pd.MultiIndex.from_product([list("abcdef"), months])
    random = np.random.default_rng(0)
    known = pd.DataFrame({"offer": random.choice(["none", "leaflet"], len(index))}, index)
    truth = 100 + 50 * (known["offer"] == "leaflet")
    is_past = index.get_level_values(1) < months[-3]
    sales = (truth * random.normal(1, 0.02, len(index))).to_frame("y")
    fitted = FlockcastForecaster("fast").fit(sales[is_past], X=known[is_past], fh=[1, 2, 3])
    forecasts = pickle.loads(pickle.dumps(fitted)).predict(X=known[~is_past])
    np.testing.assert_allclose(forecasts["y"], truth[~is_past], rtol=0.05)
    with pytest.warns(UserWarning, match="X lacks periods"):
        fitted.predict()
