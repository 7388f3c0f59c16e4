import time
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from flockcast.core.batch import Batch
from flockcast.features.stl import best_autoregression
from flockcast.models.local.bsts import States
from flockcast.models.registry import MODELS
from flockcast.task import Task
from samples import relative_error, seasonal

TASK = Task(6, (12,))
THETA = "sktime.forecasting.theta.ThetaForecaster"


def forecast(options, series, task=TASK):
    return MODELS.parse(options).forecast(Batch.of(list(series)), task)


@pytest.mark.parametrize(
    "options",
    [
        *[
            "seasonal_naive",
            "theta",
            "dynamic_optimized_theta",
            "batch_theta",
            "smoothing",
            "ces",
            "ets",
            "arima",
        ],
        *["tbats", "compiled_tbats", "dhr_arima", "stlm_ar", "mstl", "nnetar", "bsts"],
        {"model": "dhr_arima", "joint": False},
        {"model": "ar", "order": 1, "seasonal_order": 1},
        {"model": "sktime", "forecaster": THETA, "params": {"sp": 12}},
    ],
    ids=lambda options: options if isinstance(options, str) else options["model"],
)
def test_a_seasonal_model_follows_the_season_and_never_fails_on_a_short_series(options):
    series = seasonal(1, 66)
    assert relative_error(forecast(options, series[:, :-6]).values, series[:, -6:]) < 0.06
    if "sktime" not in str(options):
        assert forecast(options, [series[0, :size] for size in (3, 5, 9)]).failures == {}


def test_baselines_give_their_definitions():
    series, task = [[1.0, 5, 2, 7]], Task(3, (2,))
    assert forecast("naive", series, task).values.tolist() == [[7, 7, 7]]
    assert forecast("seasonal_naive", series, task).values.tolist() == [[2, 7, 2]]
    assert forecast("drift", series, task).values.tolist() == [[9, 11, 13]]


def test_the_seasonal_median_ignores_a_spike():
    values = np.tile([1.0, 5], 20)
    values[-1] = 900
    assert forecast("seasonal_median", [values], Task(3, (2,))).values.tolist() == [[1, 5, 1]]


def test_the_theta_kernel_stays_close_to_statsforecast():
    walks = 100 + np.random.default_rng(0).normal(0.3, 1, (30, 72)).cumsum(axis=1)
    series = [*seasonal(30, 72, noise=0.05), *walks]
    ours, theirs = (
        forecast(name, series).values for name in ("batch_theta", "dynamic_optimized_theta")
    )
    gaps = np.abs(ours / theirs - 1).max(axis=1)
    assert np.median(gaps) < 0.002
    assert gaps.max() < 0.03


def test_smoothing_follows_two_seasons():
    hours = np.arange(168 * 5)
    values = (
        100
        + 20 * np.sin(2 * np.pi * hours / 24)
        + 30 * (hours % 168 >= 120)
        + np.random.default_rng(0).normal(size=840)
    )
    assert (
        relative_error(
            forecast("smoothing", [values[:-168]], Task(168, (24, 168))).values, values[-168:]
        )
        < 0.025
    )


@pytest.mark.parametrize("name", ["croston", "tsb", "adida", "imapa"])
def test_demand_models_give_the_mean_rate(name):
    assert forecast(name, [np.tile([0.0, 0, 6], 30)]).values == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize(
    "name", ["arima", "dhr_arima", {"model": "dhr_arima", "joint": False}, "ar"], ids=str
)
def test_regression_models_use_known_covariates(name):
    random = np.random.default_rng(0)
    price = random.uniform(1, 2, 66)
    whole = replace(
        Batch.of([100 - 30 * price + random.normal(size=66)]),
        known=price[:, None],
        future=np.zeros((1, 6, 1)),
    )
    batch = whole.hold_out(6)
    assert relative_error(MODELS.parse(name).forecast(batch, Task(6)).values, batch.actual) < 0.03


def test_the_autoregression_finds_its_order_and_weights():
    values = lfilter([1], [1, -0.5, 0.3], np.random.default_rng(2).normal(size=5000))
    assert best_autoregression(values)[:2] == pytest.approx([0.5, -0.3], abs=0.03)


