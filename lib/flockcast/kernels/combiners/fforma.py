"""FFORMA (Montero-Manso et al. 2020): boosted trees from a series' features to its weights."""

from typing import Any

import numpy as np
from pydantic import PositiveFloat, PositiveInt
from scipy.special import softmax

from flockcast.kernels.arrays import Array, Parameters, mean_of_finite
from flockcast.kernels.batch import Batch
from flockcast.kernels.combiners.base import Pool, WeightedMean
from flockcast.kernels.features.fforma import fforma_features
from flockcast.kernels.metrics import smape
from flockcast.kernels.models.trees import apply_trees, grow
from flockcast.kernels.task import Task

_FEWEST_SERIES = 10


class Fforma(WeightedMean):
    """The defaults are those of the authors' entry to the M4 competition."""

    rounds: PositiveInt = 94
    learning_rate: PositiveFloat = 0.575
    depth: PositiveInt = 14

    def describe(self, batch: Batch, task: Task) -> Array:
        return fforma_features(batch, task)

    def learn(self, pool: Pool, task: Task) -> Parameters:
        if len(pool) < _FEWEST_SERIES or pool.forecasts.shape[1] < 2:
            return {}
        losses = _losses(pool)

        def objective(scores: Array, _: Any) -> tuple[Array, Array]:
            weights = softmax(scores, axis=1)
            gradient = weights * (losses - (weights * losses).sum(axis=1, keepdims=True))
            return gradient, np.maximum(losses * weights * (1 - weights) - gradient * weights, 1e-6)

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
            "trees": grow(
                options, self.rounds, {"data": pool.features, "label": np.zeros(len(pool))}
            )
        }

    def preferences(self, parameters: Parameters, pool: Pool) -> Array:
        if not parameters:
            return np.ones(pool.forecasts.shape[:2])
        return softmax(apply_trees(parameters["trees"], pool.features), axis=1) + 1e-12


def _losses(pool: Pool) -> Array:
    """Return [n, members]: the mean of sMAPE and MASE, each relative to its mean over the pool."""
    members = np.moveaxis(pool.completed(), 1, 0)
    relative = np.column_stack([smape(one, pool.actual) for one in members])
    scaled = (
        mean_of_finite(np.abs(members - pool.actual), axis=2).T
        / (pool.noise + 0.001 * pool.size)[:, None]
    )
    return (relative / (relative.mean() + 1e-12) + scaled / (scaled.mean() + 1e-12)) / 2
