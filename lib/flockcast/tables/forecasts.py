"""Shape the results into the users' tables. Their first column is still the key."""

import json
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array, chunks, offsets_of
from flockcast.core.batch_table import flat, lists, matrix, nullable
from flockcast.core.frame import Frame
from flockcast.features.extraction import FEATURES
from flockcast.history.anomalies import KINDS
from flockcast.history.effects.terms import RECONCILIATION, UNEXPLAINED
from flockcast.history.explanation import ANOMALY_FIELDS
from flockcast.input.key_columns import KeyColumns
from flockcast.input.options import InputOptions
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


_READ = ("key", "status", "scorable", "end", "actual", "sums", "unit_value")


def summed_table(
    results: Results, with_actual: bool, of_nodes: bool = False, with_worth: bool = False
) -> Frame:
    outputs, calendar_sums = results.outputs, results.outputs.calendar_sums
    assert calendar_sums
    names = ["forecast", *outputs.names]
    schema = pa.schema(
        {
            "key": pa.string(),
            "sum_by": pa.string(),
            "time": pa.int64(),
            "to_date": pa.float64(),
            "complete": pa.bool_(),
        }
        | dict.fromkeys(
            [*["actual"] * with_actual, *names, *["unit_value"] * with_worth], pa.float64()
        )
    )
    firsts = len(outputs.lead_times) + np.cumsum([0, *calendar_sums.counts])

    def of_one_end(rows: pa.Table, end: int) -> Iterator[pa.Table]:
        sums = flat(rows["sums"]).reshape(len(rows), len(names), -1)
        had = flat(rows["to_date"]).reshape(len(rows), -1, 2)
        for at, buckets in enumerate(calendar_sums.buckets(end)):
            used = np.flatnonzero(buckets.ahead.any(axis=1))
            sold, estimated = (np.outer(one, used == 0) for one in had[:, at].T)
            columns = [
                rows["key"].take(np.arange(len(rows)).repeat(len(used))),
                pa.repeat(calendar_sums.frequencies[at], sold.size),
                np.tile(buckets.stamps[used], len(rows)),
                sold.ravel(),
                np.tile(buckets.complete[used], len(rows)),
            ]
            if with_actual:
                actual, windows = matrix(rows["actual"]), buckets.ahead[used].T
                is_unknown = (np.isnan(actual) @ windows > 0) | (estimated != 0)
                columns.append(
                    nullable(
                        np.where(is_unknown, np.nan, sold + np.nan_to_num(actual) @ windows).ravel()
                    )
                )
            values = sums[:, :, firsts[at] + used] + (sold + estimated)[:, None]
            columns += [one.ravel() for one in values.swapaxes(0, 1)]
            columns += [rows["unit_value"].to_numpy().repeat(len(used))] * with_worth
            yield pa.table(columns, schema=schema)

    def shape(rows: pa.Table) -> Iterator[pa.Table]:
        rows = rows.filter(
            rows["scorable"] if with_actual else pc.not_equal(rows["status"], "skipped")
        )
        for end in np.unique(rows["end"].to_numpy()):
            yield from of_one_end(rows.filter(pc.equal(rows["end"], end)), int(end))

    rows = _nodes_to_date(results) if of_nodes else results.series.frame.select(*_READ, "to_date")
    return rows.map(shape, schema)


