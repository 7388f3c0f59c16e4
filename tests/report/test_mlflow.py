from pathlib import Path

from flockcast import Forecaster
from samples import LOCAL


def test_a_run_is_logged_to_a_real_mlflow_store(past, spark, tmp_path, monkeypatch):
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
