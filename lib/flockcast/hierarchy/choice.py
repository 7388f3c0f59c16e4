"""Choose between summing the series and least squares, on the held-out forecasts."""

import numpy as np
import pandas as pd

from flockcast.core.arrays import Array
from flockcast.core.parameters import Parameters
from flockcast.hierarchy.totals import sum_by

# Least squares lies between the two kinds of forecast, so it loses only if one is far better.
_CLEAR_LEAD = 0.5


def sums_are_better(held_out: Parameters, hashes: Array, levels: Array, ids: Array) -> bool:
    """Compare each held-out node's own forecast with that of its series.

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
            seen = np.flatnonzero(sums[:, 0] > 0)
            summed = sums[seen, 1:] * np.maximum(sizes[nodes[seen]] / sums[seen, 0], 1)[:, None]
            ratios.append(
                ((summed**2).sum() + 1e-300) / ((misses[nodes[seen]] ** 2).sum() + 1e-300)
            )
    return bool(ratios and np.mean(np.log(ratios)) < np.log(_CLEAR_LEAD))
