"""The ensemble of specialists (Godahewa et al. 2021, Algorithm 1)."""

from contextlib import suppress

import numpy as np
from pydantic import Field, PositiveInt

from flockcast.clustering.base import Grouping
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.metrics import selection_error
from flockcast.core.parameters import Parameters, merge_parameters, split_parameters
from flockcast.models.base import GlobalModel, TooShort
from flockcast.task import Task


class Specialists(Grouping):
    """Each series uses the `top` models that forecast its own last horizon best."""

    specialists: int = Field(4, ge=2, le=50)
    top: PositiveInt = 2
    rounds: PositiveInt = 10
    """The most rounds of training, should the validation error never grow."""

    def fit(self, batch: Batch, seed: int) -> dict[str, Parameters]:
        return {}

    def wrap(self, model: GlobalModel) -> GlobalModel:
        return _SpecialistEnsemble(model=model.model, base=model, rules=self)

    @property
    def most_clusters(self) -> int:
        return self.specialists


class _SpecialistEnsemble(GlobalModel):
    base: GlobalModel
    rules: Specialists

    def history(self, task: Task) -> int:
        return self.base.history(task)

    def fit(self, batch: Batch, task: Task, seed: int, start: Parameters | None) -> Parameters:
        past, random = batch.hold_out(task.horizon), np.random.default_rng(seed)
        places = np.argsort(random.random((self.rules.specialists, len(past))), axis=1)
        assigned = places < max(len(past) // 2, 1)
        models: dict[int, Parameters] = {}
        best, least, used, own = [], np.inf, [], {}
        for _ in range(self.rules.rounds):
            for index, rows in enumerate(assigned):
                if rows.any():  # A specialist that no series chose stays as it was.
                    with suppress(TooShort):
                        models[index] = self.base.fit(past.take(rows), task, seed + index, None)
                        own[index] = seed + index, rows.copy()
            if not models:
                raise TooShort
            errors = self._errors(list(models.values()), past, task)
            chosen = self._chosen(errors)
            if errors[chosen].mean() >= least:
                break
            best, least, used = (
                list(models.values()),
                errors[chosen].mean(),
                [own[index] for index in models],
            )
            assigned[:] = False
            assigned[list(models)] = chosen
        # These models have not seen the last horizon, so they go on choosing. Refitted ones forecast.
        final = list(best)
        for index, (own_seed, rows) in enumerate(used):
            with suppress(TooShort):
                final[index] = self.base.fit(batch.take(rows), task, own_seed, None)
        return merge_parameters([*best, *(one | {"refitted": np.array(True)} for one in final)])

    def predict(self, parameters: Parameters, batch: Batch, task: Task) -> Array:
        stored = split_parameters(parameters)
        models, final = (
            [one for one in stored if ("refitted" in one) == kind] for kind in (False, True)
        )
        chosen = self._chosen(self._errors(models, batch.hold_out(task.horizon), task))
        forecasts = np.array([self.base.predict(model, batch, task) for model in final or models])
        return np.mean(forecasts, axis=0, where=chosen[:, :, None])

    def _errors(self, models: list[Parameters], past: Batch, task: Task) -> Array:
        """Return [specialists, n]. An error that is undefined counts as the worst."""
        errors = [
            selection_error(self.base.predict(model, past, task), past, task.loss)
            for model in models
        ]
        return np.nan_to_num(errors, nan=200)

    def _chosen(self, errors: Array) -> Array:
        return errors.argsort(axis=0, kind="stable").argsort(axis=0) < self.rules.top
