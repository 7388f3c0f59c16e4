import numpy as np
import pandas as pd
import pytest

from flockcast.history.anomalies import KINDS, find_anomalies
from flockcast.history.effects.decomposition import Decomposition
from flockcast.history.effects.prior import learn_effects
from flockcast.history.remainder import _running_median, quantile_by
from samples import noisy_panel, pack


def kinds_of(frame, **options):
    """Return [series, periods] the kind of each value, or empty text."""
    batch, task = pack(frame, **options)
    batch = batch.take(np.argsort([int(key[2:-2]) for key in batch.keys]))
    found = find_anomalies(
        Decomposition.of(learn_effects(batch, task), batch, task).remainder(task)
    )
    return np.array(KINDS)[found.kinds].reshape(len(batch), -1)


@pytest.mark.parametrize(
    ("freq", "length", "season"), [("D", 400, 7), ("W", 130, 52.18), ("MS", 48, 12)]
)
def test_planted_spikes_and_dips_are_found_and_promotions_are_not(freq, length, season):
    random, shape = np.random.default_rng(1), (80, length)
    promo, planted = (
        (random.random(shape) < 0.1) * 1,
        random.choice([0, 1, -1], shape, p=[0.98, 0.01, 0.01]),
    )
    cycle = 1 + 0.3 * np.sin(2 * np.pi * np.arange(length) / season + random.uniform(0, 6, (80, 1)))
    truth = random.uniform(50, 900, (80, 1)) * cycle * (1 + promo) * 2.0**planted
    kinds = kinds_of(
        noisy_panel(
            pd.date_range("2019-01-01", periods=length, freq=freq), truth, 0.08, promo=promo
        ),
        known_col="promo",
    )
    assert (kinds[planted > 0] == "spike").mean() >= 0.9
    assert (kinds[planted < 0] == "dip").mean() >= 0.9
    assert (kinds[planted == 0] != "").mean() <= 0.002


def test_counts_and_the_usual_sales_of_sparse_items_are_no_anomalies():
    random = np.random.default_rng(2)
    sales = random.poisson(np.geomspace(0.05, 40, 90)[:, None], (90, 300)) * random.choice(
        [1, 6], (90, 1)
    )
    sales[25, 200] = 150
    kinds = kinds_of(noisy_panel(pd.date_range("2022-01-01", periods=300), sales, 0))
    assert kinds[25, 200] == "spike"
    assert (kinds[:45] != "").sum() == 1
    assert (kinds != "").mean() <= 0.002


def test_the_kernels_match_numpy_and_pandas():
    values, offsets = np.random.default_rng(0).random(60).round(1), np.array([0, 2, 2, 25, 60])
    parts = np.split(values, offsets[1:-1])
    expected = [pd.Series(one).rolling(9, 1, center=True).median() for one in parts if len(one)]
    np.testing.assert_allclose(_running_median(values, offsets, 4), np.concatenate(expected))
    expected = [np.quantile(one, 0.9, method="lower") if len(one) else 0 for one in parts]
    np.testing.assert_allclose(quantile_by(values, offsets, 0.9), expected, rtol=1e-6)
