from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from flockcast.core.batch import Batch
from flockcast.core.parameters import dump_parameters, load_parameters
from flockcast.models.backends import dense, recurrent
from flockcast.models.backends.tensorflow import tensorflow, training_loop
from flockcast.models.local.baselines import repeat_season
from flockcast.models.registry import MODELS
from flockcast.task import Task
from samples import fit, relative_error, seasonal

TASK = Task(6, (12,))
GLOBAL = [
    {"model": "pooled_regression"},
    {"model": "ffnn", "decay": 0.001},
    {"model": "multi_output_ffnn"},
    {"model": "mlp"},
    {"model": "lightgbm", "rounds": 80},
    {"model": "lightgbm", "rounds": 150, "randomised": True},
    {"model": "lightgbm_per_step", "rounds": 80},
    {"model": "lstm", "epochs": 6, "seasonality": "none", "normalise": "mean"},
]
every_model = pytest.mark.parametrize("options", GLOBAL, ids=lambda options: options["model"])


def untrained(options, batch, monkeypatch):
    """Return the parameters that a model has before it has seen a target."""
    for network in (dense.DenseNetwork, recurrent.LstmNetwork):
        monkeypatch.setattr(network, "train", lambda self, weights, *rest: weights)
    monkeypatch.setattr(
        "flockcast.models.global_.mlp.train_until_flat", lambda _, weights, *rest: (weights, 0)
    )
    still = {"learning_rate": 1e-12, "rounds": 1} if "rounds" in options else {}
    parameters = MODELS.parse(options | still).fit(batch, TASK, 1, None)
    if options["model"] in ("pooled_regression", "ffnn"):
        parameters |= {
            name: 0 * parameters[name] for name in {"coefficients", "output"} & {*parameters}
        }
    return parameters | {
        name: 0 * parameters[name] for name in {"slopes", "intercepts"} & {*parameters}
    }


@every_model
def test_a_model_learns_a_hidden_cycle_survives_storage_and_treats_series_apart(
    options, monkeypatch
):
    """The cycle is not the task's season, so no preprocessing finds it."""
    model, series = MODELS.parse(options), seasonal(40, 66, season=7.3)
    batch, actual = Batch.of(list(series[:, :-6])), series[:, -6:]
    parameters = model.fit(batch, TASK, 1, None)
    forecasts = model.predict(load_parameters(dump_parameters(parameters)), batch, TASK)
    np.testing.assert_allclose(
        model.predict(parameters, batch.take(np.array([7])), TASK), forecasts[7:8]
    )
    assert dump_parameters(model.fit(batch, TASK, 1, None)) == dump_parameters(parameters)
    rivals = (
        repeat_season(batch, 12, 6),
        model.predict(untrained(options, batch, monkeypatch), batch, TASK),
    )
    assert relative_error(forecasts, actual) < 0.33 * min(
        relative_error(one, actual) for one in rivals
    )


@every_model
def test_a_model_uses_a_known_promotion(options):
    random = np.random.default_rng(0)
    promoted = (random.random((60, 63)) < 0.3) * 1.0
    series = (
        random.uniform(50, 99, (60, 1)) * (1 + promoted) * random.normal(1, 0.02, promoted.shape)
    )
    task = Task(3)
    whole = replace(
        Batch.of(list(series)), known=promoted.reshape(-1, 1), future=np.zeros((60, 3, 1))
    )
    batch = whole.hold_out(3)
    model = MODELS.parse(options | ({"epochs": 30} if "epochs" in options else {}))
    forecasts = model.predict(model.fit(batch, task, 1, None), batch, task)
    assert relative_error(forecasts, batch.actual) < 0.15  # A flat forecast is off by 0.25.


def test_pooled_regression_gives_back_a_known_process():
    random, weights = np.random.default_rng(0), [0.6, -0.3, 0.2]
    batch = Batch.of(
        [lfilter([1], [1, *-np.array(weights)], random.normal(size=300)) for _ in range(100)]
    )
    found = MODELS.parse({"model": "pooled_regression", "lags": 3}).fit(batch, Task(1), 0, None)
    np.testing.assert_allclose(found["coefficients"][::-1], weights, atol=0.02)


