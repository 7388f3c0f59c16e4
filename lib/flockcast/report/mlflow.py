"""Log a finished run to MLflow, at the tracking URI that MLflow is configured with."""

import json
import time

from flockcast.errors import RunError
from flockcast.models.base import reason_of
from flockcast.runs.checks import experiment_id
from flockcast.runs.record import Record
from flockcast.runs.stored import small_table
from flockcast.storage.store import Store


def log_run(experiment: str, store: Store, record: Record, page: str) -> None:
    """Uses the client, so a run that the user's code has open stays as it is."""
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Param

    texts = {
        key: value if isinstance(value, str) else json.dumps(value)
        for key, value in record.configuration.items()
    }
    parameters = [Param(key, text[:500]) for key, text in texts.items()]
    metrics = [
        Metric(name.replace("+", "_"), value, int(1000 * time.time()), 0)
        for name, value in _metrics(store, record).items()
        if value is not None
    ]
    tags = {"flockcast.run_id": record.run_id, "flockcast.runs": store.place("runs")}
    try:
        client = MlflowClient()
        number = experiment_id(experiment)
        run = client.create_run(number, tags=tags, run_name=record.run_id).info.run_id
        client.log_batch(run, metrics, parameters)
        client.log_dict(run, record.configuration, "configuration.json")
        client.log_text(run, page, "report.html")
        client.set_terminated(run)
    except Exception as error:
        raise RunError(
            f"Run {record.run_id} is finished and stored, but MLflow did not take it: "
            f"{reason_of(error)}. Check MLFLOW_TRACKING_URI and --mlflow."
        ) from error


def _metrics(store: Store, record: Record) -> dict[str, float | None]:
    metrics: dict[str, float | None] = {"series": record.series}
    metrics |= {f"series_{status}": count for status, count in record.statuses.items()}
    metrics |= {f"seconds/{stage}": seconds for stage, seconds in record.stage_seconds.items()}
    for row in small_table(store, record, "weights").to_pylist():
        metrics |= {f"{kind}/{row['member']}": row[kind] for kind in ("weight", "validation_error")}
    if validation := record.validation:
        metrics |= {
            f"validation_error/{name}": validation[name] for name in ("ensemble", "seasonal_naive")
        }
    for entry in record.leaderboard:
        metrics |= {
            f"{name}/{entry['name']}": one["mean"]
            for name, one in entry.items()
            if isinstance(one, dict)
        }
    return metrics
