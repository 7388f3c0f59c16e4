"""What a planner asks for beside the forecasts: totals, sums over time, and explanations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from flockcast.core.arrays import plain_lists
from flockcast.core.batch_table import flat
from flockcast.core.frame import Frame
from flockcast.job.lifecycle import Job
from flockcast.stages.calendar_sums import summed_table
from flockcast.stages.reasons import explanations_table
from flockcast.stages.results import Results
from flockcast.stages.tables import forecasts_table, lead_time_table

Shaped = Callable[[Callable[[Results, bool], Frame]], Frame]
"""Makes one table from all of a job's results: a forecast has one set, and a backtest one per window.

Its argument makes the table of one set, given the results and whether they have actual values.
"""


def planning_tables(job: Job, shaped: Shaped) -> dict[str, Frame]:
    """Return by name the optional tables that the settings ask for."""
    tables = {}
    if nodes := job.input.node_columns:
        tables["aggregate_forecasts"] = nodes.restore(
            shaped(lambda results, has_actual: forecasts_table(results.nodes, has_actual))
        )
    if job.settings.lead_time:
        sums = shaped(lambda results, has_actual: lead_time_table(results.series, has_actual))
        tables["lead_time_forecasts"] = job.input.key_columns.restore(sums)
    if job.settings.sum_by:
        tables["summed_forecasts"] = job.input.key_columns.restore(shaped(summed_table))
    if job.settings.sum_by and nodes:
        tables["aggregate_summed_forecasts"] = nodes.restore(
            shaped(partial(summed_table, of_nodes=True))
        )
    if job.settings.explain:
        parts = shaped(lambda results, has_actual: explanations_table(results.series, has_actual))
        tables["explanations"] = job.input.key_columns.restore(parts)
    return tables


def level_details(job: Job, results: Results, method: str | None) -> dict[str, Any]:
    """Return for the run's record each level's number of nodes, and a chart of its largest node."""
    if not method:
        return {}
    horizon, names = job.settings.horizon, job.settings.aggregate
    nodes = results.nodes.frame.select(
        "level", "key", "mean_size", "history", "forecasts", "bounds", "actual", "times"
    )
    counts = nodes.aggregate(["level"], nodes=("count", "key")).collect().to_pylist()
    node_counts = {row["level"]: row["nodes"] for row in counts}
    largest = _largest_per_level(nodes.map(_largest_per_level, nodes.schema).collect())
    levels = [
        {
            "name": names[level - 1],
            "nodes": node_counts[level],
            "largest": _chart_data(largest[row : row + 1], horizon, len(job.settings.level)),
        }
        for row, level in enumerate(largest["level"].to_pylist())
    ]
    launched = results.fitted.launches.rate * horizon
    return {"reconciled": method, "levels": levels, "launched_share": launched}


def _largest_per_level(nodes: pa.Table) -> pa.Table:
    nodes = nodes.sort_by([("mean_size", "descending"), ("key", "ascending")])
    return nodes.take(np.unique(nodes["level"].to_numpy(), return_index=True)[1])


def _chart_data(node: pa.Table, horizon: int, bands: int) -> dict[str, Any]:
    """Return a table's only node as plain lists. Its `bounds` are [2 * bands, horizon], without quantiles."""
    (row,) = node.to_pylist()
    paths = {name: plain_lists(flat(node[name])) for name in ("history", "forecasts", "actual")}
    bounds = flat(node["bounds"]).reshape(-1, horizon)[: 2 * bands]
    return paths | {"key": row["key"], "time": row["times"][0], "bounds": plain_lists(bounds)}
