"""A rare kind of series is found, and served as it would be alone."""

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster
from flockcast.clustering.kinds import Census, find_kinds, kinds_of
from flockcast.core.batch import Batch
from flockcast.task import Task
from samples import read_table

DAYS, HORIZON, RARE = 84, 7, 24
TASK = Task(HORIZON, (7,))


def sales(count, seed=0):
    random = np.random.default_rng(seed)
    return random.poisson(random.lognormal(0.5, 1, (count, 1)), (count, DAYS + HORIZON)) * 1.0


def waves(count, seed=1):
    """A cycle of five days, which only a model of their own can learn from their lags."""
    random = np.random.default_rng(seed)
    cycle = np.sin(2 * np.pi * np.arange(DAYS + HORIZON) / 5 + random.uniform(0, 7, (count, 1)))
    return 1000 + 300 * cycle + random.normal(0, 10, cycle.shape)


def long(values, first=0):
    days = pd.date_range("2024-01-01", periods=DAYS)
    ids = first + np.arange(len(values)).repeat(DAYS)
    return pd.DataFrame(
        {"unique_id": ids, "ds": np.tile(days, len(values)), "y": values[:, :DAYS].ravel()}
    )


def rare_forecasts(output, run, count=RARE):
    rows = read_table(output, "forecasts", run.run_id).sort_values(["unique_id", "step"])[
        : count * HORIZON
    ]
    return {
        name: rows[name].to_numpy().reshape(count, HORIZON)
        for name in ("forecast", "lo_80", "hi_80")
    }


def forecaster(kinds=True):
    config = {
        "members": {"pooled_regression": {"model": "pooled_regression"}, "smoothing": "smoothing"},
        "combiner": "weighted",
        "training_series": 100,
        "validation": {"series": 200},
        "kinds": kinds,
        "engine": "local",
    }
    return Forecaster(HORIZON, config=config)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    output, values = tmp_path_factory.mktemp("mixed"), np.vstack([waves(RARE), sales(8000 - RARE)])
    return output, values, forecaster().forecast(long(values), output)


def test_a_kind_of_three_in_a_thousand_gets_its_own_model_and_bands(mixed, tmp_path):
    output, values, run = mixed
    truth, own = values[:RARE, DAYS:], rare_forecasts(output, run)
    shared = rare_forecasts(tmp_path, forecaster(kinds=False).forecast(long(values), tmp_path))
    assert (
        np.abs(own["forecast"] - truth).mean()
        < 20
        < 100
        < np.abs(shared["forecast"] - truth).mean()
    )
    assert ((own["lo_80"] <= truth) & (truth <= own["hi_80"])).mean() > 0.7
    alone = rare_forecasts(tmp_path, forecaster().forecast(long(values[:RARE]), tmp_path))
    widths = [(rows["hi_80"] - rows["lo_80"]).mean() for rows in (own, alone, shared)]
    assert widths[0] == pytest.approx(widths[1], rel=0.5)
    assert widths[0] < widths[2] / 3
    models = read_table(output, "models", run.run_id).query("partition == 'kinds'")
    assert models[["member", "cluster", "series"]].values.tolist() == [
        ["pooled_regression", 1, RARE]
    ]


def test_the_table_and_the_report_show_the_kind_and_its_gain(mixed):
    output, _, run = mixed
    rows = read_table(output, "clusters", run.run_id).set_index(["member", "cluster"])
    kind = rows.loc["ensemble", 1]
    assert (kind["series"], kind["validated"]) == (RARE, RARE)
    assert kind["description"].startswith("about 1,000 a period; ")
    assert kind["features"]["mean"] == pytest.approx(1000, rel=0.01)
    assert kind["cluster_model_error"] < kind["global_model_error"] / 5
    assert rows.loc[("pooled_regression", 0), "series"] > 7900
    run.report(output / "page.html")
    page = (output / "page.html").read_text()
    assert f"Cluster 1, {RARE} series" in page
    assert f"beat the single global one: an error of {kind['cluster_model_error']:.1f}%" in page


def test_predict_puts_new_series_into_the_stored_kinds(mixed):
    output, _, run = mixed
    values = np.vstack([waves(3, seed=5), sales(3, seed=5)])
    later = forecaster().predict(long(values, first=10_000), output, model_run=run.run_id)
    assert np.abs(rare_forecasts(output, later, 3)["forecast"] - values[:3, DAYS:]).mean() < 20
    labels = read_table(output, "series", later.run_id).sort_values("unique_id")["clusters"]
    assert [dict(pairs)["ensemble/kinds"] for pairs in labels] == [1, 1, 1, 0, 0, 0]


def test_a_panel_of_one_kind_has_none_whatever_its_tail():
    assert find_kinds(Census.of(Batch.of(list(sales(20_000))), TASK)) == {}


def test_a_census_is_bounded_and_the_same_however_the_panel_is_divided():
    batch = Batch.of([*waves(30), *sales(30_000)])
    whole = Census.of(batch, TASK)
    first, second, third = (
        Census.of(batch.take(batch.hashes % 3 == part), TASK) for part in range(3)
    )
    for name, values in whole.named().items():
        np.testing.assert_array_equal((third + first + second).named()[name], values)
    assert len(whole) < 2000
    assert whole.weights.sum() == pytest.approx(len(batch), rel=0.01)
    assert np.flatnonzero(kinds_of(find_kinds(whole), batch, TASK)).tolist() == list(range(30))
