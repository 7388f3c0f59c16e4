"""A fitted ensemble as rows of the `models`, `artifacts` and `weights` tables, and back."""

from dataclasses import fields

import numpy as np
import pyarrow as pa

from flockcast.core.frame import pack_piece, unpack_piece
from flockcast.core.parameters import dump_parameters, load_parameters
from flockcast.ensemble.calibration import Calibration
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.global_models import FittedModel, GlobalModels, ModelKey
from flockcast.ensemble.validation import ValidationResult
from flockcast.task import Task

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
    {"member": _TEXT, "model": _TEXT}
    | dict.fromkeys(("weight", "validation_error", "relative_squared_error"), pa.float64())
)


def _kind_at_level(kind: str, level: int) -> str:
    """Name the artifact that holds one part of a level's calibration."""
    return f"{kind}/{level}" if level else kind


def model_rows(fitted: FittedEnsemble) -> pa.Table:
    global_models, ensemble = fitted.global_models, fitted.ensemble
    rows = [
        key._asdict()
        | {
            "model": ensemble.members[key.member].model.model,
            "series": model.series,
            "parameters": dump_parameters(model.parameters),
        }
        for key, model in global_models.models.items()
    ]
    return pa.Table.from_pylist(rows, _MODELS)


def artifact_rows(fitted: FittedEnsemble) -> pa.Table:
    global_models = fitted.global_models
    validation = fitted.validation
    by_kind = {
        _kind_at_level(kind, level): parameters
        for level, calibration in enumerate(validation.calibrations)
        for kind, parameters in vars(calibration).items()
    }
    by_kind |= {
        "scores": validation.scores,
        "held_out": validation.held_out,
        "effects": global_models.effects,
        "age": {"periods": np.array(global_models.age)},
    }
    by_kind |= {"ensemble": {"json": np.array(fitted.ensemble.model_dump_json())}}
    rows = [
        {"kind": kind, "parameters": dump_parameters(stored)}
        for kind, stored in by_kind.items()
        if stored
    ]
    rows += [
        {"kind": "partition", "member": member, "group": group, "partition": name}
        | {"parameters": dump_parameters(parameters)}
        for (member, group), partitions in global_models.partitions.items()
        for name, parameters in partitions.items()
    ]
    return pa.Table.from_pylist(rows, _ARTIFACTS)


def weight_rows(fitted: FittedEnsemble) -> pa.Table:
    ensemble, scores = fitted.ensemble, fitted.validation.scores
    names = list(ensemble.members)
    models = [member.model.model for member in ensemble.members.values()]
    errors = [
        pa.array(scores.get(kind, np.full(len(names), np.nan))[: len(names)], from_pandas=True)
        for kind in ("errors", "squared_errors")
    ]
    return pa.table([names, models, scores["weights"], *errors], schema=_WEIGHTS)


def restore(models: pa.Table, artifacts: pa.Table, task: Task) -> FittedEnsemble:
    global_models, by_kind = GlobalModels(), {}
    for row in models.to_pylist():
        key = ModelKey(*(row[name] for name in ModelKey._fields))
        global_models.models[key] = FittedModel(row["series"], load_parameters(row["parameters"]))
    for row in artifacts.to_pylist():
        parameters = load_parameters(row["parameters"])
        if row["kind"] == "partition":
            partitions = global_models.partitions.setdefault((row["member"], row["group"]), {})
            partitions[row["partition"]] = parameters
        else:
            by_kind[row["kind"]] = parameters
    global_models.effects = by_kind.get("effects", {})
    global_models.age = int(by_kind.get("age", {}).get("periods", 0))
    ensemble = Ensemble.model_validate_json(str(by_kind.pop("ensemble")["json"]))
    calibrations = [
        Calibration(
            *(by_kind.get(_kind_at_level(kind.name, level), {}) for kind in fields(Calibration))
        )
        for level in range(task.aggregates + 1)
    ]
    validation_result = ValidationResult(
        calibrations, by_kind["scores"], by_kind.get("held_out", {})
    )
    return FittedEnsemble(ensemble, task, global_models, validation_result)


def dump(fitted: FittedEnsemble) -> bytes:
    """Return the models and the artifacts as one Arrow stream, for the workspace."""
    return pack_piece(
        pa.concat_tables([model_rows(fitted), artifact_rows(fitted)], promote_options="default")
    )


def load(data: bytes, task: Task) -> FittedEnsemble:
    table = unpack_piece(data)
    return restore(
        table.filter(table["kind"].is_null()), table.filter(table["kind"].is_valid()), task
    )
