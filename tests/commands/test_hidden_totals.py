import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster
from flockcast.stages.hidden_totals import IdSums, find_totals
from samples import LOCAL, noisy_panel, read_table

PARTS = np.random.default_rng(0).lognormal(4, 0.2, (12, 36))


def totals_among(*rows):
    values = np.vstack([*rows, np.zeros(36)])
    return sorted(find_totals(IdSums(values, 0 * values, 0 * values, np.ones((len(values), 1)))))


def test_rounded_totals_and_subtotals_are_found_by_their_values():
    sums = [PARTS[:5].sum(axis=0), PARTS[5:].sum(axis=0), PARTS.sum(axis=0)]
    assert totals_among(PARTS.round(1), np.round(sums, 1)) == [12, 13, 14]


def test_series_that_only_come_close_or_share_one_shape_are_no_totals():
    assert (
        totals_among(PARTS, PARTS.sum(axis=0) * np.random.default_rng(1).normal(1, 0.02, 36)) == []
    )
    assert totals_among(PARTS, 4 * PARTS[:2].sum(axis=0)) == []
    assert totals_among(np.outer([1, 2, 3], PARTS[0])) == []
    assert totals_among(np.random.default_rng(2).poisson(0.2, (200, 36))) == []


def test_the_levels_count_each_sale_once(tmp_path):
    values = PARTS.reshape(3, 4, 36)
    values = np.concatenate([values, values.sum(axis=1, keepdims=True)], axis=1)
    values = np.concatenate([values, values.sum(axis=0, keepdims=True)]).reshape(20, 36)
    labels = {
        "region": np.repeat([*"NSW", "Yhteensä"], 5)[:, None],
        "item": np.tile([*"abcd", "Kaikki"], 4)[:, None],
    }
    rows = noisy_panel(pd.date_range("2020", periods=36, freq="MS"), values, 0, **labels)
    run = Forecaster(3, config=LOCAL, id_col=list(labels), aggregate="total").forecast(
        rows, tmp_path
    )
    assert read_table(tmp_path, "aggregate_forecasts")["forecast"].mean() == pytest.approx(
        12 * PARTS.mean(), rel=0.07
    )
    assert "region 'Yhteensä' is the sum of others" in run.summary()
    assert "item 'Kaikki' is the sum of others" in run.summary()


def test_a_total_is_found_beside_gaps_and_from_the_past_alone():
    values = np.vstack([PARTS, PARTS.sum(axis=0)])
    values[2, 5:12] = values[7, 20] = np.nan
    values[-1, -3:] *= 2
    rows = noisy_panel(pd.date_range("2020", periods=36, freq="MS"), values, 0)
    run = Forecaster(3, config=LOCAL, aggregate="total").backtest(rows, windows=1)
    assert run.to_pandas("aggregate_forecasts")["forecast"].mean() == pytest.approx(
        12 * PARTS.mean(), rel=0.07
    )
