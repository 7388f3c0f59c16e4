"""FFORMA (Montero-Manso et al. 2020): boosted trees from a series' features to its weights."""

from typing import Any

import numpy as np
from pydantic import PositiveFloat, PositiveInt
from scipy.special import softmax

from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.metrics import smape
from flockcast.core.parameters import Parameters
from flockcast.ensemble.combiners.base import MemberForecasts, WeightedMean
from flockcast.features.fforma import fforma_features
from flockcast.models.backends.trees import fit_trees, predict_trees
from flockcast.task import Task

_FEWEST_SERIES = 10  # Trees learn nothing from fewer, so the members get equal weights.


class Fforma(WeightedMean):
    """The defaults are those of the authors' entry to the M4 competition."""

    rounds: PositiveInt = 94
    learning_rate: PositiveFloat = 0.575
    depth: PositiveInt = 14

    def features_of(self, batch: Batch, task: Task) -> Array:
        return fforma_features(batch, task)

    def fit(self, members: MemberForecasts, task: Task) -> Parameters:
        if len(members) < _FEWEST_SERIES or members.forecasts.shape[1] < 2:
            return {}
        losses = _losses(members) if task.aim == "median" else _squared_losses(members)

        def objective(scores: Array, _: Any) -> tuple[Array, Array]:
            weights = softmax(scores, axis=1)
            gradient = weights * (losses - (weights * losses).sum(axis=1, keepdims=True))
            hessian = losses * weights * (1 - weights) - gradient * weights
            return gradient, np.maximum(hessian, 1e-6)

        options = {
            "objective": objective,
            "num_class": losses.shape[1],
            "learning_rate": self.learning_rate,
            "max_depth": self.depth,
            "num_leaves": 255,
            "min_data_in_leaf": 1,
            "min_sum_hessian_in_leaf": 1,
            "lambda_l2": 1,
            "bagging_fraction": 0.92,
            "bagging_freq": 1,
            "feature_fraction": 0.77,
            "seed": task.seed % 2**31,
        }
        return {
            "trees": fit_trees(
                options, self.rounds, {"data": members.features, "label": np.zeros(len(members))}
            )
        }

    def preferences(self, parameters: Parameters, members: MemberForecasts) -> Array:
        if not parameters:
            return np.ones(members.forecasts.shape[:2])
        return softmax(predict_trees(parameters["trees"], members.features), axis=1) + 1e-12


def _losses(members: MemberForecasts) -> Array:
    """Return [n, members]: the mean of sMAPE and MASE, each relative to its mean over all series."""
    paths = np.moveaxis(members.completed(), 1, 0)
    smapes = np.column_stack([smape(path, members.actual) for path in paths])
    mases = (
        mean_of_finite(np.abs(paths - members.actual), axis=2).T
        / (members.noise + 0.001 * members.size)[:, None]
    )
    return (smapes / (smapes.mean() + 1e-12) + mases / (mases.mean() + 1e-12)) / 2


def _squared_losses(members: MemberForecasts) -> Array:
    """Return [n, members] squared errors, relative to each series' size and to their mean."""
    errors = mean_of_finite((members.completed() - members.actual[:, None]) ** 2, axis=2)
    errors /= (members.size**2 + members.deviation**2)[:, None]
    return errors / (errors.mean() + 1e-12)
