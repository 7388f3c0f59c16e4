"""The tables that give reasons: each forecast's components, and the unusual past values."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import chunks
from flockcast.core.batch_table import flat, matrix
from flockcast.core.frame import Frame
from flockcast.effects.findings import ANOMALY_FIELDS
from flockcast.effects.terms import RECONCILIATION, UNEXPLAINED
from flockcast.repairs.anomalies import KINDS
from flockcast.stages.key_columns import KeyColumns
from flockcast.stages.results import Results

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
