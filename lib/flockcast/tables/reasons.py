"""The tables that give reasons: each series' description, its forecast's components, and its unusual values."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array, chunks, offsets_of
from flockcast.core.batch_table import nullable
from flockcast.core.frame import Frame
from flockcast.ensemble.outcome import ANOMALY, Outcome
from flockcast.ensemble.totals.nodes import parsed_attributes
from flockcast.features.extraction import FEATURES
from flockcast.history.anomalies import KINDS
from flockcast.history.effects.terms import RECONCILIATION, UNEXPLAINED
from flockcast.history.zeros import State
from flockcast.input.options import InputOptions
from flockcast.stages.results import Results
from flockcast.tables.forecasts import repeated_keys

_ERRORS = (
    "naive_error",
    "mean_size",
    "validation_error",
    "cluster_model_error",
    "global_model_error",
)


def series_rows(results: Results) -> Frame:
    fitted, options = results.fitted, results.options
    partitions, components = fitted.partition_names, fitted.component_names

    def shape(rows: Outcome) -> pa.Table:
        features = [nullable(values.copy()) for values in rows.features.T]
        kept = np.arange(rows.history.shape[1], 0, -1) <= rows.length[:, None]
        columns = {
            "key": pa.array(rows.key, pa.string()),
            "status": pa.array(rows.status, pa.string()),
            "notes": pc.replace_substring(pa.array(rows.notes, pa.string()), "\n", "; "),
            "length": rows.length,
            "intermittent": rows.forecast.sparse,
            "features": pa.StructArray.from_arrays(
                features, list(FEATURES), mask=pa.array(rows.length == 0)
            ),
            "clusters": _maps(
                partitions, pa.array(rows.clusters[rows.clusters >= 0]), rows.clusters >= 0
            ),
            **{name: nullable(getattr(rows, name)) for name in _ERRORS},
            "history": _lists(rows.history, kept),
            "last_year": _lists(rows.last_year, np.ones(rows.last_year.shape, bool)),
            "changes": _maps(
                components,
                pa.array(rows.changes[np.isfinite(rows.changes)]),
                np.isfinite(rows.changes),
            ),
            "zero_steps": _zero_steps(rows.states),
        }
        if options.aggregate:
            values = [
                value for labels in parsed_attributes(rows.attributes) for value in labels[1:]
            ]
            every = np.ones((len(rows), len(options.level_columns)), bool)
            columns["aggregate_values"] = _maps(
                options.level_columns, pa.array(values, pa.string()), every
            )
        if options.value_col:
            columns["unit_value"] = rows.unit_value
        return pa.table(columns)

    described = (
        "status",
        "notes",
        "length",
        "forecast_sparse",
        "features",
        "clusters",
        "history",
        "last_year",
    )
    return results.map(
        shape,
        shape(results.blank).schema,
        *described,
        *_ERRORS,
        "changes",
        "states",
        "attributes",
        "unit_value",
    )


def _maps(names: Sequence[str], values: pa.Array, present: Array) -> pa.MapArray:
    """Return a map for each row of [n, names] marks, with the `values` of the marked cells."""
    offsets = pa.array(offsets_of(present.sum(axis=1)), pa.int32())
    return pa.MapArray.from_arrays(
        offsets, pa.array(names, pa.string()).take(np.nonzero(present)[1]), values
    )


def _lists(values: Array, kept: Array) -> pa.ListArray:
    return pa.ListArray.from_arrays(
        pa.array(offsets_of(kept.sum(axis=1)), pa.int32()), nullable(values[kept])
    )


def _zero_steps(states: Array) -> pa.MapArray:
    """Return by the name of a state the steps, from 1, at which it makes the forecast 0."""
    kinds = (State.CLOSED, State.STOPPED, State.REPLACED, State.DISCONTINUED)
    marks = states[:, None] == np.array(kinds)[:, None]
    present = marks.any(axis=2)
    numbers = np.broadcast_to(
        np.arange(1, states.shape[1] + 1, dtype=np.int32), marks[present].shape
    )
    return _maps([kind.name.lower() for kind in kinds], _lists(numbers, marks[present]), present)


def explanation_rows(results: Results) -> Frame:
    task, is_held_out = results.fitted.task, results.is_held_out
    names = [
        *results.fitted.component_names,
        UNEXPLAINED,
        *([RECONCILIATION] if task.aggregates else []),
    ]
    schema = pa.schema(
        {"key": pa.string(), "time": pa.int64(), "component": pa.string(), "value": pa.float64()}
    )

    def shape(outcome: Outcome) -> Iterator[pa.Table]:
        assert task.calendar
        outcome = outcome.take(outcome.scorable if is_held_out else outcome.is_forecast)
        for part in chunks(np.full(len(outcome), len(names) * task.horizon), 500_000):
            rows = outcome.take(part)
            moved = rows.forecasts - rows.components.sum(axis=1)
            values = np.concatenate([rows.components, moved[:, None]], axis=1)[:, : len(names)]
            columns = [
                repeated_keys(rows.key, values[0].size),
                task.calendar.stamps(rows.forecast.ends[:, None] + np.arange(task.horizon)).repeat(
                    len(names)
                ),
                pa.array(names).take(np.tile(np.arange(len(names)), len(rows) * task.horizon)),
                values.transpose(0, 2, 1).ravel() + 0.0,
            ]
            yield pa.table(columns, schema=schema)

    return results.map(shape, schema, "status", "length", "actual", "forecast", "components")


def anomaly_columns(options: InputOptions) -> dict[str, str]:
    """Return the names in the table. One that the user has for an id gets a prefix."""
    taken = {name.lower() for name in (*options.id_col, options.time_name)}
    names = ("actual", "expected", "kind", "score")
    return {name: f"anomaly_{name}" if name in taken else name for name in names}


def anomaly_rows(results: Results) -> Frame:
    calendar, names = results.fitted.task.calendar, anomaly_columns(results.options)

    def shape(rows: Outcome) -> pa.Table:
        assert calendar
        listed = np.frombuffer(b"".join(rows.anomalies[:, 0]), ANOMALY)
        counts = np.array([len(data) // ANOMALY.itemsize for data in rows.anomalies[:, 0]], int)
        times = calendar.stamps(listed["period"]) if len(listed) else listed["period"].copy()
        columns = {"key": repeated_keys(rows.key, counts), "time": times}
        columns |= {stored: listed[name].copy() for name, stored in names.items()}
        return pa.table(columns | {names["kind"]: pa.array(KINDS).take(listed["kind"].copy())})

    return results.map(shape, shape(results.blank).schema, "anomalies")
