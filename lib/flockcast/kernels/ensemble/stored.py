"""A fitted ensemble as rows of the `models`, `artifacts` and `weights` tables, and back."""

import numpy as np
import pyarrow as pa

from flockcast.kernels.arrays import dump_parameters, load_parameters
from flockcast.kernels.ensemble.forecasting import Fitted
from flockcast.kernels.ensemble.member import Ensemble
from flockcast.kernels.ensemble.trained import Slot, Trained, TrainedModel
from flockcast.kernels.ensemble.validation import Learned
from flockcast.kernels.task import Task

_TEXT = pa.string()
_MODELS = pa.schema(
    {
        "member": _TEXT,
        "model": _TEXT,
        "group": _TEXT,
        "partition": _TEXT,
        "cluster": pa.int32(),
        "series": pa.int64(),
        "parameters": pa.binary(),
    }
)
_ARTIFACTS = pa.schema(
    {"kind": _TEXT, "member": _TEXT, "group": _TEXT, "partition": _TEXT, "parameters": pa.binary()}
)
_WEIGHTS = pa.schema(
    {"member": _TEXT, "model": _TEXT, "weight": pa.float64(), "validation_error": pa.float64()}
)


def model_rows(fitted: Fitted) -> pa.Table:
    trained, ensemble = fitted.trained, fitted.ensemble
    rows = [
        slot._asdict()
        | {
            "model": ensemble.members[slot.member].model.model,
            "series": model.series,
            "parameters": dump_parameters(model.parameters),
        }
        for slot, model in trained.models.items()
    ]
    return pa.Table.from_pylist(rows, _MODELS)


def artifact_rows(fitted: Fitted) -> pa.Table:
    trained = fitted.trained
    whole = vars(fitted.learned) | {
        "ensemble": {"json": np.array(fitted.ensemble.model_dump_json())}
    }
    rows = [{"kind": kind, "parameters": dump_parameters(one)} for kind, one in whole.items()]
    rows += [
        {"kind": "partition", "member": member, "group": group, "partition": name}
        | {"parameters": dump_parameters(parameters)}
        for (member, group), partitions in trained.partitions.items()
        for name, parameters in partitions.items()
    ]
    return pa.Table.from_pylist(rows, _ARTIFACTS)


def weight_rows(fitted: Fitted) -> pa.Table:
    ensemble, scores = fitted.ensemble, fitted.learned.scores
    names = list(ensemble.members)
    models = [member.model.model for member in ensemble.members.values()]
    errors = pa.array(scores["errors"][: len(names)], from_pandas=True)
    return pa.table([names, models, scores["weights"], errors], schema=_WEIGHTS)


def restore(models: pa.Table, artifacts: pa.Table, task: Task) -> Fitted:
    trained, learned = Trained(), {}
    for row in models.to_pylist():
        slot = Slot(*(row[name] for name in Slot._fields))
        trained.models[slot] = TrainedModel(row["series"], load_parameters(row["parameters"]))
    for row in artifacts.to_pylist():
        parameters = load_parameters(row["parameters"])
        if row["kind"] == "partition":
            trained.partitions.setdefault((row["member"], row["group"]), {})[row["partition"]] = (
                parameters
            )
        else:
            learned[row["kind"]] = parameters
    ensemble = Ensemble.model_validate_json(str(learned.pop("ensemble")["json"]))
    return Fitted(ensemble, task, trained, Learned(**learned))


def dump(fitted: Fitted) -> bytes:
    """Return both tables as one Arrow stream, for the workspace."""
    table = pa.concat_tables([model_rows(fitted), artifact_rows(fitted)], promote_options="default")
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return sink.getvalue().to_pybytes()


def load(data: bytes, task: Task) -> Fitted:
    table = pa.ipc.open_stream(data).read_all()
    return restore(
        table.filter(table["kind"].is_null()), table.filter(table["kind"].is_valid()), task
    )
