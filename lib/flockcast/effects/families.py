"""How a family's events differ from the panel's. A young series starts from its family's effects."""

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.design import Design, longer_history
from flockcast.task import Task

_PRIOR_SERIES = 2.0  # Shrinks a category's mean, as if so many more series had the panel's effects.
_YOUNG = 0.5  # A series is young if it is shorter than this share of the panel's longer histories.


def learn_families(design: Design, deviations: Array, task: Task) -> Parameters:
    """Return `family_effects` [categories + 1, columns]: how a category's older series differ in their events.

    `deviations` [n, columns] are the series' coefficients less the panel's. The static columns are taken in
    turn, and each explains what those before it have left.
    """
    young_length = _YOUNG * longer_history(design.batch)
    old = design.scale.logged & (design.batch.lengths >= young_length)
    unexplained = deviations[old] * design.by_column([terms.event for terms in design.terms])
    offsets = np.zeros((sum(task.static_levels) + 1, deviations.shape[1]))
    for categories in _categories(design.batch, task)[old].T:
        sums = np.zeros(offsets.shape)
        np.add.at(sums, categories, unexplained)
        counts = np.bincount(categories, minlength=len(sums))
        means = sums / (counts[:, None] + _PRIOR_SERIES)
        means[-1] = 0  # Series without a category are no family.
        offsets, unexplained = offsets + means, unexplained - means[categories]
    return {"family_effects": offsets.astype(np.float32), "young_length": np.array(young_length)}


def family_offsets(parameters: Parameters, design: Design, task: Task) -> Array | None:
    """Return [n, columns] what to add to the prior's mean, or None if that is 0 for every series."""
    if "family_effects" not in parameters:
        return None
    batch = design.batch
    young = batch.lengths < parameters["young_length"]
    if (
        batch.families.size
    ):  # A history that is borrowed from a family may be long, and still young.
        young |= batch.families[:, 0].astype(bool)
    young &= design.scale.logged
    offsets = np.zeros((len(young), design.matrix.shape[1]))
    categories = _categories(batch, task)[young]
    offsets[young] = parameters["family_effects"][categories].sum(axis=1)
    return offsets if offsets.any() else None


def _categories(batch: Batch, task: Task) -> Array:
    """Return [n, categorical columns] each series' rows of `family_effects`. The last row means no category."""
    levels = np.array(task.static_levels, int)
    codes = (batch.static[:, : len(levels)] + levels.cumsum() - levels)[:, levels > 0]
    return np.nan_to_num(codes, nan=levels.sum()).astype(int)
