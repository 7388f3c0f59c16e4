import numpy as np
import pandas as pd

from flockcast.history.effects.decomposition import Decomposition
from flockcast.history.effects.prior import _inverses, learn_effects, prior_of
from samples import noisy_panel, pack


def test_inverses_match_numpy():
    factors = np.random.default_rng(0).normal(size=(3, 9, 9))
    matrices = factors @ factors.transpose(0, 2, 1)
    matrices[2] -= 3 * np.eye(9)  # Not positive definite.
    np.testing.assert_allclose(_inverses(matrices), np.linalg.inv(matrices), atol=1e-8)


def test_the_regression_solves_its_penalised_least_squares():
    time = np.arange(40)
    batch, task = pack(
        noisy_panel(
            pd.date_range("2019-01-01", periods=40, freq="MS"),
            100 + time / 10 + 9 * np.sin(time * 2.4),
            0,
        )
    )
    parameters = learn_effects(batch, task)
    found, prior = (
        Decomposition.of(parameters, batch.take(np.arange(1)), task),
        prior_of(parameters, True),
    )
    design, terms = found.design, len(prior.mean)
    ages = np.maximum(-design.rows.steps, 0) / design.spacings[0]
    inputs = np.hstack(
        [
            design.matrix.toarray(),
            np.maximum(1 - np.abs(ages[:, None] - np.arange(design.knots)), 0),
        ]
    )
    changes = np.diff(np.eye(design.knots), axis=0)
    normal = inputs.T * design.weights @ inputs
    normal[:terms, :terms] += prior.precision
    normal[terms:, terms:] += changes.T @ changes / (prior.level * design.spacings[0])
    right = inputs.T * design.weights @ design.targets + np.pad(
        prior.precision @ prior.mean, (0, design.knots)
    )
    np.testing.assert_allclose(
        found.solution.fitted, inputs @ np.linalg.solve(normal, right), atol=1e-6
    )
