"""Our own kernels, against the libraries that they stand in for."""

import lightgbm
import numpy as np
import pytest
from statsforecast import models as reference

from flockcast.core.batch import Batch
from flockcast.models.backends.dense import DenseNetwork, train_relu_network
from flockcast.models.backends.trees import Forest, fit_trees, predict_trees
from flockcast.models.registry import MODELS
from flockcast.task import Task


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "l1", "num_leaves": 128},
        {"objective": "huber", "extra_trees": True},
        {"objective": "l2", "max_bin": 255, "max_cat_to_onehot": 300},
        {"objective": "l2", "min_data_in_leaf": 10_000},
    ],
    ids=["large", "randomised", "one category", "no split"],
)
def test_the_tree_walk_gives_lightgbms_values_with_gaps_and_categories(options):
    random = np.random.default_rng(0)
    inputs = np.column_stack(
        [random.integers(200, size=9000), random.normal(size=(9000, 4)).round(2)]
    )
    targets = np.sin(inputs[:, 0]) + inputs[:, 1] * inputs[:, 2] + inputs[:, 3]
    inputs[:, :3][random.random((9000, 3)) < 0.1] = np.nan
    data = {"data": inputs, "label": targets, "categorical_feature": [0]}
    model = fit_trees({"min_data_in_leaf": 3} | options, 30, data).tobytes().decode()
    forest = Forest.parse(model)
    # Values that training never saw, and those that lie on a threshold.
    odd = random.choice([np.nan, np.inf, -np.inf, 0, -1, -0.5, 1e-40, 254, 255, 999], (2000, 5))
    edges = np.column_stack([np.resize(one if len(one) else 0, 300) for one in forest.thresholds])
    for rows in (inputs.astype(np.float32), odd, edges):
        assert (
            forest.predict(rows).tolist()
            == lightgbm.Booster(model_str=model).predict(rows).tolist()
        )


def test_trees_too_large_for_the_walk_are_left_to_lightgbm():
    inputs = np.random.default_rng(0).normal(size=(5000, 2))
    options = {"objective": "l2", "num_leaves": 200, "min_data_in_leaf": 1, "learning_rate": 1}
    model = fit_trees(options, 1, {"data": inputs, "label": inputs[:, 0]})
    assert Forest.parse(model.tobytes().decode()) is None
    assert np.abs(predict_trees(model, inputs) - inputs[:, 0]).mean() < 0.02


@pytest.mark.parametrize("loss", ["absolute", "squared"])
def test_numpy_takes_the_steps_that_tensorflow_takes(loss):
    random, network = np.random.default_rng(0), DenseNetwork(2, loss=loss, skip=True)
    start = network.initial(5, 16, 3, random)
    data = random.normal(size=(99, 5)), random.normal(size=(99, 3)), random.random((99, 3))
    plan = (start, data, random.integers(99, size=(20, 32)), np.linspace(0.01, 0.001, 20), 0.3)
    ours, theirs = train_relu_network(network, *plan), network.train(*plan)
    for name in network.names:
        np.testing.assert_allclose(ours[name], theirs[name], atol=2e-4)
        assert np.abs(ours[name] - start[name]).max() > 0.01


@pytest.mark.parametrize(
    ("name", "model"), [("tsb", reference.TSB(0.1, 0.1)), ("imapa", reference.IMAPA())]
)
def test_models_of_demand_give_statsforecasts_values(name, model):
    random = np.random.default_rng(0)
    series = [
        (random.random(length) < chance) * random.geometric(0.3, length) * 1.0
        for length in (9, 40, 333)
        for chance in (0, 0.03, 0.1, 0.3, 0.7)
    ]
    ours = MODELS.parse(name).forecast(Batch.of(series), Task(2)).values
    np.testing.assert_allclose(ours, [model.forecast(one, 2)["mean"] for one in series], rtol=1e-4)
