"""Snob, as used by Bandara et al. 2017: a Gaussian mixture chosen by minimum message length.

Attributes are independent within a class. Each size of mixture is fitted by EM, and the message
length is that of Oliver, Baxter and Wallace (1996).
"""

import warnings
from math import lgamma
from typing import Any

import numpy as np
from pydantic import Field

from flockcast.clustering.kmeans import FeatureGrouping
from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters

# Snob's accuracy of measurement, as a share of each feature's variance. Without one, a feature
# that takes few values would make any class of equal values infinitely likely.
_ACCURACY = 0.01
_LATTICE_CONSTANT = 1 / 12


class Snob(FeatureGrouping):
    most: int = Field(7, ge=2, le=100)

    def cluster(self, points: Array, most: int, seed: int) -> dict[str, Parameters]:
        from sklearn.mixture import GaussianMixture

        varying = np.flatnonzero(points.std(axis=0) > 1e-12)
        spread = points[:, varying].std(axis=0)
        standard = points[:, varying] / spread
        options = {
            "covariance_type": "diag",
            "reg_covar": _ACCURACY,
            "n_init": 3,
            "random_state": seed,
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A mixture that has not converged is only longer.
            sizes = range(1, min(most, self.most) + 1)
            mixtures = [GaussianMixture(size, **options).fit(standard) for size in sizes]
        best = min(mixtures, key=lambda mixture: _message_length(mixture, standard))
        partition = {
            "count": np.array(best.n_components),
            "varying": varying,
            "shares": best.weights_,
            "means": best.means_ * spread,
            "variances": best.covariances_ * spread**2,
        }
        return {"snob": partition} if best.n_components > 1 else {}

    def label(self, partition: Parameters, points: Array) -> Array:
        variances = partition["variances"]
        squares = (points[:, None, partition["varying"]] - partition["means"]) ** 2 / variances
        return (2 * np.log(partition["shares"]) - (squares + np.log(variances)).sum(axis=2)).argmax(
            1
        )

    @property
    def most_clusters(self) -> int:
        return self.most


def _message_length(mixture: Any, points: Array) -> float:
    """In nats, for points whose columns have variance 1."""
    (count, dimensions), classes = points.shape, mixture.n_components
    parameters = classes * (2 * dimensions + 1) - 1
    prior = classes * dimensions * np.log(2) - lgamma(classes) - lgamma(classes + 1)
    sizes = np.maximum(count * mixture.weights_, 1)
    fisher = np.log(np.sqrt(2) * sizes[:, None] / mixture.covariances_).sum()
    fisher += ((classes - 1) * np.log(count) - np.log(mixture.weights_).sum()) / 2
    rounding = parameters / 2 * (1 + np.log(_LATTICE_CONSTANT))
    return float(prior + fisher + rounding - count * mixture.score(points))
