"""Young items are planted in families whose seasons differ."""

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster
from samples import noisy_panel, read_table

CONFIG = {
    "members": {"effects": "effects", "smoothing": "smoothing", "theta": "batch_theta"},
    "adjust": {"effects": True},
}
NUMBERS = np.arange(40)[:, None]


def families(freq, periods, age, horizon):
    """Items 0 to 3 are young. Even items peak in winter, and odd ones in summer."""
    times = pd.date_range("2020-01-06", periods=periods + horizon, freq=freq)
    truth = 100 + 50 * (-1.0) ** NUMBERS * np.cos(times.dayofyear.to_numpy() * np.pi / 182.6)
    truth[:4] *= 0.3
    rows = noisy_panel(times, truth, item=NUMBERS % 2, store=NUMBERS // 2)
    return (
        truth,
        rows[(rows["unique_id"] >= 4) | (rows["ds"] >= times[periods - age])],
        times[periods],
    )


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        (("MS", 54, 4, 6), {"static_col": "item"}),
        (("MS", 30, 9, 6), {"aggregate": "item"}),
        (("W-MON", 130, 10, 20), {"id_col": ["item", "store"]}),
    ],
)
def test_a_young_item_has_its_familys_season_at_its_own_level(tmp_path, shape, options):
    truth, rows, end = families(*shape)
    Forecaster(shape[-1], config=CONFIG, **options).forecast(rows[rows["ds"] < end], tmp_path)
    forecasts = read_table(tmp_path, "forecasts")
    forecasts = (
        forecasts.sort_values(["store", "item", "step"]) if "store" in forecasts else forecasts
    )
    young = forecasts["forecast"].to_numpy().reshape(40, -1)[:4]
    assert young == pytest.approx(truth[:4, -shape[-1] :], rel=0.13)


def test_a_young_item_borrows_nothing_from_after_the_cutoff(tmp_path):
    _, rows, end = families("MS", 54, 4, 6)
    changed = rows.assign(
        y=rows["y"] * np.where((rows["ds"] >= end) & (rows["ds"].dt.month == 9), 5, 1)
    )
    for name, table in {"plain": rows, "changed": changed}.items():
        Forecaster(6, config=CONFIG, static_col="item").backtest(
            table, tmp_path, windows=1, run_id=name
        )
    plain, other = (
        read_table(tmp_path, "backtest_forecasts", run_id) for run_id in ("plain", "changed")
    )
    np.testing.assert_array_equal(plain["forecast"], other["forecast"])
    assert "young: " in read_table(tmp_path, "series", "plain")["notes"][0]
