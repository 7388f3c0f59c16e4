"""Train and validate."""

from collections.abc import Callable

from flockcast.core.panel import Panel
from flockcast.ensemble import serialisation
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.validation import HeldOutWindows, Past
from flockcast.job.lifecycle import Job
from flockcast.stages.panel import StoredPanel
from flockcast.task import Task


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
