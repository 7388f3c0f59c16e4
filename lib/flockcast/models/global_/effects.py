"""The effects model as a member: a regression per series, shrunk towards the panel's or the cluster's."""

from typing import ClassVar

import numpy as np

from flockcast.core.arrays import Array, has_values
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.history.effects.decomposition import forecast_effects
from flockcast.history.effects.prior import learn_effects, learning_sample
from flockcast.history.learning import held_out_error
from flockcast.models.base import GlobalModel
from flockcast.task import Task

_CLUSTER_SERIES, _CLUSTER_VALUES = 250, 40_000


class Effects(GlobalModel):
    takes_cluster_input: ClassVar[bool] = False
    refines_quickly: ClassVar[bool] = True

    @property
    def reads_events(self) -> bool:
        return True

    def fit(self, batch: Batch, task: Task, seed: int, start: Parameters | None) -> Parameters:
        """A cluster gets a prior of its own if that forecasts its last horizon better."""
        if start is None:
            return learn_effects(batch, task)
        past = learning_sample(batch, _CLUSTER_SERIES, _CLUSTER_VALUES).hold_out(task.horizon)
        past = past.take(has_values(past.actual) & (past.reduce(np.add, past.observed) >= 3))
        if not len(past):
            return start
        own = learn_effects(past, task, start=start)
        return (
            own
            if held_out_error(own, past, task) < 0.99 * held_out_error(start, past, task)
            else start
        )

    def predict(self, parameters: Parameters, batch: Batch, task: Task) -> Array:
        return forecast_effects(parameters, batch, task)
