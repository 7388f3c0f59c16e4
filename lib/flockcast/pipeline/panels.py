"""From the input to the panel that the ensemble takes."""

import numpy as np

from flockcast.ensemble.validation import MOST_AUTOMATIC_WINDOWS
from flockcast.hierarchy.levels import Hierarchy
from flockcast.job.failures import about
from flockcast.job.lifecycle import Job
from flockcast.models.global_.window_model import WindowModel
from flockcast.preparation.demand import stock_counts
from flockcast.preparation.families import Families
from flockcast.preparation.links import Succession
from flockcast.preparation.siblings import Groupings, Signals
from flockcast.stages.aggregation import add_nodes
from flockcast.stages.hidden_totals import without_totals
from flockcast.stages.panel import StoredPanel
from flockcast.stages.siblings import add_siblings
from flockcast.stages.successors import find_successions, with_successors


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
