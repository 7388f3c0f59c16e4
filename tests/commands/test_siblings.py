"""The global models see what the groups of a series have sold lately."""

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster
from samples import assert_same_forecasts, noisy_panel, read_table

TREES = {
    "members": {"trees": {"model": "lightgbm", "rounds": 30, "rows": 20_000}},
    "validation": {"windows": 1},
}


@pytest.fixture(scope="module")
def panel():
    """Each item has one level in all ten shops, which wanders. One shop's noise hides most of that."""
    random, weeks = np.random.default_rng(0), pd.date_range("2022-01-03", periods=42, freq="W-MON")
    item, shop = np.divmod(np.arange(400), 10)
    truth = 100 * np.exp(random.normal(0, 0.08, (40, 42)).cumsum(axis=1))[item]
    frame = noisy_panel(weeks, truth, 0.35, item=item[:, None], shop=shop[:, None])
    return frame[frame["ds"] < weeks[-2]].assign(y=lambda rows: rows["y"].abs()), truth[:, -2:]


def test_siblings_lower_the_error_and_predict_uses_them(panel, tmp_path, without_spark):
    (frame, truth), errors = panel, {}
    for name, ids in {"alone": ["unique_id"], "grouped": ["item", "shop"]}.items():
        Forecaster(2, config=TREES, id_col=ids).forecast(frame, tmp_path / name, run_id="trained")
        found = read_table(tmp_path / name, "forecasts").sort_values([*ids, "step"])["forecast"]
        errors[name] = np.abs(np.log(found / truth.ravel())).mean()
    assert errors["grouped"] < 0.95 * errors["alone"]
    Forecaster().predict(frame, tmp_path / "grouped", run_id="again")
    assert_same_forecasts(*(by_ids(tmp_path / "grouped", one) for one in ("trained", "again")))


def test_both_engines_find_the_same_siblings(spark, panel, tmp_path):
    frame = (
        panel[0].query("item < 6").assign(kind=lambda rows: np.where(rows["item"] % 2, "odd", None))
    )
    for engine in ("spark", "local"):
        forecaster = Forecaster(
            2, config=TREES, id_col=["item", "shop"], static_col="kind", engine=engine
        )
        forecaster.forecast(frame, tmp_path, run_id=engine)
    assert_same_forecasts(by_ids(tmp_path, "spark"), by_ids(tmp_path, "local"))


def by_ids(output, run_id):
    return read_table(output, "forecasts", run_id).sort_values(
        ["item", "shop", "step"], ignore_index=True
    )
