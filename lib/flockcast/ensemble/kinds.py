"""Serve a small kind of series as a run of its own would, unless the panel's models do better on held-out values."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from flockcast.clustering.kinds import kinds_of
from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.panel import MemoryPanel, Panel, PanelSize, in_sample
from flockcast.core.parameters import Parameters
from flockcast.ensemble.calibration import Calibration
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import GlobalModels
from flockcast.ensemble.members import percent_errors
from flockcast.ensemble.training import fit_global_models, training_sample
from flockcast.ensemble.validation import (
    HeldOutWindows,
    calibrated,
    joined_forecasts,
)
from flockcast.task import Task

PARTITION = ("ensemble", "kinds")
"""How the tables name the kinds: as a member and its partition."""
# A kind is fitted in one task. Ten times the series gain a global model 2% at most.
_MOST_SERIES, _MOST_VALUES = 1000, 300_000
_PRIOR_ROWS = (
    20  # A kind's weights and bands count so many of the panel's held-out rows among their own.
)

# A kind's series share the luck of one window, so it takes a clear loss to outweigh how much they differ from the
# panel. Choosing member by member on that window lost a fifth of the accuracy on shops and cash machines.
_CLEARLY_WORSE = 1.1


@dataclass(frozen=True)
class Kinds:
    """The kinds of a panel, and what each has of its own. Label 0 is the panel's body, which has nothing."""

    found: Parameters = field(default_factory=dict)
    """That of `find_kinds`; and for the held-out series their `hashes`, and [series, members + 1, 2] `errors` of
    each member and of the ensemble: with the kind's own models, and with those of all series."""
    models: dict[int, GlobalModels] = field(default_factory=dict)
    calibrations: dict[int, Calibration] = field(default_factory=dict)

    @classmethod
    def of(
        cls, panel: Panel, found: Parameters, ensemble: Ensemble, task: Task, overall: "Overall"
    ) -> "Kinds":
        """Try each kind that was `found` on a bounded sample of its own."""
        length, most = (
            panel.size.values / panel.size.series,
            min(ensemble.training_series, _MOST_SERIES),
        )
        shares = [
            PanelSize(int(count), int(count * length)).share(most, _MOST_VALUES)
            for count in found["series"]
        ]

        def route(batch: Batch) -> dict[int, Batch]:
            batch = batch.take(in_sample(batch.hashes, max(shares[1:])))
            labels = kinds_of(found, batch, task)
            return {
                label: batch.take((labels == label) & in_sample(batch.hashes, shares[label]))
                for label in range(1, len(shares))
            }

        results = panel.gather(
            range(1, len(shares)), route, lambda _, batch: _try(batch, ensemble, task, overall)
        )
        trials = {label: trial for label, trial in sorted(results.items()) if trial}
        if not trials:
            return cls()
        scores = {
            name: np.concatenate([getattr(trial, name) for trial in trials.values()])
            for name in ("hashes", "errors")
        }
        models = {label: trial.models for label, trial in trials.items() if trial.models}
        return cls(found | scores, models, {label: trials[label].calibration for label in models})

    def labels(self, batch: Batch, task: Task) -> Array:
        return kinds_of(self.found, batch, task)


class Overall(NamedTuple):
    """What the whole panel has learned, for a kind to beat."""

    earlier: GlobalModels
    """The models that have not seen the held-out values."""
    calibration: Calibration
    held_out: MemberForecasts
    """A few of the series."""


class _Trial(NamedTuple):
    models: GlobalModels | None
    """None if they do not pay."""
    calibration: Calibration
    hashes: Array
    errors: Array


def _try(batch: Batch, ensemble: Ensemble, task: Task, overall: Overall) -> _Trial | None:
    """Fit a kind's sample alone. Return None if it has nothing to hold out."""
    panel, alone = (
        MemoryPanel(replace(batch, groups=np.full(len(batch), "", object))),
        ensemble.without_groupings(),
    )
    windows = HeldOutWindows(panel, alone, task)
    if not len(own := windows.held_out()):
        return None
    shared = joined_forecasts([windows.latest_by(overall.earlier, ensemble)], ensemble, task)
    calibration, combined = calibrated(
        MemberForecasts.join([own, overall.held_out]), ensemble, task
    )
    rows = np.flatnonzero((own.windows == 0) & np.isin(own.hashes, shared.hashes))
    own, shared = own.take(rows), shared.take(np.isin(shared.hashes, own.hashes[rows]))

    def errors_of(members: MemberForecasts, combined: Array) -> list[Array]:
        paths = members.doubt.resolved(
            np.concatenate([members.forecasts, combined[:, None]], axis=1), task.aim
        )
        return [percent_errors(path, members) for path in np.moveaxis(paths, 1, 0)]

    errors = np.array(
        [
            errors_of(own, combined[rows]),
            errors_of(shared, overall.calibration.combine(ensemble.combiner, shared)),
        ]
    ).T
    own_error, shared_error = mean_of_finite(errors[:, -1], axis=0)
    if not own_error < _CLEARLY_WORSE * shared_error:
        return _Trial(None, calibration, own.hashes, errors)
    models = fit_global_models(
        training_sample(panel, alone, task),
        alone,
        task,
        windows.models() if alone.updates else None,
    )
    return _Trial(models, calibration, own.hashes, errors)


def prior_rows(held_out: MemberForecasts) -> MemberForecasts:
    """Return the panel's rows that draw a kind's weights and bands towards the panel's."""
    return held_out.take(
        np.flatnonzero((held_out.levels == 0) & (held_out.windows == 0))[:_PRIOR_ROWS]
    )
