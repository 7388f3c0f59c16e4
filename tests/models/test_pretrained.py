"""The member chronos. All but the first test need the extra, and run by `scripts/test-pretrained`."""

import json
import shutil
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest

from flockcast import Forecaster, InputError
from flockcast.config.loading import load_settings
from flockcast.core.batch import Batch
from flockcast.models.local.pretrained import folder_of
from flockcast.models.registry import MODELS
from flockcast.task import Task
from samples import assert_same_forecasts, long_table, read_table, relative_error, seasonal

TINY = "amazon/chronos-bolt-tiny"
with_extra = pytest.mark.skipif(not find_spec("chronos"), reason="it needs flockcast[pretrained]")


def test_the_preset_is_default_with_one_more_member_and_a_missing_extra_is_named(
    past, tmp_path, monkeypatch
):
    default, pretrained = (
        load_settings({"horizon": 1, "preset": one}).ensemble.model_dump()
        for one in ("default", "pretrained")
    )
    assert pretrained["members"].pop("chronos")["name"] == "amazon/chronos-2"
    assert pretrained == default
    monkeypatch.setattr("flockcast.models.local.pretrained.find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"flockcast\[pretrained\]"):
        Forecaster(3, preset="pretrained").forecast(past, tmp_path / "out")
    assert not list(tmp_path.iterdir())


@with_extra
def test_on_spark_it_gives_the_librarys_forecasts_and_predict_keeps_the_revision(spark, tmp_path):
    import torch
    from chronos import BaseChronosPipeline

    series = [one[at:] for at, one in enumerate(seasonal(30, 60))]
    rows, config = (
        long_table({f"{at:02}": one for at, one in enumerate(series)}),
        {"members": {"chronos": {"model": "chronos", "name": TINY}}},
    )
    run = Forecaster(6, config=config).forecast(rows, tmp_path, run_id="first")
    assert "ran on Spark" in run.summary()
    pipeline = BaseChronosPipeline.from_pretrained(TINY)
    expected = [
        pipeline.predict_quantiles([torch.tensor(one)], 6, [0.5])[0].ravel() for one in series
    ]
    found = read_table(tmp_path, "forecasts", "first")
    np.testing.assert_allclose(found["forecast"], np.concatenate(expected), rtol=1e-4)
    Forecaster().predict(rows[rows["unique_id"] < "07"], tmp_path, run_id="few")
    np.testing.assert_allclose(
        read_table(tmp_path, "forecasts", "few")["forecast"], found["forecast"][:42], rtol=1e-5
    )
    revisions = {
        json.loads(one)["members"]["chronos"]["revision"]
        for one in read_table(tmp_path, "runs")["configuration"]
    }
    assert revisions == {folder_of(TINY, None).name}


@with_extra
def test_the_preset_carries_one_short_series_from_a_folder_and_notices_other_files(spark, tmp_path):
    folder, series = shutil.copytree(folder_of(TINY, None), tmp_path / "model"), seasonal(1, 42)
    forecaster = Forecaster(6, preset="pretrained", set={"members.chronos.name": str(folder)})
    rows, output = long_table(series[:, :36]), tmp_path / "out"
    forecaster.forecast(rows, output, run_id="first")
    assert (
        relative_error(read_table(output, "forecasts")["forecast"].to_numpy(), series[0, 36:])
        < 0.06
    )
    Forecaster().predict(rows, output, run_id="again")
    assert_same_forecasts(*(read_table(output, "forecasts", one) for one in ("first", "again")))
    with (folder / "config.json").open("a") as file:
        file.write(" ")
    with pytest.raises(InputError, match="not the revision"):
        Forecaster().predict(rows, output)
    shutil.rmtree(folder)
    with pytest.raises(InputError, match="holds no model"):
        forecaster.forecast(rows, output)


@with_extra
def test_it_aims_at_the_mean_of_skewed_values():
    series = 2 * np.random.default_rng(0).lognormal(-0.5, 1, (100, 200))
    model, batch = MODELS.parse({"model": "chronos", "name": TINY}), Batch.of(list(series))
    median, mean = (
        model.forecast(batch, Task(4, aim=aim)).values.mean() for aim in ("median", "mean")
    )
    assert (median, mean) == (pytest.approx(1.21, rel=0.12), pytest.approx(2, rel=0.2))


@with_extra
@pytest.mark.slow
def test_chronos_2_reads_known_covariates_and_past_ones():
    promo = (np.random.default_rng(0).random((4, 108)) < 0.3) * 1.0
    truth = 100 + 80 * promo
    batch = Batch.of(list(truth[:, :100] * np.random.default_rng(1).normal(1, 0.02, (4, 100))))
    batch = replace(
        batch,
        known=promo[:, :100].reshape(-1, 1),
        future=promo[:, 100:, None],
        past=batch.values[::-1, None].copy(),
    )
    found, without_past, blind = (
        MODELS.parse("chronos").forecast(one, Task(8)).values
        for one in (
            batch,
            replace(batch, past=batch.past[:, :0]),
            Batch.of(list(batch.values.reshape(4, -1))),
        )
    )
    assert (
        relative_error(found, truth[:, 100:]) < 0.04 < 0.15 < relative_error(blind, truth[:, 100:])
    )
    assert not np.allclose(found, without_past)
