"""Rows of the `metrics` table, and their averages."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from flockcast.core.arrays import Array
from flockcast.core.batch_table import matrix, nullable
from flockcast.core.frame import Frame, Measure
from flockcast.core.metrics import (
    POINT_METRICS,
    bounded_scale,
    interval_errors,
    point_errors,
    ratio,
)
from flockcast.ensemble.forecast import level_name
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
    rows: pa.Table, forecasts: Array, bounds: Array | None, levels: tuple[float, ...]
) -> list[pa.Array]:
    """Score `forecasts` against the `actual` of `rows`, on their `naive_error` and `mean_size`."""
    actual, scale = matrix(rows["actual"]), rows["naive_error"].to_numpy()
    columns = [*point_errors(forecasts, actual, scale, rows["mean_size"].to_numpy()).values()]
    shape = (len(rows), len(levels), 2, actual.shape[1])
    limits = (
        np.full(shape, np.nan) if bounds is None else bounds[:, : np.prod(shape[1:])].reshape(shape)
    )
    for at, level in enumerate(levels):
        columns += interval_errors(limits[:, at, 0], limits[:, at, 1], actual, level, scale)
    return [pa.array(np.isfinite(actual).sum(axis=1), pa.int32()), *map(nullable, columns)]


def member_errors(results: Results) -> Frame:
    """Return a row per scorable series and member, the ensemble and seasonal naive among them."""
    members, levels = results.members, results.outputs.levels
    labels = {"key": pa.string(), "hash": pa.int64(), "member": pa.string()}
    schema = error_schema(pa.schema(labels | dict.fromkeys(_SQUARED, pa.float64())), levels)

    def score(rows: pa.Table) -> Iterator[pa.Table]:
        rows = rows.filter(rows["scorable"])
        if not len(rows):
            return
        own = np.moveaxis(matrix(rows["members"]).reshape(len(rows), len(members), -1), 1, 0)
        paths = dict(zip(members, own, strict=True))
        paths |= {"ensemble": matrix(rows["forecasts"]), "seasonal_naive": matrix(rows["naive"])}
        for name, path in paths.items():
            errors = error_columns(
                rows, path, matrix(rows["bounds"]) if name == "ensemble" else None, levels
            )
            squared = [_squared_errors(rows, one) for one in (path, paths["seasonal_naive"])]
            columns = [rows["key"], rows["hash"], pa.repeat(name, len(rows)), *squared, *errors]
            yield pa.table(columns, schema=schema).filter(np.isfinite(path[:, 0]))

    read = ("key", "hash", "scorable", "actual", "naive_error", "mean_size")
    return results.frame.select(*read, "forecasts", "bounds", "members", "naive").map(score, schema)


def _squared_errors(rows: pa.Table, forecasts: Array) -> Array:
    """Return [n] sums over the steps, in units of each series' size and noise."""
    actual = matrix(rows["actual"])
    sizes = np.hypot(rows["mean_size"].to_numpy(), np.nan_to_num(rows["naive_error"].to_numpy()))
    scale = bounded_scale(sizes, matrix(rows["naive"]) - actual)
    return np.nansum(ratio(forecasts - actual, scale[:, None]) ** 2, axis=1)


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
    rows: Frame, labels: Callable[[pa.Table], list[pa.Array]], names: list[str]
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
        worth = piece["unit_value"].to_numpy() if "unit_value" in piece.column_names else 1.0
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
