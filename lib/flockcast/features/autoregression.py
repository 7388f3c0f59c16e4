"""Yule-Walker autoregressions, as R's `ar` fits them."""

import numpy as np

from flockcast.core.arrays import Array


def best_autoregression(values: Array) -> Array:
    """Return the weights, lag 1 first, of the order with the lowest AIC."""
    from statsmodels.tsa.stattools import acovf, levinson_durbin

    most = min(len(values) - 1, int(10 * np.log10(len(values))))
    covariances = acovf(values, nlag=most, fft=False)
    if covariances[0] <= 0:
        return np.empty(0)
    *_, variances, weights = levinson_durbin(covariances, most, isacov=True)
    variances[0] = covariances[0]
    order = np.nanargmin(len(values) * np.log(variances) + 2 * np.arange(most + 1))
    return weights[1 : order + 1, order]
