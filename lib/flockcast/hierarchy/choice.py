"""Choose between summing the series and least squares, on the held-out forecasts."""

import numpy as np
import pandas as pd

from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.hierarchy.totals import sum_by

# Least squares blends both kinds of forecast, so summing is chosen only if its squared error is
# below this share of that of the nodes' own forecasts.
_CLEAR_LEAD = 0.5


def sums_are_better(held_out: Parameters, hashes: Array, levels: Array, ids: Array) -> bool:
    """Return whether the summed forecasts of the series clearly beat the nodes' own in validation.

    `hashes`, `levels` and [n, levels] `ids` describe a sample of the rows. If a node's series are
    only partly in it, their relative error stands for the node's. That errs towards least squares.
    """
    places = pd.Index(hashes).get_indexer(held_out["hashes"])
    known = (places >= 0) & np.isfinite(held_out["actual"]).all(axis=1)
    actual, forecasts, origins = (
        held_out[name][known] for name in ("actual", "forecasts", "origins")
    )
    levels, ids = levels[places[known]], ids[places[known]]
    misses, sizes, ratios = forecasts - actual, np.abs(actual).mean(axis=1), []
    for level in range(1, ids.shape[1] + 1):
        labels = pd.MultiIndex.from_arrays([ids[:, level - 1], origins])
        nodes = np.flatnonzero(levels == level)
        owners = labels[nodes].drop_duplicates().get_indexer(labels)
        series = np.flatnonzero((levels == 0) & (owners >= 0))
        if len(series) and labels[nodes].is_unique:
            sums = sum_by(owners[series], np.column_stack([sizes, misses])[series])
            ratios.append(_error_ratio(sums[:, 0], sums[:, 1:], sizes[nodes], misses[nodes]))
    return bool(ratios and np.mean(np.log(ratios)) < np.log(_CLEAR_LEAD))


def _error_ratio(
    summed_sizes: Array, summed_misses: Array, node_sizes: Array, node_misses: Array
) -> float:
    """Return the squared error of the summed series over that of the nodes' own forecasts.

    Sizes are [nodes] and misses [nodes, horizon]. The sums may lack the last nodes.
    """
    seen = np.flatnonzero(summed_sizes > 0)
    scaled = summed_misses[seen] * np.maximum(node_sizes[seen] / summed_sizes[seen], 1)[:, None]
    return float(((scaled**2).sum() + 1e-300) / ((node_misses[seen] ** 2).sum() + 1e-300))
