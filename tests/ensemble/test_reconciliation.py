import numpy as np
import pytest

from flockcast.ensemble.totals.reconciliation import (
    Leaves,
    reconcile,
    summing_matrix,
    sums_are_better,
)

# Two regions crossed with two products. The nodes are the total, the regions and the products.
NODES = np.array([[0, 1, 3], [0, 1, 4], [0, 2, 3], [0, 2, 4]])
VARIANCE = np.array([9.0, 4, 2, 5, 3, 1, 2, 0.5, 1.5])
FORECASTS = np.array(
    [[100, 20], [55, 6], [38, 15], [30, 2], [72, 21], [12, 0.2], [40, 9], [15, 4], [26, 14.0]]
)


def solve(nodes, forecasts, variance, lowest, **options):
    count = nodes.max() + 1
    limits = np.tile([lowest, np.inf], (len(nodes), 1))
    leaves = Leaves(
        summing_matrix(nodes, np.arange(count)), forecasts[count:], variance[count:], limits
    )
    multipliers, totals = reconcile(
        forecasts[:count],
        variance[:count],
        leaves.overlaps,
        leaves.sums,
        **options,
    )
    return totals, leaves.moved(multipliers)


@pytest.mark.parametrize(
    ("lowest", "expected"),
    [
        (-np.inf, [[12.7814, -0.6457], [42.7078, 7.8793], [14.7436, 3.4372], [26.0895, 12.7396]]),
        (0, [[12.7814, 0], [42.7078, 7.6764], [14.7436, 3.3653], [26.0895, 12.7783]]),
    ],
    ids=["free", "not negative"],
)
def test_it_gives_the_values_of_hierarchicalforecast(lowest, expected):
    """From its version 1.5.3: MinTrace("wls_var"), with residuals whose mean squares are `VARIANCE`."""
    totals, series = solve(NODES, FORECASTS, VARIANCE, lowest)
    np.testing.assert_allclose(series, expected, atol=0.002)
    np.testing.assert_allclose(
        totals, [series[(at == NODES).any(axis=1)].sum(axis=0) for at in range(5)]
    )


def test_crossed_levels_of_very_unequal_nodes_match_the_dense_formula():
    random = np.random.default_rng(0)
    shops, items = np.divmod(np.arange(600), 30)
    nodes = np.column_stack([0 * shops, 1 + shops // 5, 5 + shops, 25 + items])
    summing = np.vstack([(nodes[None] == np.arange(55)[:, None, None]).any(axis=2), np.eye(600)])
    sizes = summing @ random.lognormal(0, 2, 600)
    forecasts, variance = sizes[:, None] * random.normal(1, 0.2, (655, 3)), sizes**1.6
    weighted = summing.T / variance
    expected = np.linalg.solve(weighted @ summing, weighted @ forecasts)
    np.testing.assert_allclose(
        solve(nodes, forecasts, variance, -np.inf)[1], expected, rtol=1e-5, atol=1e-7
    )


@pytest.mark.parametrize(
    ("cap", "closed", "first", "expected"),
    [(11, False, 10, [11, 19.5]), (np.inf, True, 0, [0, 25])],
    ids=["capped", "closed"],
)
def test_what_one_series_cannot_take_goes_to_the_other(cap, closed, first, expected):
    """A total of 40 is as sure as the second series' 10. They meet halfway, given the first series."""
    leaves = Leaves(
        summing=summing_matrix(np.zeros((2, 1), int), np.arange(1)),
        forecasts=np.array([[first], [10.0]]),
        variance=np.ones(2),
        limits=np.array([[0, cap], [0, np.inf]]),
        closed=np.array([[closed], [False]]),
    )
    multipliers, totals = reconcile(np.array([[40.0]]), np.ones(1), leaves.overlaps, leaves.sums)
    assert leaves.moved(multipliers)[:, 0] == pytest.approx(expected, abs=0.05)
    assert totals.item() == pytest.approx(sum(expected), abs=0.05)


@pytest.mark.parametrize(("squared_error", "expected"), [(0.4, True), (0.6, False)])
def test_summing_must_halve_the_squared_error_of_the_total(squared_error, expected):
    actual = np.array([[100.0], [50], [50]])
    misses = np.array([[1], *[[np.sqrt(squared_error) / 2]] * 2])
    hashes, zeros = np.arange(3), np.zeros(3, int)
    held_out = {"hashes": hashes, "origins": zeros, "actual": actual, "forecasts": actual + misses}
    assert sums_are_better(held_out, hashes, np.array([1, 0, 0]), zeros[:, None]) == expected


@pytest.mark.parametrize(("of_series", "of_nodes", "expected"), [(0.1, 5, True), (3, 0.5, False)])
def test_summing_is_chosen_only_if_the_series_are_far_better(of_series, of_nodes, expected):
    random, levels = np.random.default_rng(0), np.repeat([1, 0], [10, 100])
    ids = np.append(np.arange(10), np.arange(100) // 10)[:, None]
    actual = np.where(levels, 500.0, 50)[:, None] * np.ones(4)
    misses = np.where(levels, of_nodes, of_series)[:, None] * random.normal(size=actual.shape)
    held_out = {
        "hashes": np.arange(110),
        "origins": 0 * levels,
        "actual": actual,
        "forecasts": actual + misses,
    }
    assert sums_are_better(held_out, np.arange(110), levels, ids) == expected
