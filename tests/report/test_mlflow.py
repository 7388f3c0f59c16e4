from pathlib import Path

import pytest

from flockcast import Forecaster
from flockcast.errors import InputError
from samples import LOCAL


@pytest.mark.usefixtures("spark")
def test_a_run_is_logged_to_a_real_mlflow_store(past, tmp_path, monkeypatch):
    from mlflow import MlflowClient

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    run = Forecaster(2, config=LOCAL, mlflow="nightly").forecast(past, tmp_path / "out")
    client = MlflowClient()
    (logged,) = client.search_runs([client.get_experiment_by_name("nightly").experiment_id])
    assert (
        logged.info.run_name,
        logged.data.params["horizon"],
        logged.data.metrics["series_ok"],
    ) == (run.run_id, "2", 30)
    assert "Typical series" in Path(
        client.download_artifacts(logged.info.run_id, "report.html", str(tmp_path))
    ).read_text("utf-8")


def test_a_name_that_mlflow_does_not_take_is_refused_before_the_work(
    past, tmp_path, monkeypatch, without_spark
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "nowhere://")
    with pytest.raises(InputError, match="does not take the experiment 'x'"):
        Forecaster(2, config=LOCAL, mlflow="x").forecast(past, tmp_path)
    assert list(tmp_path.iterdir()) == []
