"""What a planner asks for beside the forecasts: levels that add up, and sums over a lead time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from flockcast.core.arrays import plain_lists
from flockcast.core.batch_table import flat
from flockcast.core.frame import Frame
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.hierarchy.levels import Hierarchy
from flockcast.job.failures import about
from flockcast.job.lifecycle import Job
from flockcast.models.global_.window_model import WindowModel
from flockcast.preparation.demand import stock_counts
from flockcast.preparation.families import Families
from flockcast.preparation.links import Succession
from flockcast.preparation.siblings import Groupings, Signals
from flockcast.stages.aggregation import PanelWithNodes, add_nodes
from flockcast.stages.calendar_sums import summed_table
from flockcast.stages.hidden_totals import without_totals
from flockcast.stages.panel import StoredPanel
from flockcast.stages.reasons import explanations_table
from flockcast.stages.reconciliation import chosen_method, reconciled
from flockcast.stages.results import Results
from flockcast.stages.siblings import add_siblings
from flockcast.stages.successors import find_successions, with_successors
from flockcast.stages.tables import forecasts_table, lead_time_table

_LAUNCH_SERIES, _LAUNCH_VALUES = 10_000, 2_000_000

Shaped = Callable[[Callable[[Results, bool], Frame]], Frame]
"""Applies a function of results, and of whether they have actual values, to all of a job's."""


def prepared_panel(job: Job) -> StoredPanel:
    """Return the input as the ensemble takes it: packed, with siblings, successors and totals."""
    panel = packed_panel(job)
    return with_nodes(job, with_successors(panel, successions_of(job, panel)))


def packed_panel(job: Job, backtested: int = 0) -> StoredPanel:
    panel = job.input.pack(job.workspace)
    if job.settings.aggregate:
        end = job.input.packer.last_period + 1
        panel, remarks = without_totals(panel, job.settings.id_col, end)
        job.input.remarks.extend(remarks)
    if job.settings.in_stock_col:
        counts = np.sum(panel.collect(stock_counts), axis=0).tolist()
        job.facts["stock"] = dict(zip(("empty", "partly", "sold_anyway"), counts, strict=True))
    return _with_siblings(job, panel, backtested)


def successions_of(job: Job, panel: StoredPanel) -> list[Succession]:
    if not job.links.links:
        return []
    with about("--successors"):
        found = find_successions(panel, job.links)
    job.facts["succeeded"] = len(found)
    return found


def _with_siblings(job: Job, panel: StoredPanel, backtested: int) -> StoredPanel:
    """A backtest also needs the signals of the last `backtested` periods, which it holds out."""
    task, packer = job.input.task, job.input.packer
    groupings = Groupings.of(job.settings, task)
    readers = [
        one.model for one in job.settings.members.values() if isinstance(one.model, WindowModel)
    ]
    if not (groupings.columns and (readers or job.settings.adjust.effects)):
        return panel
    first, end = job.input.first_period, packer.last_period + 1
    validated = (3 + (job.settings.validation.windows or 2)) * task.horizon // 2
    families = Families(task, first, end - backtested - validated)
    wanted = max([families.span + validated, *(one.history(task) for one in readers)]) + backtested
    return add_siblings(panel, groupings, Signals(task, end, min(wanted, end - first)), families)


def with_nodes(job: Job, panel: StoredPanel) -> StoredPanel:
    if not job.settings.aggregate:
        return panel
    history = max(member.model.history(job.input.task) for member in job.settings.members.values())
    return add_nodes(panel, Hierarchy.of(job.settings), job.input.task, history)


def forecast_all(
    job: Job, panel: StoredPanel, fitted: FittedEnsemble, end: int
) -> tuple[Results, str | None]:
    """Return the results, and how they were reconciled. The history ends before period `end`."""
    settings = job.settings
    outputs = replace(settings.outputs, calendar_sums=job.input.calendar_sums)
    if isinstance(panel, PanelWithNodes):
        sample = panel.series.sample(panel.series.size.share(_LAUNCH_SERIES, _LAUNCH_VALUES))
        fitted = fitted.with_launches(sample, job.input.first_period, end)
    if panel.has_new:
        fitted = fitted.with_peers(panel, settings.outputs)
    results = Results.of(
        panel, fitted, outputs, Hierarchy.of(settings) if settings.aggregate else None
    )
    if not settings.aggregate:
        return results, None
    method = chosen_method(results, settings.reconcile)
    frame = job.workspace.table(f"{panel.name}reconciled", lambda: reconciled(results, method))
    return replace(results, frame=frame), method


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
