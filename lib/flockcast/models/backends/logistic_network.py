"""One logistic hidden layer, as R's `nnet` fits it."""

import warnings

from scipy.special import expit

from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters


def fit_logistic_network(
    inputs: Array, targets: Array, nodes: int, decay: float, seed: int
) -> Parameters:
    """Minimise the sum of squared errors plus `decay` times that of the weights."""
    from sklearn.neural_network import MLPRegressor

    options = {"activation": "logistic", "solver": "lbfgs", "max_iter": 100, "tol": 1e-7}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # `nnet` also stops at 100 iterations.
        network = MLPRegressor(
            hidden_layer_sizes=[nodes], alpha=decay, random_state=seed, **options
        )
        network.fit(inputs, targets)
    names = ("hidden", "output", "hidden_bias", "output_bias")
    return dict(zip(names, [*network.coefs_, *network.intercepts_], strict=True))


def apply_logistic_network(weights: Parameters, inputs: Array) -> Array:
    hidden = expit(inputs @ weights["hidden"] + weights["hidden_bias"])
    return (hidden @ weights["output"] + weights["output_bias"])[..., 0]
