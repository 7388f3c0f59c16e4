"""Stacking (Godahewa et al. 2023, section 3.2.2): regress held-out values on the forecasts."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from math import ceil
from typing import Literal

import numpy as np

from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters, merge_parameters, split_parameters
from flockcast.ensemble.combiners.base import Combiner, MemberForecasts
from flockcast.features.fforma import fforma_features
from flockcast.models.backends.trees import fit_trees, gains, predict_trees
from flockcast.models.local.baselines import repeat_season
from flockcast.task import Task

_FOLDS = 10  # For choosing the lasso's penalty.
# Series above this quantile of size are scaled down, so no few of them decide.
_LARGE_QUANTILE = 0.9


class Stacking(Combiner):
    """With too few rows to learn from, and where a logarithm is undefined, it takes the mean."""

    learner: Literal["lasso", "linear", "trees"] = "lasso"
    per_step: bool = False
    log: bool = True
    features: bool = False
    naive_if_short: bool = False
    """Where most series have two seasons, the stack learns from those alone, and a series of one to two seasons
    repeats its last, whose length is rounded up. The authors' script does that for M4's short series."""

    def features_of(self, batch: Batch, task: Task) -> Array:
        """With `naive_if_short`, the last columns are a short series' repeated season, or NaN."""
        found = fforma_features(batch, task) if self.features else super().features_of(batch, task)
        if not self.naive_if_short:
            return found
        season = min(task.seasons, default=1)
        naive = repeat_season(batch, ceil(season), task.horizon)
        naive[(batch.lengths < season) | (batch.lengths >= 2 * season)] = np.nan
        return np.hstack([found, naive])

    def fit(self, members: MemberForecasts, task: Task) -> Parameters:
        long = members.lengths >= 2 * min(task.seasons, default=np.inf)
        if self.naive_if_short and 2 * long.sum() > len(long):
            return self._fit_all(members.take(long), task) | {"repeats": np.array(True)}
        return self._fit_all(members, task)

    def combine(self, parameters: Parameters, members: MemberForecasts) -> Array:
        stacked = self._combine_all(parameters, members)
        if "repeats" not in parameters:
            return stacked
        naive = members.features[:, -stacked.shape[1] :]
        return np.where(np.isnan(naive), stacked, naive)

    def _fit_all(self, members: MemberForecasts, task: Task) -> Parameters:
        if task.aim == "mean":  # A regression on logarithms would underestimate the mean.
            large = np.quantile(members.size, _LARGE_QUANTILE) if len(members) else np.array(1.0)
            return self._without_log._fit(_scaled(members, large)[0], task) | {
                "large": np.array(large)
            }
        return self._fit(members, task)

    def _combine_all(self, parameters: Parameters, members: MemberForecasts) -> Array:
        if "large" in parameters:
            scaled, scale = _scaled(members, parameters["large"])
            return self._without_log._combine(parameters, scaled) * scale
        return self._combine(parameters, members)

    @property
    def _without_log(self) -> "Stacking":
        return self.model_copy(update={"log": False})

    def _fit(self, members: MemberForecasts, task: Task) -> Parameters:
        shifted = np.array((members.actual <= 0).any() or (members.forecasts <= 0).any())
        inputs, targets = self._inputs(members, shifted), self._transformed(members.actual, shifted)
        learners = []
        for steps in self._steps(task.horizon):
            known = np.isfinite(targets[:, steps])
            if known.sum() < (2 * _FOLDS):
                break
            regress = partial(self._regress, intercept=task.aim == "median")
            learner: Callable[..., Parameters] = _fit_trees if self.learner == "trees" else regress
            learners.append(
                learner(inputs[:, steps][known], targets[:, steps][known], task.seed % 2**31)
            )
        return merge_parameters(learners) | {"shifted": shifted}

    def _combine(self, parameters: Parameters, members: MemberForecasts) -> Array:
        inputs = self._inputs(members, parameters["shifted"])
        stacked = np.full(members.actual.shape, np.nan)
        for steps, learner in zip(
            self._steps(members.actual.shape[1]), split_parameters(parameters), strict=False
        ):
            rows = inputs[:, steps].reshape(-1, inputs.shape[2])
            predicted = (
                predict_trees(learner["trees"], rows)
                if "trees" in learner
                else rows @ learner["weights"] + learner["intercept"]
            )
            stacked[:, steps] = np.where(np.isfinite(rows).all(axis=1), predicted, np.nan).reshape(
                len(members), -1
            )
        stacked = self._back_transformed(stacked, parameters["shifted"])
        return np.where(np.isfinite(stacked), stacked, mean_of_finite(members.forecasts, axis=1))

    def weights(self, parameters: Parameters, members: MemberForecasts) -> Array:
        """The regression's coefficients, or each member's share of the trees' gain."""
        learners, count = split_parameters(parameters), members.forecasts.shape[1]
        if not learners:
            return super().weights(parameters, members)
        return np.tile(
            np.mean([learner["weights"][:count] for learner in learners], axis=0), (len(members), 1)
        )

    def _steps(self, horizon: int) -> list[slice]:
        return (
            [slice(step, step + 1) for step in range(horizon)] if self.per_step else [slice(None)]
        )

    def _transformed(self, values: Array, shifted: Array) -> Array:
        """Take logarithms, if asked to. The `shifted` kind is defined for zero and negative values too."""
        if not self.log:
            return values
        return (
            np.sign(values) * np.log1p(np.abs(values))
            if shifted
            else np.log(np.where(values > 0, values, np.nan))
        )

    def _back_transformed(self, values: Array, shifted: Array) -> Array:
        if not self.log:
            return values
        values = np.clip(values, -700, 700)
        return np.sign(values) * np.expm1(np.abs(values)) if shifted else np.exp(values)

    def _inputs(self, members: MemberForecasts, shifted: Array) -> Array:
        """Return [n, horizon, members + features]."""
        forecasts = np.moveaxis(self._transformed(members.completed(), shifted), 1, 2)
        horizon = forecasts.shape[1]
        features = members.features[:, None, : -horizon if self.naive_if_short else None]
        features = np.repeat(features, horizon, axis=1)
        return np.concatenate([forecasts, features], axis=2)

    def _regress(self, inputs: Array, targets: Array, seed: int, intercept: bool) -> Parameters:
        from sklearn.linear_model import LassoCV, LinearRegression
        from sklearn.model_selection import KFold

        spread = np.where(inputs.std(axis=0) > 1e-12, inputs.std(axis=0), np.inf)
        size = targets.std() or 1.0
        model = LinearRegression(fit_intercept=intercept)
        if self.learner == "lasso":
            # On logarithms the penalties are the authors'. Weaker ones let collinear members cancel.
            grid = {"alphas": np.logspace(-3, 5, 100) / size} if self.log else {"eps": 1e-4}
            model = LassoCV(
                **grid,
                cv=KFold(_FOLDS, shuffle=True, random_state=seed),
                max_iter=5000,
                fit_intercept=intercept,
                # Negative weights would fit a shock that all series shared in one window.
                positive=not self.features,
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Members are nearly collinear, so the descent is slow.
            model.fit(inputs / spread, targets / size)
        return {
            "weights": size * model.coef_ / spread,
            "intercept": np.array(size * model.intercept_),
        }


def _scaled(members: MemberForecasts, large: Array) -> tuple[MemberForecasts, Array]:
    """Scale series above the size `large` down to it. Return them, and [n, 1] the divisors."""
    scale = np.maximum(members.size / large, 1)[:, None]
    return replace(
        members, forecasts=members.forecasts / scale[:, None], actual=members.actual / scale
    ), scale


def _fit_trees(inputs: Array, targets: Array, seed: int) -> Parameters:
    """Choose the learning rate and the depth on a fifth of the rows."""
    checked = np.random.default_rng(seed).permutation(len(targets)) % 5 == 0
    parts = [{"data": inputs[rows], "label": targets[rows]} for rows in (~checked, checked)]
    fixed = {"objective": "l2", "min_data_in_leaf": 5, "early_stopping_round": 10}
    grid = [
        {"learning_rate": rate, "max_depth": depth} for rate, depth in product((0.05, 0.2), (3, 6))
    ]
    models = [fit_trees(fixed | options, 300, *parts) for options in grid]
    best = min(
        models,
        key=lambda model: np.mean((predict_trees(model, inputs[checked]) - targets[checked]) ** 2),
    )
    return {"trees": best, "weights": gains(best)}
