"""The whole pipeline: read, pack, train and validate, forecast, write."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from flockcast.config.settings import Settings
from flockcast.core.arrays import plain_lists
from flockcast.core.panel import Panel
from flockcast.ensemble import serialisation
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.global_models import shown_partition
from flockcast.ensemble.outcome import Outcome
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
from flockcast.stages.reconciliation import reconciled
from flockcast.stages.relations import (
    add_siblings,
    find_successions,
    in_hash_ranges,
    with_successors,
)
from flockcast.stages.results import Results
from flockcast.tables.definitions import tables_of
from flockcast.task import Task


def forecast(request: Request, settings: Settings) -> Job:
    settings = with_stored_tuning(settings, request.output)
    with start_job("forecast", request, settings) as job:
        with job.progress.stage("pack"):
            panel = prepared_panel(job)
        with job.progress.stage("train and validate"):
            fitted = fit(job, panel)
        with job.progress.stage("forecast"):
            results = forecast_all(job, panel, fitted, job.input.end)
        write_forecasts(job, results, {}, links=job.links.links)
    return job


def prepared_panel(job: Job) -> StoredPanel:
    """Return the input as the ensemble takes it: packed, with siblings, successors and totals."""
    panel = packed_panel(job)
    return with_nodes(job, with_successors(panel, successions_of(job, panel)), job.input.end)


def packed_panel(job: Job, backtested: int = 0) -> StoredPanel:
    """Return the packed series with their groups' signals. A backtest holds out `backtested` periods."""
    is_slow = not all(member.suits_threads for member in job.settings.members.values())
    panel = replace(job.input.pack(job.workspace), is_slow=is_slow)
    if job.settings.aggregate:
        panel, remarks = without_totals(panel, job.settings.id_col, job.input.end - backtested)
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
    task = job.input.task
    groupings = Groupings.of(job.settings, task)
    models = [member.model for member in job.settings.members.values()]
    window_models = [model for model in models if isinstance(model, WindowModel)]
    if not (groupings.columns and (window_models or job.settings.adjust.effects)):
        return in_hash_ranges(panel)
    first, end = job.input.first_period, job.input.end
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


def with_nodes(job: Job, panel: StoredPanel, end: int) -> StoredPanel:
    """Add the totals of `--aggregate` to the panel, whose history ends before period `end`."""
    if not job.settings.aggregate:
        return panel
    history = max(member.model.history(job.input.task) for member in job.settings.members.values())
    return add_nodes(panel, Hierarchy.of(job.settings), job.input.task, history, end)


def fit(
    job: Job,
    panel: StoredPanel,
    past_of: Callable[[Panel, Ensemble, Task], Past] = HeldOutWindows,
) -> FittedEnsemble:
    """Fit the ensemble, unless an earlier attempt of this run did."""
    task, fresh = job.input.task, list[FittedEnsemble]()

    def serialised_fit() -> bytes:
        fresh.append(
            FittedEnsemble.on(panel, job.settings.ensemble, task, past_of).with_effects(panel)
        )
        return serialisation.dump(fresh[0])

    stored = job.workspace.blob(f"{panel.name}fitted", serialised_fit)
    if fresh and fresh[0].unstored:
        return fresh[0]
    return serialisation.load(stored, task, job.settings.members).with_unstored(panel)


# The rate of launches is learned from a sample of at most this size, which the driver has to hold.
_LAUNCH_SERIES, _LAUNCH_VALUES = 10_000, 2_000_000


def forecast_all(job: Job, panel: StoredPanel, fitted: FittedEnsemble, end: int) -> Results:
    """Forecast every series and node, and make the levels add up. The history ends before period `end`."""
    settings = job.settings
    if isinstance(panel, PanelWithNodes):
        sample = panel.series.sample(panel.series.size.share(_LAUNCH_SERIES, _LAUNCH_VALUES))
        fitted = fitted.with_launches(sample, job.input.first_period, end)
    if panel.has_new:
        fitted = fitted.with_peers(panel, settings.outputs)
    results = Results.of(
        panel, fitted, job.input.outputs, settings.input_options, job.command == "backtest"
    )
    if settings.aggregate:
        results = reconciled(results, settings.reconcile, panel)
    return results


def write_forecasts(job: Job, results: Results, copied: dict[str, pa.Table], **fields: Any) -> None:
    """Publish the run. If too many series fell back, publish only the reasons, and raise.

    `copied` are tables of another run, and `fields` those of the `Record`.
    """
    counts = results.counts()
    counts.failure_counts.refuse_broken_members()
    tables = {
        table.name: job.input.restore(table.rows(results), table.of_nodes)
        for table in tables_of(job.command, job.settings)
        if table.make or table.spans
    }
    fields |= described(job, results) | {"tuned": tuned_members(job.settings, results.fitted)}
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
    job.publish(copied | tables, counts, **fields)


def described(job: Job, results: Results) -> dict[str, Any]:
    """Return what a record says of the models, and of each level: its size and its largest node."""
    fitted = results.fitted
    fields = {
        "validation": fitted.validation.summary(),
        "partition": shown_partition(fitted.ensemble, fitted.global_models),
    }
    read = ("level", "length", "mean_size", "history", "actual", "forecast")
    levels = results.nodes.summarise(_largest_nodes, *read) if results.reconciled else None
    if not levels:
        return fields
    largest, counts = dict[int, Outcome](), Counter[int]()
    for count, node in sorted(levels, key=lambda pair: (-pair[1].mean_size[0], pair[1].key[0])):
        largest.setdefault(int(node.level[0]), node)
        counts[int(node.level[0])] += count
    return fields | {
        "reconciled": results.reconciled,
        "launched_share": fitted.launches.rate * fitted.task.horizon,
        "levels": [
            {
                "name": job.settings.aggregate[level - 1],
                "nodes": counts[level],
                "largest": _chart_data(job, node),
            }
            for level, node in sorted(largest.items())
        ],
    }


def _largest_nodes(nodes: Outcome) -> list[tuple[int, Outcome]]:
    order = np.lexsort((nodes.key.astype(str), -nodes.mean_size))
    _, firsts, counts = np.unique(nodes.level[order], return_index=True, return_counts=True)
    return [
        (int(count), nodes.take(order[[first]]))
        for first, count in zip(firsts, counts, strict=True)
    ]


def _chart_data(job: Job, node: Outcome) -> dict[str, Any]:
    return {
        "key": node.key[0],
        "time": int(job.input.packer.calendar.stamps(node.forecast.ends)[0]),
        "history": plain_lists(node.history[0, -node.length[0] :]),
        "forecasts": plain_lists(node.forecasts[0]),
        "actual": plain_lists(node.actual[0]),
        "bounds": plain_lists(node.forecast.bounds[0].reshape(-1, node.forecast.horizon)),
    }
