"""How a family's events differ from the panel's. A young series starts from its family's effects."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.design import Design
from flockcast.task import Task

_PRIOR_SERIES = 2.0  # A category has the panel's effects, as if so many series had shown that.
_YOUNG = 0.5  # As a share of the panel's longer histories.


def learn_families(design: Design, deviations: Array, task: Task) -> Parameters:
    """`deviations` [n, columns] are the series' coefficients less the panel's.

    Return by static category what its older series add to the events. Each column explains what those before leave.
    """
    young = _YOUNG * np.quantile(design.batch.lengths, 0.9)
    old = design.scale.logged & (design.batch.lengths >= young)
    left = deviations[old] * design.by_column([one.event for one in design.terms])
    offsets = np.zeros((sum(task.static_levels) + 1, deviations.shape[1]))
    for categories in _categories(design.batch, task)[old].T:
        sums = np.zeros(offsets.shape)
        np.add.at(sums, categories, left)
        counts = np.bincount(categories, minlength=len(sums))
        means = sums / (counts[:, None] + _PRIOR_SERIES)
        means[-1] = 0
        offsets, left = offsets + means, left - means[categories]
    return {"family_effects": offsets.astype(np.float32), "young_length": np.array(young)}


def family_offsets(parameters: Parameters, design: Design, task: Task) -> Array | None:
    """Return [n, columns] what to add to the prior's mean, unless that is nothing."""
    if "family_effects" not in parameters:
        return None
    batch = design.batch
    young = batch.lengths < parameters["young_length"]
    if batch.families.size:  # Such a history may be mostly borrowed.
        young |= batch.families[:, 0].astype(bool)
    young &= design.scale.logged
    offsets = np.zeros((len(young), design.matrix.shape[1]))
    offsets[young] = parameters["family_effects"][_categories(design.batch, task)[young]].sum(
        axis=1
    )
    return offsets if offsets.any() else None


def _categories(batch: Batch, task: Task) -> Array:
    """Return [n, static categories] numbers that run on through all columns. The last is that of no category."""
    levels = np.array(task.static_levels, int)
    codes = (batch.static[:, : len(levels)] + levels.cumsum() - levels)[:, levels > 0]
    return np.nan_to_num(codes, nan=levels.sum()).astype(int)
