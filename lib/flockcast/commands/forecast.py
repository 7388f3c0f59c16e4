"""The whole pipeline: read, pack, train and validate, forecast, write."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from flockcast.config.settings import Settings
from flockcast.core.arrays import plain_lists
from flockcast.core.batch_table import flat
from flockcast.core.frame import Frame
from flockcast.core.panel import Panel
from flockcast.ensemble import serialisation
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.global_models import shown_partition
from flockcast.ensemble.totals.nodes import Hierarchy
from flockcast.ensemble.validation import MOST_AUTOMATIC_WINDOWS, HeldOutWindows, Past
from flockcast.history.demand import stock_counts
from flockcast.history.families import Families
from flockcast.input.siblings import Groupings, Signals
from flockcast.input.successors import Succession
from flockcast.models.global_.window_model import WindowModel
from flockcast.runs.job import Job, Request, TooManyFallbacks, start_job
from flockcast.runs.progress import about
from flockcast.runs.stored import tuned_members, with_stored_tuning
from flockcast.stages.aggregation import PanelWithNodes, add_nodes
from flockcast.stages.hidden_totals import without_totals
from flockcast.stages.panel import StoredPanel
from flockcast.stages.reconciliation import chosen_method, reconciled
from flockcast.stages.relations import add_siblings, find_successions, with_successors
from flockcast.stages.results import Results
from flockcast.tables.forecasts import (
    anomalies_table,
    explanations_table,
    forecasts_table,
    lead_time_table,
    member_forecasts_table,
    series_table,
    summed_table,
)
from flockcast.task import Task


def forecast(request: Request, settings: Settings) -> Job:
    settings = with_stored_tuning(settings, request.output)
    with start_job("forecast", request, settings) as job:
        with job.progress.stage("pack"):
            panel = prepared_panel(job)
        with job.progress.stage("train and validate"):
            fitted = fit(job, panel)
        with job.progress.stage("forecast"):
            results, method = forecast_all(job, panel, fitted, job.input.packer.last_period + 1)
        write_forecasts(job, results, method)
    return job


def prepared_panel(job: Job) -> StoredPanel:
    """Return the input as the ensemble takes it: packed, with siblings, successors and totals."""
    panel = packed_panel(job)
    return with_nodes(job, with_successors(panel, successions_of(job, panel)))


def packed_panel(job: Job, backtested: int = 0) -> StoredPanel:
    """Return the packed series with their groups' signals. A backtest holds out `backtested` periods."""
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
        successions = find_successions(panel, job.links)
    job.facts["succeeded"] = len(successions)
    return successions


def _with_siblings(job: Job, panel: StoredPanel, backtested: int) -> StoredPanel:
    """Add the groups' signals, as far back as a model or a young series reads them at any cutoff."""
    task, packer = job.input.task, job.input.packer
    groupings = Groupings.of(job.settings, task)
    models = [member.model for member in job.settings.members.values()]
    window_models = [model for model in models if isinstance(model, WindowModel)]
    if not (groupings.columns and (window_models or job.settings.adjust.effects)):
        return panel
    first, end = job.input.first_period, packer.last_period + 1
    validated = _validated_periods(job)
    families = Families(task, first, earliest_cutoff=end - backtested - validated)
    histories = [families.span + validated, *(model.history(task) for model in window_models)]
    span = min(max(histories) + backtested, end - first)
    return add_siblings(panel, groupings, Signals(task, end, span), families)


def _validated_periods(job: Job) -> int:
    """Return how far before the end validation may cut a series, with a horizon to spare.

    The last window takes one horizon, and each earlier one starts half a horizon sooner.
    """
    windows = job.settings.validation.windows or MOST_AUTOMATIC_WINDOWS
    horizon = job.input.task.horizon
    return 2 * horizon + (windows - 1) * horizon // 2


def with_nodes(job: Job, panel: StoredPanel) -> StoredPanel:
    """Add the totals of `--aggregate` to the panel."""
    if not job.settings.aggregate:
        return panel
    history = max(member.model.history(job.input.task) for member in job.settings.members.values())
    return add_nodes(panel, Hierarchy.of(job.settings), job.input.task, history)


def fit(
    job: Job,
    panel: StoredPanel,
    past_of: Callable[[Panel, Ensemble, Task], Past] = HeldOutWindows,
) -> FittedEnsemble:
    """Fit the ensemble, unless an earlier attempt of this run did."""
    task = job.input.task

    def serialised_fit() -> bytes:
        fitted = FittedEnsemble.on(panel, job.settings.ensemble, task, past_of)
        return serialisation.dump(fitted.with_effects(panel))

    return serialisation.load(job.workspace.blob(f"{panel.name}fitted", serialised_fit), task)


# The rate of launches is learned from a sample of at most this size, which the driver has to hold.
_LAUNCH_SERIES, _LAUNCH_VALUES = 10_000, 2_000_000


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


def write_forecasts(
    job: Job, everything: Results, method: str | None, model_run: str | None = None
) -> None:
    """Publish the run. If too many series fell back, publish only the reasons, and raise.

    `method` is how the levels were reconciled. Without a `model_run`, the models are the run's own.
    """
    counts = everything.series.counts()
    counts.failure_counts.refuse_broken_members()
    tables = _tables(job, everything, with_models=model_run is None)
    fields = _record_fields(job, everything, method, model_run)
    limit, total = job.settings.max_fallback, counts.statuses.total()
    fallen = counts.statuses["fallback"] + counts.statuses["skipped"]
    if limit is not None and 100 * fallen > limit * total:
        reasons = {name: tables[name] for name in ("series", "weights")}
        stored_as = job.publish(reasons, counts, status="failed", **fields)
        raise TooManyFallbacks(
            f"{fallen:,} of {total:,} series fell back or were skipped, above --max-fallback {limit:g}%, so run "
            f"{job.run_id} wrote no forecasts. The reasons are in {job.store.place('series')}, "
            f"under the run id {stored_as}."
        )
    job.publish(tables, counts, **fields)


def _tables(job: Job, everything: Results, with_models: bool) -> dict[str, Frame | pa.Table]:
    results, fitted = everything.series, everything.fitted
    restore = job.input.key_columns.restore
    tables = {
        "forecasts": restore(forecasts_table(results)),
        "series": restore(series_table(results, job.settings)),
        "member_forecasts": restore(member_forecasts_table(results)),
        "anomalies": anomalies_table(results, job.input.key_columns),
        "weights": serialisation.weight_rows(fitted),
        **planning_tables(job, lambda table_of: table_of(everything, False)),
    }
    if with_models:
        tables |= {
            "models": serialisation.model_rows(fitted),
            "artifacts": serialisation.artifact_rows(fitted),
        }
    return tables


def _record_fields(
    job: Job, everything: Results, method: str | None, model_run: str | None
) -> dict[str, Any]:
    fitted = everything.fitted
    return {
        "model_run": model_run,
        "validation": fitted.validation.summary(),
        "partition": shown_partition(fitted.ensemble, fitted.global_models),
        "tuned": tuned_members(job.settings, fitted),
        "links": job.links.links if model_run is None else [],
        **level_details(job, everything, method),
    }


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
