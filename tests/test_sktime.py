import numpy as np
from sktime.utils.estimator_checks import check_estimator

from flockcast.sktime import FlockcastForecaster
from samples import long_table, relative_error, seasonal


def test_it_passes_sktimes_estimator_checks():
    results = check_estimator(FlockcastForecaster, verbose=False)
    assert len(results) > 200
    assert {name: result for name, result in results.items() if result != "PASSED"} == {}


def test_a_panel_is_forecast_with_the_season_of_its_index():
    whole = (
        long_table(seasonal(12, 66))
        .assign(ds=lambda frame: frame["ds"].dt.to_period("M"))
        .set_index(["unique_id", "ds"])
    )
    past = whole.groupby("unique_id").head(60)
    model = FlockcastForecaster(preset="fast").fit(past, fh=np.arange(1, 7))
    forecasts, bounds = model.predict(), model.predict_interval(coverage=0.8)
    assert relative_error(forecasts.to_numpy(), whole.loc[forecasts.index].to_numpy()) < 0.04
    assert forecasts["y"].between(bounds["y", 0.8, "lower"], bounds["y", 0.8, "upper"]).all()
