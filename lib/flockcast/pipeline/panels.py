"""From the input to the panel that the ensemble takes."""

import numpy as np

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
