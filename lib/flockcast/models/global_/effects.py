"""The effects model as a member: a regression per series, shrunk towards the panel's or the cluster's."""

from typing import ClassVar

import numpy as np

from flockcast.core.arrays import Array, has_values, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.decomposition import Decomposition, in_parts
from flockcast.effects.prior import learn_effects, learning_sample
from flockcast.models.base import GlobalModel
from flockcast.models.inputs.preprocessing import mean_scale
from flockcast.task import Task


class Effects(GlobalModel):
    takes_cluster_input: ClassVar[bool] = False

    def fit(self, batch: Batch, task: Task, seed: int, start: Parameters | None) -> Parameters:
        """A cluster gets a prior of its own if that forecasts its last horizon better."""
        if start is None:
            return learn_effects(batch, task)
        past = learning_sample(batch).hold_out(task.horizon)
        past = past.take(has_values(past.actual) & (past.reduce(np.add, past.observed) >= 3))
        if not len(past):
            return start
        own = learn_effects(past, task, start=start)
        return own if self._error(own, past, task) < self._error(start, past, task) else start

    def predict(self, parameters: Parameters, batch: Batch, task: Task) -> Array:
        parts = []
        for part in in_parts(batch, task):
            found = Decomposition.of(parameters, part, task)
            closed = found.design.rows.ahead(found.design.closures.causes) >= 0
            parts.append(np.where(closed, 0, found.forecasts(task)))
        return np.concatenate(parts)

    def _error(self, parameters: Parameters, past: Batch, task: Task) -> float:
        misses = np.abs(self.predict(parameters, past, task) - past.actual)
        return float(mean_of_finite(np.minimum(misses / mean_scale(past)[:, None], 5)))
