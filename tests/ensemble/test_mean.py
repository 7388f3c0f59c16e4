"""With `aim: mean`, every model and combiner forecasts the mean."""

import numpy as np
import pytest

from flockcast.ensemble.combiners.base import COMBINERS
from flockcast.models.registry import MODELS
from flockcast.task import Task
from samples import fit, forecast_in_memory, long_table

OPTIONS = {
    "lstm": {"epochs": 8},
    "multi_output_ffnn": {"epochs": 5},
    "lightgbm": {"rounds": 40},
    "nnetar": {"networks": 1},
    "bsts": {"draws": 60},
    "sklearn": {"regressor": "sklearn.linear_model.Ridge"},
    "statsforecast": {"forecaster": "HistoricAverage"},
    "sktime": {
        "forecaster": "sktime.forecasting.naive.NaiveForecaster",
        "params": {"strategy": "mean"},
    },
}
SLOW = {
    "tbats": 8,
    "compiled_tbats": 20,
    "arima": 40,
    "dhr_arima": 40,
    "nnetar": 80,
} | dict.fromkeys(["bsts", "ar", "stlm_ar", "mstl", "ets", "adida"], 25)
COUNTS = SLOW | {"sktime": 30, "ces": 100, "lstm": 120}


def demand(kind, count):
    """Each has a mean of 2. The medians are 0 and 1.2."""
    random = np.random.default_rng(0)
    if kind == "sparse":
        return (random.random((count, 48)) < 0.25) * random.geometric(1 / 8, (count, 48)) * 1.0
    return 2 * random.lognormal(-0.5, 1, (count, 48))


def level(kind, count, combiner="mean", validation=None, **members):
    series = demand(kind, count)
    fitted, batch = fit(series, Task(4, aim="mean"), combiner, validation, **members)
    return fitted.forecast(batch, ()).forecasts.mean() / series.mean()


@pytest.mark.parametrize("kind", ["sparse", "skewed"])
@pytest.mark.parametrize("name", sorted(set(MODELS.paths) - {"custom", "chronos"}))
def test_a_model_forecasts_the_mean(name, kind):
    # Those that repeat one value have its noise, and need more series to show their level.
    count = 3000 if name in ("naive", "seasonal_naive", "drift") else COUNTS.get(name, 300)
    # A slow model is fitted once per series: too few are held out to correct its level.
    validation = {"windows": 1, "series": 2} if name in SLOW else None
    found = level(kind, count, validation=validation, only={"model": name} | OPTIONS.get(name, {}))
    assert found == pytest.approx(1, abs=0.2 if name in SLOW else 0.12)


@pytest.mark.parametrize("kind", ["sparse", "skewed"])
@pytest.mark.parametrize("name", COMBINERS.paths)
def test_a_combiner_forecasts_the_mean(name, kind):
    members = {name: name for name in ("naive", "smoothing", "tsb")}
    assert level(kind, 1500 if name != "fforma" else 600, name, **members) == pytest.approx(
        1, abs=0.1
    )


def test_a_member_that_misses_the_mean_is_corrected_on_validation():
    halved = {"model": "custom", "function": "plugins:share_of_mean", "params": {"share": 0.5}}
    assert level("skewed", 300, only=halved) == pytest.approx(1, abs=0.08)


def test_one_old_return_hardly_changes_a_slow_seller():
    series = demand("sparse", 60)
    returned = np.where((series == 0).cumsum(axis=1) * (series == 0) == 5, -1, series)
    plain, noted = (
        forecast_in_memory(long_table(one), horizon=3, preset="fast", aim="mean")[0]
        for one in (series, returned)
    )
    np.testing.assert_allclose(noted.forecast.paths, plain.forecast.paths)
    assert "returns: 1 negative" in noted.notes[0]
