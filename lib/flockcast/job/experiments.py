"""Find or make the MLflow experiment that a run is logged to."""

from flockcast.errors import InputError, first_line


def experiment_id(name: str) -> str:
    from mlflow import MlflowClient

    try:
        client = MlflowClient()
        existing = client.get_experiment_by_name(name)
        if existing and existing.lifecycle_stage != "active":
            raise ValueError("that experiment is deleted")
        return existing.experiment_id if existing else client.create_experiment(name)
    except Exception as error:
        raise InputError(
            f"MLflow does not take the experiment {name!r}: {first_line(error)}. Check --mlflow and "
            "MLFLOW_TRACKING_URI. On Databricks the name is a path, such as /Shared/forecasts."
        ) from None
