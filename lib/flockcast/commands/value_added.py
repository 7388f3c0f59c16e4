"""What the model added to seasonal naive, what overrides added to the model, and how much forecasts moved."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.commands.changes import matching_rows, replayed
from flockcast.commands.stored_paths import StoredPaths
from flockcast.core.arrays import Array
from flockcast.core.batch_table import matrix
from flockcast.core.frame import Frame
from flockcast.runs.record import Record
from flockcast.storage.store import Store

_SUMS = ("cells", "actual", "naive", "before", "after")
_ERRORS = pa.schema({"run": pa.string(), "change": pa.int64()} | dict.fromkeys(_SUMS, pa.float64()))
_WHOLE_RUN = -1


def value_added(store: Store, paths: Frame, records: list[Record]) -> dict[str, Any]:
    """`paths` are those of `scored_paths`. Errors are sums of absolute ones, each times its unit's value."""
    plain = [one.run_id for one in records if one.command != "override"]
    parts = [paths.map(partial(_of_models, plain), _ERRORS)]
    overridden = {one.run_id: StoredPaths(one) for one in records if one.command == "override"}
    for name, run in overridden.items():
        own = paths.map(partial(_of_runs, [name]), paths.schema).select(
            "key", "actual", "naive", "unit_value"
        )
        parts.append(
            own.rename("key", "actual", "naive", "worth")
            .join(run.read(store), ["key"])
            .map(partial(_of_changes, run), _ERRORS)
        )
    sums = (
        parts[0]
        .union(*parts[1:])
        .aggregate(["run", "change"], **{one: ("sum", one) for one in _SUMS})
    )
    order = [one.run_id for one in records]
    rows = sorted(
        sums.collect().to_pylist(), key=lambda row: (order.index(row["run"]), row["change"])
    )
    for row in rows:
        row["overridden"] = row["run"] in overridden
        if row["change"] != _WHOLE_RUN:
            change = overridden[row["run"]].changes[row["change"]]
            row |= {"place": change.place, "reason": change.reason}
    return {
        "value_added": [row for row in rows if row["cells"]],
        "movement": _movement(paths, plain),
    }


def _of_runs(names: list[str], rows: pa.Table) -> pa.Table:
    return rows.filter(pc.is_in(rows["scored_run"], pa.array(names, pa.string())))


def _sums(actual: Array, worth: Array, *forecasts: Array) -> list[float]:
    amounts = (actual, *(one - actual for one in forecasts))
    return [
        float(np.isfinite(actual).sum()),
        *(np.nansum(np.abs(one) * worth[:, None]) for one in amounts),
    ]


def _table(rows: list[list[Any]]) -> pa.Table:
    return pa.Table.from_pylist(
        [dict(zip(_ERRORS.names, row, strict=True)) for row in rows], _ERRORS
    )


def _of_models(names: list[str], rows: pa.Table) -> Iterator[pa.Table]:
    for name in set(names) & set(rows["scored_run"].unique().to_pylist()):
        own = _of_runs([name], rows)
        actual, naive, forecasts = (matrix(own[one]) for one in ("actual", "naive", "forecasts"))
        yield _table(
            [
                [
                    name,
                    _WHOLE_RUN,
                    *_sums(actual, own["unit_value"].to_numpy(), naive, forecasts, forecasts),
                ]
            ]
        )


def _of_changes(run: StoredPaths, rows: pa.Table) -> pa.Table:
    """The changes are applied again, so that each is judged by what it alone did."""
    name, changes, cells = run.record.run_id, run.changes, run.cells(rows, of_model=True)
    model, worth, found = cells.values.copy(), rows["worth"].to_numpy(), []
    actual, naive = (matrix(rows[one])[:, : model.shape[1]] for one in ("actual", "naive"))
    for at, (own, before, after) in enumerate(
        replayed(cells, changes, matching_rows(changes, run.labels(rows)))
    ):
        covered = np.where(before.covered(changes[at]), actual[own], np.nan)
        found.append([name, at, *_sums(covered, worth[own], naive[own], before.values, after)])
    return _table([[name, _WHOLE_RUN, *_sums(actual, worth, naive, model, cells.values)], *found])


def _movement(paths: Frame, names: list[str]) -> dict[str, float]:
    """Return by run how far its forecasts lie from the run before's, as a share of those."""
    if len(names) < 2:
        return {}
    later, schema = (
        dict(pairwise(names)),
        pa.schema({"run": pa.string(), "moved": pa.float64(), "size": pa.float64()}),
    )
    rows = paths.select("scored_run", "key", "origin", "forecasts", "unit_value")

    def relabelled(piece: pa.Table) -> pa.Table:
        runs = pa.array(map(later.get, piece["scored_run"].to_pylist()), pa.string())
        return piece.set_column(0, "scored_run", runs).filter(runs.is_valid())

    def compared(piece: pa.Table) -> pa.Table:
        now, then = matrix(piece["forecasts"]), matrix(piece["then"])
        steps = (piece["origin"].to_numpy() - piece["then_origin"].to_numpy())[:, None] + np.arange(
            now.shape[1]
        )
        is_shared = (steps >= 0) & (steps < now.shape[1]) & np.isfinite(now)
        then = np.where(
            is_shared, np.take_along_axis(then, steps.clip(0, now.shape[1] - 1), 1), np.nan
        )
        worth = piece["unit_value"].to_numpy()
        sums = (np.nansum(np.abs(one), axis=1) * worth for one in (now - then, then))
        return pa.table([piece["scored_run"], *sums], schema=schema)

    before = (
        rows.map(relabelled, rows.schema)
        .select(*rows.schema.names[:4])
        .rename("scored_run", "key", "then_origin", "then")
    )
    sums = rows.join(before, ["scored_run", "key"]).map(compared, schema)
    found = (
        sums.aggregate(["run"], moved=("sum", "moved"), size=("sum", "size")).collect().to_pylist()
    )
    return {row["run"]: row["moved"] / row["size"] for row in found if row["size"]}
