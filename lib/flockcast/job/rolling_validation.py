"""In a backtest, a window's forecasts are the validation of the windows after it."""

from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from flockcast.core.batch import HASH_RANGE, Batch
from flockcast.core.batch_table import flat
from flockcast.core.panel import Panel
from flockcast.core.parameters import (
    dump_parameters,
    load_parameters,
    merge_parameters,
    split_parameters,
)
from flockcast.effects.adjustment import adjusted
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.members import member_forecasts_of
from flockcast.ensemble.validation import HeldOut, held_out_windows, scorable, validation_sample
from flockcast.models.local.baselines import repeat_season
from flockcast.stages.panel import StoredPanel
from flockcast.stages.results import Results
from flockcast.storage.workspace import Workspace
from flockcast.task import Task


class Window(NamedTuple):
    past: StoredPanel
    results: Results
    reconciled_by: str | None


@dataclass
class RollingValidation:
    workspace: Workspace
    windows: dict[int, Future[Window]] = field(default_factory=dict)
    """By cutoff, oldest first. A window trains while it waits for those before it."""

    def before(self, cutoff: int, panel: Panel, ensemble: Ensemble, task: Task) -> HeldOut:
        """Return the latest forecasts whose whole horizon had passed by `cutoff`.

        Until there are enough, those held out before the first cutoff stand in.
        """
        count = validation_sample(panel.size, ensemble, task)[0]
        earlier = [at for at in list(self.windows) if at < cutoff]
        passed = [at for at in reversed(earlier) if at + task.horizon <= cutoff]
        parts = [_held_out(*self.windows[at].result()[:2]) for at in passed[:count]]
        if len(parts) < count:
            first = self.windows[earlier[0]].result().past if earlier else panel
            parts += self._initial(first, ensemble, task)[: count - len(parts)]
        return HeldOut.join(parts, ensemble, task)

    def _initial(self, panel: Panel, ensemble: Ensemble, task: Task) -> list[HeldOut]:
        def make() -> bytes:
            windows = held_out_windows(panel, ensemble, task)
            return dump_parameters(
                merge_parameters(
                    [vars(one.members) | {"naive": one.seasonal_naive} for one in windows]
                )
            )

        stored = split_parameters(load_parameters(self.workspace.blob("held_out", make)))
        return [
            HeldOut(seasonal_naive=one.pop("naive"), members=MemberForecasts(**one))
            for one in stored
        ]


def _held_out(past: StoredPanel, results: Results) -> HeldOut:
    ensemble, task = results.fitted.ensemble, results.fitted.task
    sample = past.sample(validation_sample(past.size, ensemble, task)[1])
    shape, effects = (len(ensemble.members), task.horizon), results.fitted.global_models.effects

    def describe(batch: Batch) -> HeldOut:
        batch = scorable(batch, ensemble, task)
        features, empty = ensemble.combiner.features_of(batch, task), np.zeros((len(batch), *shape))
        adjustment = adjusted(effects, batch, task, ensemble.adjust)
        return HeldOut(
            member_forecasts_of(batch, empty, features, task, adjustment),
            repeat_season(batch, task.season_length, task.horizon),
        )

    members, naive = HeldOut.join(sample.collect(describe), ensemble, task)
    rows = (
        results.frame.select("hash", "members", "spread")
        .between("hash", 0, int(sample.share * HASH_RANGE))
        .collect()
    )
    places = pd.Index(rows["hash"].to_numpy()).get_indexer(members.hashes)
    forecasts = flat(rows["members"]).reshape(-1, *shape)[places]
    for level, calibration in enumerate(results.fitted.validation.calibrations):
        own = members.levels == level  # Corrections are learned anew, from what the members gave.
        forecasts[own] /= calibration.member_factors(members.take(own))
    return HeldOut(
        replace(
            members,
            forecasts=forecasts,
            spread=flat(rows["spread"]).reshape(-1, task.horizon)[places],
        ),
        naive,
    )