def test_setar_gives_back_its_threshold_and_regimes():
    regimes, values = np.array([[2.9, -0.4, -0.1], [-1.5, 0.2, 0.3]]), [2.8, 2.2]
    for shock in np.random.default_rng(0).normal(size=8000):
        values.append(regimes[int(values[-1] > 2)] @ [1, values[-1], values[-2]] + shock)
    threshold, found = MODELS.parse("setar").fit(np.array(values))
    assert threshold == pytest.approx(2, abs=0.02)
    np.testing.assert_allclose(found, regimes, atol=0.15)


def test_bsts_draws_states_from_the_kalman_smoothers_distribution():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    values = seasonal(1, 40, 4)[0]
    values, variances = (values - values[0]) / values.std(), np.array([0.1, 0.02, 0.001, 0.01])
    reference = UnobservedComponents(values, "local linear trend", seasonal=4).smooth(variances)
    states, random = States(values, 4), np.random.default_rng(0)
    np.testing.assert_allclose(
        states.forecast(states.draw(variances, np.zeros(120)), 6), reference.forecast(6), atol=0.01
    )
    levels = [states.draw(variances, random.normal(size=120))[-3] for _ in range(3000)]
    assert np.var(levels) == pytest.approx(reference.level.smoothed_cov[-1], rel=0.1)


def test_sktime_estimators_can_be_nested():
    inner = {
        "forecaster": "sktime.forecasting.naive.NaiveForecaster",
        "params": {"strategy": "mean"},
    }
    options = {
        "model": "sktime",
        "forecaster": "sktime.forecasting.compose.EnsembleForecaster",
        "params": {"forecasters": [["mean", inner]]},
    }
    assert forecast(options, [[1.0, 2, 6]]).values == pytest.approx(3)


def test_a_custom_function_gets_its_parameters():
    options = {"model": "custom", "function": "plugins:scaled_mean", "params": {"factor": 2}}
    assert forecast(options, [[1.0, 2, 6]]).values.tolist() == [[6] * 6]


def test_a_fit_that_passes_its_budget_is_interrupted_and_the_next_series_goes_on():
    options = {
        "model": "custom",
        "function": "plugins:sleeps_above",
        "params": {"limit": 5},
        "seconds": 0.3,
    }
    started = time.monotonic()
    result = forecast(options, [[9.0, 9], [1.0, 2]])
    assert time.monotonic() - started < 5  # Left alone, it sleeps for 10 s.
    assert result.left_out == {0: "it passed its budget of 0.3 s"}
    assert result.values[1, 0] == 2


@pytest.mark.parametrize(
    "name", ["dynamic_optimized_theta", "batch_theta", "smoothing", "ces", "ets", "mstl", "bsts"]
)
def test_a_model_with_a_trend_beats_seasonal_naive_on_growth(name):
    series = (100 + 3 * np.arange(66)) * np.random.default_rng(0).normal(1, 0.01, (2, 66))
    ours, naive = (
        relative_error(forecast(one, series[:, :-6]).values, series[:, -6:])
        for one in (name, "seasonal_naive")
    )
    assert ours < 0.5 * naive


def test_arima_on_logarithms_follows_compound_growth_and_takes_zeros_as_they_are():
    growth = 10 * 1.08 ** np.arange(48) * np.random.default_rng(0).normal(1, 0.005, 48)
    batch = Batch.of([growth[:40], np.append(0, growth[1:40])])
    logged, raw = (
        MODELS.parse({"model": "arima", "log": log}).forecast(batch, Task(8)).values
        for log in (True, False)
    )
    np.testing.assert_allclose(logged[0], growth[40:], rtol=0.03)
    np.testing.assert_array_equal(logged[1], raw[1])


def test_harmonic_regression_continues_a_season_that_is_not_yet_complete():
    (series,) = seasonal(1, 52, season=52, noise=0.005)
    model = MODELS.parse({"model": "dhr_arima", "fourier_terms": 1, "cycles": 0.5})
    np.testing.assert_allclose(
        model.forecast(Batch.of([series[:40]]), Task(12, (52,))).values[0], series[40:], rtol=0.04
    )