@pytest.mark.parametrize("shift", [0, -1, -2], ids=["positive", "with zeros", "with negatives"])
@pytest.mark.parametrize("seasonality", ["none", "stl", "fourier"])
def test_preprocessing_is_reversed_exactly(seasonality, shift):
    values = np.tile([1.0, 4, 2, 9], 10) + shift
    batch, task = Batch.of([values[:-3]]), Task(3, (4,))
    model = MODELS.parse({"model": "lstm", "seasonality": seasonality})
    data = model.preprocess(model.plan(batch, task, 3), batch, task)
    np.testing.assert_allclose(data.restore(data.values[None, -4:-1]), [values[-3:]], atol=1e-9)
    assert (np.ptp(data.values) < 1e-6) == (seasonality == "stl")


def test_cocob_follows_hand_computed_steps():
    tf = tensorflow()

    def after(steps):
        graph = tf.function(
            lambda: training_loop(
                lambda _, w: tf.abs(w[0] - 10), [tf.constant(0.0)], tf.zeros(steps), "cocob"
            ),
            autograph=False,
        )
        return float(graph()[0])

    # Every gradient is -1, so the bet is step / 100 of the wealth, which is 1 plus the reward.
    assert [after(steps) for steps in (1, 2, 3)] == pytest.approx(
        [0.01, 0.02 * 1.01, 0.03 * 1.0302]
    )


def test_the_numpy_lstm_equals_tensorflows_peephole_kernel():
    random, network = np.random.default_rng(0), recurrent.LstmNetwork(3, "cocob")
    weights, inputs = network.initial(5, 4, 2, 0.5, random), random.normal(size=(7, 3, 5))
    tensors = [tensorflow().constant(weights[name], "float32") for name in network.names]
    expected = network.outputs(tensors, inputs.astype(np.float32)).numpy().reshape(7, 3, 2)
    counts = np.array([7, 2, 5])
    found = network.last_outputs(
        weights, np.vstack([inputs[:count, at] for at, count in enumerate(counts)]), counts
    )
    np.testing.assert_allclose(found, expected[counts - 1, range(3)], atol=1e-5)


@pytest.mark.parametrize("optimiser", ["cocob", "adam"])
def test_the_lstm_carries_state_beyond_its_window(optimiser):
    series = [np.roll(np.tile([1.0, 1, 1, 3], 12), at) for at in range(12)]
    options = {
        "lags": 1,
        "seasonality": "none",
        "normalise": "none",
        "epochs": 40,
        "l2": 0,
        "initial_spread": 0.1,
    }
    model = MODELS.parse({"model": "lstm", "optimiser": optimiser, "cells": 12} | options)
    batch = Batch.of(series).hold_out(2)
    assert (
        relative_error(
            model.predict(model.fit(batch, Task(2), 0, None), batch, Task(2)), batch.actual
        )
        < 0.1
    )


def test_networks_of_any_size_share_one_traced_graph():
    for size in (3, 5, 8):
        batch, task = Batch.of(list(seasonal(size, 40))), Task(size, (12,))
        MODELS.parse({"model": "lstm", "cells": size, "epochs": 1}).fit(batch, task, 0, None)
        MODELS.parse({"model": "multi_output_ffnn", "nodes": size, "epochs": 1}).fit(
            batch, task, 0, None
        )
    graphs = (
        recurrent._training_graph(recurrent.LstmNetwork(1, "cocob")),
        dense._training_graph(dense.DenseNetwork(2, "tanh", decoupled=False)),
    )
    assert [graph.experimental_get_tracing_count() for graph in graphs] == [1, 1]


def test_a_long_horizon_is_forecast_in_blocks():
    cycles = np.sin(2 * np.pi * np.arange(1000) / 24 + np.arange(8)[:, None])
    series = 100 + 30 * cycles + np.random.default_rng(0).normal(size=cycles.shape)
    batch, task = Batch.of(list(series[:, :-400])), Task(400, (24,))
    model = MODELS.parse({"model": "mlp"})
    assert (
        relative_error(
            model.predict(model.fit(batch, task, 0, None), batch, task), series[:, -400:]
        )
        < 0.03
    )


def test_seasonal_lags_serve_series_that_are_not_aligned_in_time():
    series = seasonal(30, 68, season=20)
    lstm = {"model": "lstm", "seasonality": "auto", "normalise": "mean"}
    fitted, batch = fit(series[:, :-4], Task(4, (20,)), lstm=lstm)
    assert [int(one.parameters["lags"]) for one in fitted.global_models.models.values()] == [21]
    assert relative_error(fitted.forecast(batch, ()).forecasts, series[:, -4:]) < 0.04
