"""What a planner asks for beside the forecasts: levels that add up, and sums over a lead time."""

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
"""Applies a function of results, and of whether they have actual values, to all of a job's."""


def planning_tables(job: Job, shaped: Shaped) -> dict[str, Frame]:
    tables = {}
    if nodes := job.input.node_columns:
        tables["aggregate_forecasts"] = nodes.restore(
            shaped(lambda one, actual: forecasts_table(one.nodes, actual))
        )
    if job.settings.lead_time:
        sums = shaped(lambda one, actual: lead_time_table(one.series, actual))
        tables["lead_time_forecasts"] = job.input.key_columns.restore(sums)
    if job.settings.sum_by:
        tables["summed_forecasts"] = job.input.key_columns.restore(shaped(summed_table))
    if job.settings.sum_by and nodes:
        tables["aggregate_summed_forecasts"] = nodes.restore(
            shaped(partial(summed_table, of_nodes=True))
        )
    if job.settings.explain:
        parts = shaped(lambda one, actual: explanations_table(one.series, actual))
        tables["explanations"] = job.input.key_columns.restore(parts)
    return tables


def level_details(job: Job, results: Results, method: str | None) -> dict[str, Any]:
    """Each level's number of nodes, and its largest node with what a chart needs."""
    if not method:
        return {}
    horizon, names = job.settings.horizon, job.settings.aggregate
    read = results.nodes.frame.select(
        "level", "key", "mean_size", "history", "forecasts", "bounds", "actual", "times"
    )
    counts = read.aggregate(["level"], nodes=("count", "key")).collect().to_pylist()

    def largest(rows: pa.Table) -> pa.Table:
        rows = rows.sort_by([("mean_size", "descending"), ("key", "ascending")])
        return rows.take(np.unique(rows["level"].to_numpy(), return_index=True)[1])

    sizes, levels = {row["level"]: row["nodes"] for row in counts}, []
    shown = largest(read.map(largest, read.schema).collect())
    for at, row in enumerate(shown.to_pylist()):
        paths = {
            name: plain_lists(flat(shown[name][at : at + 1]))
            for name in ("history", "forecasts", "actual")
        }
        bands = flat(shown["bounds"][at : at + 1]).reshape(-1, horizon)[
            : 2 * len(job.settings.level)
        ]
        example = paths | {"key": row["key"], "time": row["times"][0], "bounds": plain_lists(bands)}
        levels.append(
            {"name": names[row["level"] - 1], "nodes": sizes[row["level"]], "largest": example}
        )
    launched = results.fitted.launches.rate * horizon
    return {"reconciled": method, "levels": levels, "launched_share": launched}
