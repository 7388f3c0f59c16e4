import numpy as np
import pytest

from flockcast import RunError
from flockcast.config.loading import load_settings
from flockcast.core.batch import Batch
from flockcast.ensemble.bagging import Bagging
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.runs.input import pack_in_memory
from flockcast.task import Task
from samples import CHEAP, fit, forecast_in_memory, long_table, relative_error, seasonal

TASK = Task(6, (12,))


def plugin(name, **params):
    return {"model": "custom", "function": f"plugins:{name}", "params": params}


def test_one_failing_series_falls_back_with_member_and_reason():
    series = seasonal(10)
    series[3] *= 1e6
    fitted, batch = fit(series, TASK, theta="batch_theta", picky=plugin("fails_above", limit=1e5))
    outcome = fitted.forecast(batch, ())
    assert np.flatnonzero(outcome.status == "fallback").tolist() == [3]
    assert outcome.notes[3] == "picky failed: ArithmeticError: too large"
    np.testing.assert_array_equal(outcome.forecasts[3], outcome.members[3, 0])


def test_a_member_that_fails_for_most_series_is_an_error():
    with pytest.raises(RunError, match=r"'picky' failed for 10 of 10.*too large"):
        fit(seasonal(10), TASK, theta="batch_theta", picky=plugin("fails_above", limit=0))


def test_an_exploding_member_is_held_back_and_noted():
    fitted, batch = fit(seasonal(4), TASK, wild=plugin("explodes"))
    outcome = fitted.forecast(batch, ())
    assert outcome.forecasts.max() < 3 * batch.values.max()
    assert "wild held back" in outcome.notes[0]


def test_a_member_runs_only_on_its_kind_of_series():
    series = [seasonal(1)[0], np.tile([0.0, 0, 4], 20)]
    fitted, batch = fit(
        series,
        TASK,
        sparse={"model": "tsb", "series": "intermittent"},
        other={"model": "naive", "series": "regular"},
    )
    assert np.isfinite(fitted.forecast(batch, ()).members[:, :, 0]).tolist() == [
        [False, True],
        [True, False],
    ]


def test_clusters_are_formed_inside_each_domain_group():
    frame = long_table(seasonal(24))
    frame["kind"] = np.repeat(["a", "b"], len(frame) // 2)
    settings = load_settings({"horizon": 6, "group_col": "kind", **CHEAP})
    panel, task = pack_in_memory(frame, settings)
    global_models = FittedEnsemble.on(panel, settings.ensemble, task).global_models
    assert set(global_models.partitions) == {("regression", "a"), ("regression", "b")}
    assert {
        key.group: model.series for key, model in global_models.models.items() if not key.partition
    } == {"": 24, "a": 12, "b": 12}


def test_no_model_is_trained_on_more_than_its_sample():
    settings = load_settings({"horizon": 6, **CHEAP, "training_series": 50})
    panel, task = pack_in_memory(long_table(seasonal(600, 30)), settings)
    sizes = [
        model.series
        for model in FittedEnsemble.on(panel, settings.ensemble, task).global_models.models.values()
    ]
    assert len(sizes) == 3
    assert max(sizes) < 75  # A sample by hash has 50 series on average.


def test_tuning_finds_the_window_that_holds_the_season():
    series = np.tile(np.random.default_rng(0).uniform(1, 9, (30, 7)), 12)
    member = {
        "model": "pooled_regression",
        "lags": 1,
        "tuning": {"trials": 12, "ranges": {"lags": [1, 9]}},
    }
    tuned = fit(series, Task(4), only=member)[0].ensemble.members["only"]
    assert tuned.model.lags >= 7
    assert tuned.tuning is None


def test_tuning_settles_the_automatic_seasonality_too():
    tuning = {"trials": 1, "ranges": {"lags": [7, 8]}}
    member = {"model": "pooled_regression", "seasonality": "auto", "tuning": tuning}
    model = fit(seasonal(5, 60), Task(4, (12,)), only=member)[0].ensemble.members["only"].model
    assert model.seasonality == "lags"
    assert model.lags in (7, 8)


def test_the_fourier_terms_are_chosen_once_for_the_data_set():
    time, random = np.arange(60), np.random.default_rng(0)
    series = (
        50
        + 10 * np.sin(np.pi * time / 4)
        + 10 * np.sin(3 * np.pi * time / 4)
        + random.normal(0, 0.5, (2, 60))
    )
    assert (
        fit(series, Task(8, (8,)), only="dhr_arima")[0].ensemble.members["only"].model.fourier_terms
        == 3
    )


@pytest.mark.parametrize("remainder", ["blocks", "gaussian"])
def test_resampled_series_keep_trend_and_season_but_not_the_noise(remainder):
    noisy, clean = seasonal(1, 96, noise=0.05)[0], seasonal(1, 96, noise=0)[0]
    samples = np.array(
        [
            one.values
            for one in Bagging(samples=50, remainder=remainder).resample(Batch.of([noisy]), TASK)
        ]
    )
    assert relative_error(samples.mean(axis=0), clean) < 0.6 * relative_error(noisy, clean)
    assert (samples / clean).std(axis=0).mean() == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize(
    "bagging",
    [
        {
            "bagging": {"average": "median"},
            "members": {"a": "seasonal_naive", "b": "seasonal_naive"},
        },
        {"members": {"a": {"model": "seasonal_naive", "bagging": {}}}},
    ],
    ids=["ensemble", "member"],
)
def test_bagging_steadies_a_noisy_forecast(bagging):
    series = seasonal(20, 66, noise=0.1)
    frame, errors = long_table(series[:, :-6]), []
    for options in ({"members": {"a": "seasonal_naive"}}, bagging):
        outcome, rows = forecast_in_memory(frame, horizon=6, combiner="mean", **options)
        errors.append(
            relative_error(outcome.forecasts[[rows[f"s{at}"] for at in range(20)]], series[:, -6:])
        )
    assert errors[1] < 0.92 * errors[0]
