"""Forecast every series and node, and make the levels add up."""

from dataclasses import replace

from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.hierarchy.levels import Hierarchy
from flockcast.job.lifecycle import Job
from flockcast.stages.aggregation import PanelWithNodes
from flockcast.stages.panel import StoredPanel
from flockcast.stages.reconciliation import chosen_method, reconciled
from flockcast.stages.results import Results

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
