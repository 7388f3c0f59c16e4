"""Shape the results into the users' tables. Their first column is still the key."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array, offsets_of
from flockcast.core.batch_table import flat, lists, matrix, nullable
from flockcast.core.frame import Frame
from flockcast.features.extraction import FEATURES
from flockcast.files.options import InputOptions
from flockcast.stages.results import PER_SERIES, Results, partition_names

_NUMBERS = pa.list_(pa.float64())


def forecasts_table(
    results: Results, with_actual: bool = False, with_situation: bool = False
) -> Frame:
    """A `situation` is 0 for an ordinary period, 1 for an event and 2 for a closure."""
    horizon, bounds = results.fitted.task.horizon, results.outputs.names
    numbers = [*["actual"] * with_actual, "forecast", *bounds]
    schema = pa.schema(
        {"key": pa.string(), "time": pa.int64(), "step": pa.int32()}
        | dict.fromkeys(numbers, pa.float64())
        | dict.fromkeys(["situation"] * with_situation, pa.int8())
        | dict.fromkeys(["unit_value", "mean_size"] * with_situation, pa.float64())
    )

    def shape(rows: pa.Table) -> pa.Table:
        rows = rows.filter(
            rows["scorable"] if with_actual else pc.not_equal(rows["status"], "skipped")
        )
        limits = flat(rows["bounds"]).reshape(len(rows), len(bounds), horizon)
        columns = [
            rows["key"].take(np.repeat(np.arange(len(rows)), horizon)),
            flat(rows["times"]),
            np.tile(np.arange(1, horizon + 1, dtype=np.int32), len(rows)),
            *[nullable(flat(rows["actual"]))] * with_actual,
            flat(rows["forecasts"]),
            *(limits[:, at].ravel() for at in range(len(bounds))),
        ]
        if with_situation:
            columns.append(
                np.where(flat(rows["closed"]), 2, flat(rows["has_event"])).astype(np.int8)
            )
            columns += [
                rows[name].to_numpy().repeat(horizon) for name in ("unit_value", "mean_size")
            ]
        return pa.table(columns, schema=schema)

    read = ["key", "status", "scorable", "times", "actual", "forecasts", "bounds"]
    read += ["closed", "has_event", "unit_value", "mean_size"] * with_situation
    return results.frame.select(*read).map(shape, schema)


def lead_time_table(results: Results, with_actual: bool = False, with_worth: bool = False) -> Frame:
    leads, names = (
        np.array(results.outputs.lead_times, np.int32),
        ["forecast", *results.outputs.names],
    )
    numbers = [*["actual"] * with_actual, *names, *["unit_value"] * with_worth]
    schema = pa.schema(
        {"key": pa.string(), "lead_time": pa.int32()} | dict.fromkeys(numbers, pa.float64())
    )
    horizon, sum_count = results.fitted.task.horizon, results.outputs.sum_count

    def shape(rows: pa.Table) -> pa.Table:
        rows = rows.filter(
            rows["scorable"] if with_actual else pc.not_equal(rows["status"], "skipped")
        )
        sums = flat(rows["sums"]).reshape(len(rows), len(names), sum_count)[:, :, : len(leads)]
        columns = [
            rows["key"].take(np.repeat(np.arange(len(rows)), len(leads))),
            np.tile(leads, len(rows)),
        ]
        if with_actual:
            columns.append(
                nullable(
                    flat(rows["actual"]).reshape(-1, horizon).cumsum(axis=1)[:, leads - 1].ravel()
                )
            )
        columns += [sums[:, at].ravel() for at in range(len(names))]
        columns += [rows["unit_value"].to_numpy().repeat(len(leads))] * with_worth
        return pa.table(columns, schema=schema)

    return results.frame.select("key", "status", "scorable", "actual", "sums", "unit_value").map(
        shape, schema
    )


def series_table(results: Results, options: InputOptions) -> Frame:
    partitions = pa.array(partition_names(results.fitted), pa.string())
    components = pa.array(results.fitted.component_names, pa.string())
    schema = pa.schema(
        {
            **dict.fromkeys(("key", "status", "notes"), pa.string()),
            "length": pa.int64(),
            "intermittent": pa.bool_(),
            "features": pa.struct(dict.fromkeys(FEATURES, pa.float64())),
            "clusters": pa.map_(pa.string(), pa.int32()),
            **dict.fromkeys(PER_SERIES, pa.float64()),
            "history": _NUMBERS,
            "last_year": _NUMBERS,
            "changes": pa.map_(pa.string(), pa.float64()),
        }
        | ({"aggregate_values": pa.map_(pa.string(), pa.string())} if options.aggregate else {})
        | ({"unit_value": pa.float64()} if options.value_col else {})
    )

    def shape(rows: pa.Table) -> pa.Table:
        labels, empty = matrix(rows["clusters"]), pa.array(rows["length"].to_numpy() == 0)
        features = [nullable(np.ascontiguousarray(one)) for one in matrix(rows["features"]).T]
        changes = matrix(rows["changes"])
        shaped = {
            "notes": pc.replace_substring(rows["notes"], "\n", "; "),
            "features": pa.StructArray.from_arrays(features, list(FEATURES), mask=empty),
            "clusters": _maps(partitions, labels.astype(np.int32), labels >= 0),
            "changes": _maps(components, changes, np.isfinite(changes)),
            **{name: nullable(rows[name].to_numpy()) for name in PER_SERIES},
            **{name: _with_nulls(rows[name]) for name in ("history", "last_year")},
        }
        if options.aggregate:
            values = (json.loads(one)[1:] for one in rows["attributes"].to_pylist())
            pairs = [list(zip(options.level_columns, one, strict=True)) for one in values]
            shaped["aggregate_values"] = pa.array(pairs, schema.field("aggregate_values").type)
        return pa.table(
            [shaped[name] if name in shaped else rows[name] for name in schema.names], schema=schema
        )

    read = ["attributes" if name == "aggregate_values" else name for name in schema.names]
    return results.frame.select(*read).map(shape, schema)


def _maps(names: pa.Array, values: Array, present: Array) -> pa.MapArray:
    offsets = pa.array(offsets_of(present.sum(axis=1)), pa.int32())
    return pa.MapArray.from_arrays(
        offsets, names.take(np.nonzero(present)[1]), pa.array(values[present])
    )


def _with_nulls(column: pa.ChunkedArray) -> pa.ListArray:
    offsets = pa.array(offsets_of(pc.list_value_length(column).to_numpy()), pa.int32())
    return pa.ListArray.from_arrays(offsets, nullable(flat(column)))


def member_forecasts_table(results: Results) -> Frame:
    names, horizon = pa.array(results.members), results.fitted.task.horizon
    schema = pa.schema({"key": pa.string(), "member": pa.string(), "forecast": _NUMBERS})

    def shape(rows: pa.Table) -> pa.Table:
        paths = flat(rows["members"]).reshape(len(rows), len(names), horizon)
        series, members = np.nonzero(np.isfinite(paths[:, :, 0]))
        columns = [rows["key"].take(series), names.take(members), lists(paths[series, members])]
        return pa.table(columns, schema=schema)

    return results.frame.select("key", "members").map(shape, schema)


def with_constants(frame: Frame, at: int | None = None, **values: pa.Scalar) -> Frame:
    """Add columns of one value each, before the column `at` or at the end."""
    fields, at = list(frame.schema), len(frame.schema) if at is None else at
    schema = pa.schema(
        [*fields[:at], *((name, one.type) for name, one in values.items()), *fields[at:]]
    )

    def add(rows: pa.Table) -> pa.Table:
        added = [pa.repeat(one, len(rows)) for one in values.values()]
        return pa.table([*rows.columns[:at], *added, *rows.columns[at:]], schema=schema)

    return frame.map(add, schema)
