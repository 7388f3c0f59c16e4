"""Puts features on comparable scales before they are clustered."""

from typing import Literal

import numpy as np

from flockcast.kernels.arrays import Array, Parameters
from flockcast.kernels.features.table import FEATURES

Scaling = Literal["rank", "standard", "none"]
_RANKS = np.linspace(0, 1, 101)


def fit_space(features: Array, scaling: Scaling, names: tuple[str, ...]) -> Parameters:
    columns = np.array([FEATURES.index(name) for name in names])
    chosen = np.clip(features[:, columns], -1e100, 1e100)
    if scaling == "rank":
        return {"columns": columns, "quantiles": np.quantile(chosen, _RANKS, axis=0)}
    spread = chosen.std(axis=0) if scaling == "standard" else np.ones(len(columns))
    return {"columns": columns, "centre": chosen.mean(0), "spread": np.where(spread > 0, spread, 1)}


def project(space: Parameters, features: Array) -> Array:
    """Return [n, chosen features]. Ranks keep a few extreme series from taking whole clusters."""
    chosen = np.clip(features[:, space["columns"]], -1e100, 1e100)
    if "quantiles" not in space:
        return (chosen - space["centre"]) / space["spread"]
    ranks = [
        np.searchsorted(edges, column, "left") + np.searchsorted(edges, column, "right")
        for edges, column in zip(space["quantiles"].T, chosen.T, strict=True)
    ]
    return np.column_stack(ranks) / (2 * len(_RANKS))


def nearest(points: Array, centres: Array) -> Array:
    return np.column_stack([((points - centre) ** 2).sum(axis=1) for centre in centres]).argmin(1)
