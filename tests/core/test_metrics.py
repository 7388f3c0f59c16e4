import numpy as np
import pytest
from scipy import stats
from sktime.performance_metrics import forecasting as reference

from flockcast.commands.backtest_scores import compare
from flockcast.core.batch import Batch
from flockcast.core.metrics import interval_errors, mean_size, naive_error, point_errors


def errors_of(history, forecasts, actual, season=1):
    batch = Batch.of([history])
    found = point_errors(
        np.array([forecasts], float),
        np.array([actual], float),
        naive_error(batch, season),
        mean_size(batch),
    )
    return {name: values[0] for name, values in found.items()}


def test_metrics_equal_sktime():
    history, forecasts, actual = np.split(np.random.default_rng(0).uniform(1, 9, 40), [30, 35])
    found = errors_of(history, forecasts, actual, 4)
    assert found["smape"] == pytest.approx(
        100 * reference.mean_absolute_percentage_error(actual, forecasts, symmetric=True)
    )
    assert found["mape"] == pytest.approx(
        100 * reference.mean_absolute_percentage_error(actual, forecasts)
    )
    assert found["mase"] == pytest.approx(
        reference.mean_absolute_scaled_error(actual, forecasts, y_train=history, sp=4)
    )
    assert found["nrmse"] == pytest.approx(
        reference.mean_squared_error(actual, forecasts, square_root=True) / history.mean()
    )


def test_unknown_values_are_skipped_and_undefined_metrics_are_nan():
    found = errors_of([4, 4, 4], [1, 0, 99], [4, 0, np.nan])
    expected = {"smape": 60, "smape_zero_safe": 300 / 5.1, "nmae": 0.375, "wape": 75, "bias": -75}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert np.isnan([found["mape"], found["mase"]]).all()


def test_the_interval_score_charges_width_and_misses():
    coverage, score = interval_errors(
        np.zeros((1, 2)), np.full((1, 2), 4), np.array([[4.0, 5]]), 80, np.array([2.0])
    )
    assert (coverage[0], score[0]) == (50, (4 + 14) / 2 / 2)


def test_the_comparison_separates_a_worse_method_and_joins_equal_ones():
    errors = np.random.default_rng(1).normal(size=(60, 3)).round(1) + np.array([2, 0, 0])
    found = compare(["bad", "a", "b"], errors, "a")
    assert found["friedman"] == pytest.approx(stats.friedmanchisquare(*errors.T).pvalue, rel=1e-6)
    assert found["cliques"] == [[0, 1]]
    bad = found["methods"][2]
    assert (bad["member"], bad["losses"]) == ("bad", (errors[:, 0] > errors[:, 1]).sum())
    assert max(bad["holm"], bad["hochberg"]) < 1e-6 < 0.05 < found["methods"][1]["hochberg"]


def test_identical_methods_tie():
    found = compare(["a", "b"], np.ones((5, 2)), "a")
    assert (found["friedman"], found["methods"][1]["ties"]) == (1, 5)