def _nodes_to_date(results: Results) -> Frame:
    """A node's history is like for like, so what it has really had is summed from its series."""
    assert results.outputs.calendar_sums
    names = [f"had_{at}" for at in range(2 * len(results.outputs.calendar_sums.frequencies))]
    parts = pa.schema({"node": pa.int64()} | dict.fromkeys(names, pa.float64()))

    def by_node(rows: pa.Table) -> pa.Table:
        nodes = matrix(rows["nodes"])
        return pa.table(
            [nodes.ravel(), *(one.repeat(nodes.shape[1]) for one in matrix(rows["to_date"]).T)],
            schema=parts,
        )

    own = results.nodes.frame.select(*_READ, "level", "nodes")
    numbered, joined = (
        own.schema.append(parts.field("node")),
        own.schema.append(pa.field("to_date", pa.list_(pa.float64()))),
    )

    def with_id(rows: pa.Table) -> pa.Table:
        ids = matrix(rows["nodes"])[np.arange(len(rows)), rows["level"].to_numpy() - 1]
        return rows.append_column("node", pa.array(ids))

    def with_sums(rows: pa.Table) -> pa.Table:
        had = np.column_stack([rows[name].to_numpy() for name in names])
        return rows.select(joined.names[:-1]).append_column("to_date", lists(had))

    sums = results.series.frame.select("nodes", "to_date").map(by_node, parts)
    sums = sums.aggregate(["node"], **{name: ("sum", name) for name in names})
    return own.map(with_id, numbered).join(sums, ["node"]).map(with_sums, joined)


_ROWS = 500_000


def explanations_table(results: Results, scorable: bool = False) -> Frame:
    task, own = results.fitted.task, [*results.fitted.component_names, UNEXPLAINED]
    names = pa.array([*own, *[RECONCILIATION] * bool(task.aggregates)])
    schema = pa.schema(
        {"key": pa.string(), "time": pa.int64(), "component": pa.string(), "value": pa.float64()}
    )

    def shape(piece: pa.Table) -> Iterator[pa.Table]:
        piece = piece.filter(
            piece["scorable"] if scorable else pc.not_equal(piece["status"], "skipped")
        )
        for part in chunks(np.full(len(piece), len(names) * task.horizon), _ROWS):
            rows = piece[part]
            values = flat(rows["components"]).reshape(len(rows), len(own), task.horizon)
            if task.aggregates:
                moved = matrix(rows["forecasts"]) - values.sum(axis=1)
                values = np.concatenate([values, moved[:, None]], axis=1)
            columns = [
                rows["key"].take(np.repeat(np.arange(len(rows)), values[0].size)),
                np.repeat(flat(rows["times"]), len(names)),
                names.take(np.tile(np.arange(len(names)), len(rows) * task.horizon)),
                values.transpose(0, 2, 1).ravel() + 0.0,
            ]
            yield pa.table(columns, schema=schema)

    return results.frame.select(
        "key", "status", "scorable", "times", "forecasts", "components"
    ).map(shape, schema)


def anomaly_columns(ids: Sequence[str], time: str) -> dict[str, str]:
    """Return the names in the table. One that the user has for an id gets a prefix."""
    taken = {name.lower() for name in (*ids, time)}
    return {name: f"anomaly_{name}" if name in taken else name for name in ANOMALY_FIELDS[1:]}


def anomalies_table(results: Results, key_columns: KeyColumns) -> Frame:
    calendar, number = results.fitted.task.calendar, pa.float64()
    schema = pa.schema(
        {
            "key": pa.string(),
            "time": pa.int64(),
            "actual": number,
            "expected": number,
            "kind": pa.string(),
            "score": number,
        }
    )

    def shape(rows: pa.Table) -> pa.Table:
        assert calendar
        periods, actual, expected, kinds, scores = (
            flat(rows["anomalies"]).reshape(-1, len(ANOMALY_FIELDS)).T.copy()
        )
        counts = pc.list_value_length(rows["anomalies"]).to_numpy() // len(ANOMALY_FIELDS)
        if not len(periods):
            return schema.empty_table()
        keys, times = (
            rows["key"].take(np.repeat(np.arange(len(rows)), counts)),
            calendar.stamps(periods.astype(np.int64)),
        )
        return pa.table(
            [keys, times, actual, expected, pa.array(KINDS).take(kinds.astype(int)), scores],
            schema=schema,
        )

    names = anomaly_columns(key_columns.ids.names, key_columns.time.name).values()
    return key_columns.restore(
        results.frame.select("key", "anomalies").map(shape, schema).rename("key", "time", *names)
    )
