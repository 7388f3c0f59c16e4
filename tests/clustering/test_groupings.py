from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

from flockcast.clustering.base import GROUPINGS
from flockcast.clustering.dtw import dtw_distances
from flockcast.core.batch import Batch
from flockcast.history.cleaning import prepare
from flockcast.models.registry import MODELS
from flockcast.task import Task
from samples import fit, relative_error, seasonal

PLANTED = np.arange(240) % 3


def planted_features():
    random = np.random.default_rng(1)
    # Equal spreads keep the clusters spherical after scaling, as X-means assumes.
    centres = random.permuted(np.tile([[-6], [0], [6]], 18), axis=0)
    points = centres[PLANTED] + random.normal(size=(240, 18))
    return replace(Batch.of([[1.0]] * 240), features=points)


def labels_of(grouping, batch):
    grouping = GROUPINGS.parse(grouping)
    return {name: grouping.assign(one, batch) for name, one in grouping.fit(batch, 0).items()}


@pytest.mark.parametrize(
    "grouping",
    [
        {"method": "kmeans", "clusters": "elbow"},
        {"method": "kmeans++", "clusters": "elbow"},
        {"method": "xmeans"},
        {"method": "snob"},
    ],
    ids=lambda grouping: grouping["method"],
)
def test_planted_clusters_and_their_number_are_recovered(grouping):
    (labels,) = labels_of(grouping | {"scaling": "standard"}, planted_features()).values()
    assert adjusted_rand_score(PLANTED, labels) == 1


def test_snob_finds_no_classes_in_one_gaussian():
    batch = replace(planted_features(), features=np.random.default_rng(0).normal(size=(240, 18)))
    assert labels_of({"method": "snob", "scaling": "standard"}, batch) == {}


def test_dtw_recovers_shapes_that_are_shifted_in_time():
    random, time = np.random.default_rng(0), np.arange(40)
    series = [
        (5 * kind - 5) * np.exp(-((time - random.uniform(10, 30)) ** 2) / 8)
        + random.normal(0, 0.05, 40)
        for kind in PLANTED[:60]
    ]
    labels = labels_of({"method": "dtw", "clusters": 3, "sample": 30}, Batch.of(series))["k=3"]
    assert adjusted_rand_score(PLANTED[:60], labels) == 1


def test_dtw_equals_its_recursive_definition():
    random = np.random.default_rng(0)
    query = random.normal(size=9)
    others = Batch.of([random.normal(size=size) for size in (1, 4, 9, 15)])

    @cache
    def cost(row, i, j):
        if min(i, j) < 0:
            return np.inf
        here = abs(others.series(row)[i] - query[j])
        return here + (
            0
            if i == j == 0
            else min(cost(row, i - 1, j), cost(row, i, j - 1), cost(row, i - 1, j - 1) + here)
        )

    expected = [cost(row, others.lengths[row] - 1, 8) for row in range(4)]
    np.testing.assert_allclose(dtw_distances(query, others.values, others.offsets), expected)


def test_the_variants_make_the_partitions_that_the_paper_names():
    batch = planted_features()
    assert list(labels_of("kmeans++", batch)) == [f"k={count}" for count in range(2, 8)]
    assert list(labels_of("kmeans++", batch.take(np.arange(16)))) == ["k=2", "k=3"]
    first, second = labels_of({"method": "random", "clusters": 3, "seeds": 2}, batch).values()
    assert abs(adjusted_rand_score(first, second)) < 0.05
    assert np.bincount(first).min() > 50


@pytest.mark.parametrize(
    "member",
    [
        {"model": "pooled_regression", "grouping": {"method": "kmeans++", "clusters": 2}},
        {"model": "pooled_regression", "grouping": {"method": "specialists", "specialists": 5}},
        {
            "model": "ffnn",
            "grouping": {"method": "kmeans++", "clusters": 2, "as_input": True},
            "decay": 0.001,
        },
    ],
    ids=["clusters", "specialists", "cluster as input"],
)
def test_localising_beats_one_model_on_two_opposite_processes(member):
    random = np.random.default_rng(0)
    series = np.array(
        [lfilter([1], [1, (-1) ** at * 0.95], random.normal(size=200)) for at in range(60)]
    )
    options, errors = {"lags": 1, "log": False}, []
    for grouping in (None, member["grouping"]):
        fitted, batch = fit(series[:, :-6], Task(6), only=member | options | {"grouping": grouping})
        errors.append(relative_error(fitted.forecast(batch, ()).forecasts, series[:, -6:]))
    assert errors[1] < 0.85 * errors[0]


def test_series_of_a_tiny_cluster_use_the_overall_model():
    series = seasonal(20)
    series[0] = np.tile([1e6, 1], 30)
    grouping = {"method": "dtw", "clusters": 2}
    fitted, batch = fit(
        series,
        Task(6, (12,)),
        one="pooled_regression",
        many={"model": "pooled_regression", "grouping": grouping},
    )
    members = fitted.forecast(batch, ()).members
    assert [
        model.series for key, model in fitted.global_models.models.items() if key.partition
    ] == [19]
    np.testing.assert_allclose(members[0, 1], members[0, 0])
    assert not np.allclose(members[1, 1], members[1, 0])


def test_a_series_label_does_not_depend_on_its_neighbours():
    batch = prepare(Batch.of(list(seasonal(40))), Task(6, (12,)))
    for name in ("kmeans++", "xmeans", "dtw", "random"):
        grouping = GROUPINGS.parse(name)
        partition = next(iter(grouping.fit(batch, 0).values()))
        assert (
            grouping.assign(partition, batch.take(np.arange(3))).tolist()
            == grouping.assign(partition, batch)[:3].tolist()
        )


def test_dtw_groups_by_shape_and_not_by_size():
    random, time = np.random.default_rng(0), np.arange(40)
    shapes = np.array([1 + time / 20, 3 - time / 20])[np.arange(30) % 2]
    batch, grouping = (
        Batch.of(list(shapes * 10 ** random.uniform(0, 4, (30, 1)))),
        GROUPINGS.parse({"method": "dtw", "clusters": 2}),
    )
    labels = grouping.assign(grouping.fit(batch, 0)["k=2"], batch)
    assert adjusted_rand_score(np.arange(30) % 2, labels) == 1


def test_specialists_are_refitted_on_the_latest_horizon():
    series = np.random.default_rng(0).normal(1, 0.001, (20, 16)) * np.cumprod([1.0] * 8 + [1.3] * 8)
    regression = MODELS.parse({"model": "pooled_regression", "lags": 1})
    model, batch, task = (
        GROUPINGS.parse("specialists").wrap(regression),
        Batch.of(list(series)),
        Task(8),
    )
    forecasts = model.predict(model.fit(batch, task, 0, None), batch, task)
    np.testing.assert_allclose(forecasts[:, 0] / series[:, -1], 1.3, rtol=0.03)


def test_columns_give_a_partition_each_and_unseen_values_a_cluster_of_their_own():
    keys = np.array([f'["item {at}","shop {at % 3}"]' for at in range(30)], object)
    batch = replace(
        Batch.of(list(np.ones((30, 5)))), keys=keys, static=np.arange(30.0)[:, None] // 15
    )
    grouping = GROUPINGS.parse("columns")
    partitions = grouping.fit(batch.take(np.arange(30) % 3 < 2), 0)
    assert {name: grouping.assign(one, batch).tolist() for name, one in partitions.items()} == {
        "id=2": [0, 1, 2] * 10,
        "static=1": [0] * 15 + [1] * 15,
    }
