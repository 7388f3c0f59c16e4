"""Rows of the `metrics` table, and their averages."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from flockcast.core.arrays import Array
from flockcast.core.batch_table import nullable
from flockcast.core.frame import Frame, Measure
from flockcast.core.metrics import (
    POINT_METRICS,
    bounded_scale,
    interval_errors,
    point_errors,
    ratio,
)
from flockcast.ensemble.forecast import level_name
from flockcast.ensemble.outcome import Outcome
from flockcast.stages.results import Results

ALPHA = 0.05

_SQUARED = ("squared_error", "naive_squared_error")


def metric_names(levels: tuple[float, ...]) -> list[str]:
    return [
        *POINT_METRICS,
        *(
            f"{kind}_{level_name(level)}"
            for level in levels
            for kind in ("coverage", "interval_score")
        ),
    ]


def error_schema(labels: pa.Schema, levels: tuple[float, ...]) -> pa.Schema:
    return pa.schema(
        [*labels, ("steps", pa.int32()), *((name, pa.float64()) for name in metric_names(levels))]
    )


def error_columns(
    forecasts: Array,
    bounds: Array | None,
    actual: Array,
    scale: Array,
    size: Array,
    levels: tuple[float, ...],
) -> list[pa.Array]:
    """Score [n, horizon] forecasts and [n, levels, 2, horizon] bounds, on MASE's `scale` and the mean `size`."""
    columns = [*point_errors(forecasts, actual, scale, size).values()]
    for at, level in enumerate(levels):
        low, high = (np.nan * actual,) * 2 if bounds is None else bounds[:, at].swapaxes(0, 1)
        columns += interval_errors(low, high, actual, level, scale)
    return [pa.array(np.isfinite(actual).sum(axis=1), pa.int32()), *map(nullable, columns)]


def member_errors(results: Results) -> Frame:
    """Return a row per scorable series and member, the ensemble and seasonal naive among them."""
    members, levels = results.members, results.outputs.levels
    labels = {"key": pa.string(), "hash": pa.int64(), "member": pa.string()}
    schema = error_schema(pa.schema(labels | dict.fromkeys(_SQUARED, pa.float64())), levels)

    def score(outcome: Outcome) -> Iterator[pa.Table]:
        rows = outcome.take(outcome.scorable)
        paths = dict(zip(members, np.moveaxis(rows.members, 1, 0), strict=True))
        for name, path in (
            paths | {"ensemble": rows.forecasts, "seasonal_naive": rows.naive}
        ).items():
            bounds = rows.forecast.bounds if name == "ensemble" else None
            errors = error_columns(
                path, bounds, rows.actual, rows.naive_error, rows.mean_size, levels
            )
            squared = [_squared_errors(rows, forecasts) for forecasts in (path, rows.naive)]
            columns = [rows.key, rows.hash, pa.repeat(name, len(rows)), *squared, *errors]
            yield pa.table(columns, schema=schema).filter(np.isfinite(path[:, 0]))

    read = ("hash", "length", "actual", "naive_error", "mean_size", "forecast", "members", "naive")
    return results.map(score, schema, *read)


def _squared_errors(rows: Outcome, forecasts: Array) -> Array:
    """Return [n] sums over the steps, in units of each series' size and noise."""
    sizes = np.hypot(rows.mean_size, np.nan_to_num(rows.naive_error))
    scale = bounded_scale(sizes, rows.naive - rows.actual)
    return np.nansum(ratio(forecasts - rows.actual, scale[:, None]) ** 2, axis=1)


def by_squared_error(board: list[dict[str, Any]], errors: Frame) -> list[dict[str, Any]]:
    """Rank the members by their squared error, over seasonal naive's for the same series."""
    sums = errors.aggregate(["member"], **{name: ("sum", name) for name in _SQUARED}).collect()
    relative = {
        name: own / naive if naive else None
        for name, own, naive in zip(*sums.to_pydict().values(), strict=True)
    }
    board = [entry | {"relative_squared_error": relative[entry["name"]]} for entry in board]
    return sorted(board, key=lambda entry: entry["relative_squared_error"] or 0)


def leaderboard(errors: Frame, by: str, levels: tuple[float, ...]) -> list[dict[str, Any]]:
    """Return each metric's mean, median and undefined count, best mean sMAPE first."""
    names = metric_names(levels)
    measures: dict[str, Measure] = {}
    for name in names:
        measures |= {
            f"mean_{name}": ("mean", name),
            f"median_{name}": ("median", name),
            f"undefined_{name}": ("nulls", name),
        }
    series = errors.aggregate([by], series=("distinct", "key")).collect().to_pylist()
    counts = {row[by]: row["series"] for row in series}
    board = [
        {"name": row[by], "series": counts[row[by]]}
        | {
            name: {kind: row[f"{kind}_{name}"] for kind in ("mean", "median", "undefined")}
            for name in names
        }
        for row in errors.aggregate([by], **measures).collect().to_pylist()
    ]
    return sorted(board, key=lambda row: (row["smape"]["mean"] or 0, row["name"]))


def pooled_scores(
    rows: Frame, labels: Callable[[pa.Table], Iterable[pa.Array]], names: list[str]
) -> list[dict[str, Any]]:
    """Score rows of forecasts by each of their `labels`, with every row counted by its size, times any `unit_value`.

    For each column of `names`, give the percentage of actual values up to it, and of those below it.
    """
    counts = [f"{kind}_{name}" for name in names for kind in ("upto", "below")]
    schema = pa.schema(
        {"name": pa.string()}
        | dict.fromkeys(["rows", "size", "miss", "bias", *counts], pa.float64())
    )

    def summed(piece: pa.Table) -> pa.Table:
        piece = piece.filter(piece["actual"].is_valid())
        actual, forecasts = piece["actual"].to_numpy(), piece["forecast"].to_numpy()
        worth = piece["unit_value"].to_numpy()
        misses = worth * (forecasts - actual)
        columns = [np.ones(len(piece)), worth * np.abs(actual), np.abs(misses), misses]
        columns += [
            1.0 * test(actual, piece[name].to_numpy())
            for name in names
            for test in (np.less_equal, np.less)
        ]
        table = pa.concat_tables(pa.table([one, *columns], schema=schema) for one in labels(piece))
        found = table.group_by("name").aggregate([(name, "sum") for name in schema.names[1:]])
        return pa.table(
            [found["name"], *(found[f"{name}_sum"] for name in schema.names[1:])], schema=schema
        )

    totals = rows.map(summed, schema).collect().to_pandas().groupby("name").sum()
    return [
        {"name": name, **{one: 100 * row[one] / row["rows"] for one in counts}}
        | {
            key: 100 * row[one] / row["size"] if row["size"] else None
            for key, one in (("wape", "miss"), ("bias", "bias"))
        }
        for name, row in totals.iterrows()
    ]
