import warnings

import numpy as np
import pytest
from statsmodels.tsa.seasonal import STL

from flockcast.core.batch import Batch
from flockcast.features.extraction import FEATURES, extract_features
from flockcast.features.fforma import FFORMA_FEATURES, fforma_features
from flockcast.features.stl import periodic_stl, stl
from flockcast.history.cleaning import prepare
from flockcast.task import Task
from samples import seasonal

MONTHLY = Task(6, (12,))


@pytest.fixture(scope="module")
def tsfeatures():
    warn = warnings.warn
    import tsfeatures

    warnings.warn = warn  # The package replaces it on import.
    return tsfeatures


def features_of(values):
    batch = prepare(Batch.of([values]), MONTHLY)
    return dict(zip(FEATURES, batch.features[0], strict=True)) | dict(
        zip(FFORMA_FEATURES, fforma_features(batch, MONTHLY)[0], strict=True)
    )


@pytest.mark.parametrize(("length", "period"), [(24, 12), (101, 12), (50, 7)])
def test_stl_equals_statsmodels(length, period):
    values = seasonal(1, length, period, noise=0.1)[0]
    expected = STL(values, period, 13).fit()
    np.testing.assert_allclose(
        stl(values, period, 13, 1, 5), [expected.trend, expected.seasonal], atol=1e-8
    )


def test_periodic_stl_equals_statsmodels_with_rs_settings():
    values = np.tile([3.0, -1, 0, -2], 10) + 0.5 * np.arange(40)
    trend, cycle = periodic_stl(values, 4)
    expected = STL(values, 4, 401, seasonal_deg=0).fit(inner_iter=2)
    np.testing.assert_allclose(cycle, expected.seasonal.reshape(10, 4).mean(axis=0), atol=1e-8)
    np.testing.assert_allclose(trend, expected.trend, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_features_equal_the_tsfeatures_package(tsfeatures, seed):
    values = seasonal(1, 100, noise=0.1, seed=seed)[0]
    standard, expected = (values - values.mean()) / values.std(ddof=1), {}
    for name in (
        "acf_features",
        "entropy",
        "lumpiness",
        "flat_spots",
        "crossing_points",
        "stl_features",
        "stability",
        "arch_stat",
        "unitroot_kpss",
        "unitroot_pp",
    ):
        expected |= getattr(tsfeatures, name)(standard, 12)
    expected |= {
        "acf1": expected["x_acf1"],
        "spikiness": expected["spike"],
    }
    found = features_of(values)
    shared = set(found) & set(expected) - {"peak", "trough"}
    assert len(shared) >= 23
    assert {name: found[name] for name in shared} == pytest.approx(
        {name: expected[name] for name in shared}, rel=1e-5
    )


def test_shifts_are_found_where_they_were_put():
    values = np.random.default_rng(0).normal(0, 0.1, 100) + 5 * (np.arange(100) >= 60)
    found = features_of(values)
    assert found["max_level_shift"] == pytest.approx(5 / values.std(ddof=1), rel=0.03)
    assert found["max_variance_shift"] == pytest.approx(25 * 36 / 132 / values.var(ddof=1), rel=0.1)
    assert 48 <= found["time_kl_shift"] <= 61
    assert found["max_kl_shift"] > 0.5


def test_peak_and_trough_are_phases_of_the_calendar():
    whole = np.sin(2 * np.pi * np.arange(60) / 12)
    found = extract_features(Batch.of([whole, whole[5:]]), MONTHLY)
    assert found[:, -2:].tolist() == [[4, 10], [4, 10]]


@pytest.mark.parametrize(
    "values", [[5], [2, 2], [1, 2, 4], [0] * 30, [7] * 30, [0] * 29 + [1], [1e300, -1e300] * 9]
)
def test_features_are_finite_for_degenerate_series(values):
    with np.errstate(all="ignore"):
        assert np.isfinite(list(features_of(np.array(values, float)).values())).all()


def test_fforma_has_42_features_that_tell_memory_from_noise():
    noise = np.random.default_rng(0).normal(size=300)
    white, walk = features_of(noise), features_of(noise.cumsum())
    assert len(set(FFORMA_FEATURES)) == 42
    assert white["hurst"] < 0.6 < 0.95 < walk["hurst"]
    assert white["alpha"] < 0.5 < walk["alpha"]
