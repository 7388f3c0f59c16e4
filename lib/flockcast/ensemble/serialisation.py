"""A fitted ensemble as rows of the `models`, `artifacts` and `weights` tables, and back."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial

import numpy as np
import pyarrow as pa

from flockcast.core.frame import pack_piece, unpack_piece
from flockcast.core.parameters import Parameters, dump_parameters, load_parameters
from flockcast.ensemble.calibration import Calibration
from flockcast.ensemble.definition import Ensemble, Member
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.global_models import (
    COMPARED_PARTITIONS,
    FittedModel,
    GlobalModels,
    ModelKey,
    compared_partitions,
    shown_partition,
)
from flockcast.ensemble.kinds import PARTITION, Kinds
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
    models, unstored = dict(fitted.global_models.models), fitted.unstored
    for label, own in fitted.kinds.models.items():
        models |= {
            ModelKey(key.member, "", PARTITION[1], label): model
            for key, model in own.models.items()
        }
    rows = [
        key._asdict()
        | {
            "model": fitted.ensemble.members[key.member].model.model,
            "series": model.series,
            "parameters": dump_parameters(model.parameters),
        }
        for key, model in models.items()
        if key.member not in unstored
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
    by_kind |= {"kinds": fitted.kinds.found, "clock": {"local": np.array(fitted.task.local_clock)}}
    for label, own in fitted.kinds.models.items():
        parts = vars(fitted.kinds.calibrations[label]) | {"effects": own.effects}
        by_kind |= {f"kinds/{label}/{name}": parameters for name, parameters in parts.items()}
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


def restore(
    models: pa.Table, artifacts: pa.Table, task: Task, members: Mapping[str, Member] | None = None
) -> FittedEnsemble:
    """`members` supplies the objects that were not stored."""
    shared, stored = GlobalModels(), defaultdict[str, Parameters](dict)
    for row in artifacts.to_pylist():
        parameters = load_parameters(row["parameters"])
        if row["kind"] == "partition":
            shared.partitions.setdefault((row["member"], row["group"]), {})[row["partition"]] = (
                parameters
            )
        else:
            stored[row["kind"]] = parameters
    shared.effects, shared.age = stored["effects"], int(stored["age"].get("periods", 0))

    task = replace(task, local_clock=bool(stored["clock"].get("local")))

    def calibration(name_of: Callable[[str], str]) -> Calibration:
        return Calibration(*(stored[name_of(part.name)] for part in fields(Calibration)))

    kinds = Kinds(stored["kinds"])
    for label in range(len(kinds.found.get("series", ()))):
        if stored[f"kinds/{label}/intervals"]:
            kinds.models[label] = GlobalModels(effects=stored[f"kinds/{label}/effects"])
            kinds.calibrations[label] = calibration(f"kinds/{label}/{{}}".format)
    for row in models.to_pylist():
        key, owner = ModelKey(*(row[name] for name in ModelKey._fields)), shared
        if key.partition == PARTITION[1]:
            key, owner = ModelKey(key.member), kinds.models[key.cluster]
        owner.models[key] = FittedModel(row["series"], load_parameters(row["parameters"]))
    ensemble = Ensemble.model_validate_json(str(stored["ensemble"]["json"])).with_objects(
        members or {}
    )
    calibrations = [
        calibration(partial(_kind_at_level, level=level)) for level in range(task.aggregates + 1)
    ]
    scores = upgraded_scores(stored["scores"], ensemble, shared)
    return FittedEnsemble(
        ensemble,
        task,
        shared,
        ValidationResult(calibrations, scores, stored["held_out"]),
        kinds=kinds,
    )


def upgraded_scores(scores: Parameters, ensemble: Ensemble, models: GlobalModels) -> Parameters:
    """Before format 5, only the partition that the report shows was compared with the model of all series."""
    given = scores.get("localisation", np.full((len(scores["hashes"]), 2), np.nan))
    if given.ndim > 2:
        return scores
    errors = np.full((len(given), len(ensemble.members), 1 + COMPARED_PARTITIONS), np.nan)
    shown = shown_partition(ensemble, models)
    if shown and (place := compared_partitions(ensemble, models).get(shown)):
        errors[:, place[0], [place[1], 0]] = given
    return scores | {"localisation": errors}


def dump(fitted: FittedEnsemble) -> bytes:
    """Return the models and the artifacts as one Arrow stream, for the workspace."""
    return pack_piece(
        pa.concat_tables([model_rows(fitted), artifact_rows(fitted)], promote_options="default")
    )


def load(data: bytes, task: Task, members: Mapping[str, Member] | None = None) -> FittedEnsemble:
    table = unpack_piece(data)
    return restore(
        table.filter(table["kind"].is_null()), table.filter(table["kind"].is_valid()), task, members
    )
