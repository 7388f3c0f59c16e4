"""Learn from a sample what adjusting a series needs: the effects, and how long changes tend to last."""

from dataclasses import replace

import numpy as np

from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.effects.decomposition import Decomposition, in_parts
from flockcast.effects.design import has_same_terms, plan_design
from flockcast.effects.families import learn_families
from flockcast.effects.prior import learn_effects, learning_sample, prior_of, updated_effects
from flockcast.effects.selection import choices_of, harmful_terms
from flockcast.ensemble.judging import judge
from flockcast.repairs.known_range import learn_ranges
from flockcast.repairs.options import Adjust
from flockcast.repairs.survival import Episodes, learn_survival, no_survival
from flockcast.task import Task

# The effects are learned again if this share of the series had this share of their values repaired.
_WIDESPREAD_SERIES, _WIDESPREAD_VALUES = 0.1, 0.01


def learn_adjusted(
    batch: Batch, task: Task, adjust: Adjust, closures: bool, earlier: Parameters | None = None
) -> Parameters:
    """Learn the effects, and again from the repaired series if many needed repair.

    `earlier` effects are only refined, if the longer history calls for the same terms.
    """
    batch = learning_sample(batch)
    harmful = harmful_terms(batch, task, closures, earlier)
    updating = earlier and has_same_terms(earlier, plan_design(batch, task, closures, harmful))
    effects = (
        earlier if earlier and updating else learn_effects(batch, task, closures, without=harmful)
    )
    repaired, survival = batch, no_survival()
    if adjust.outliers or adjust.level_shifts or adjust.stopped:
        repaired, survival = _repaired(effects | survival, batch, task, adjust)
    changed = batch.reduce(np.add, (repaired.values != batch.values) & repaired.observed)
    repairs_are_widespread = (
        changed > _WIDESPREAD_VALUES * batch.lengths
    ).mean() > _WIDESPREAD_SERIES
    if updating:
        effects = updated_effects(effects, repaired if repairs_are_widespread else batch, task)
    elif repairs_are_widespread:
        effects = learn_effects(repaired, task, closures, without=harmful)
    learned = effects | choices_of(batch, task, harmful) | survival | learn_ranges(batch)
    return learned | _family_effects(effects, batch, task)


def _family_effects(effects: Parameters, batch: Batch, task: Task) -> Parameters:
    """Learn how each family's effects differ from the panel's.

    Without categories there are no families, and one series is enough to give the arrays' shapes.
    """
    batch = batch if any(task.static_levels) else batch.take(np.arange(1))
    effects = {name: array for name, array in effects.items() if name != "family_effects"}
    decomposition, mean = (
        Decomposition.of(effects, batch, task),
        prior_of(effects, logged=True).mean,
    )
    return learn_families(
        decomposition.design, decomposition.solution.coefficients[:, : len(mean)] - mean, task
    )


def _repaired(
    effects: Parameters, batch: Batch, task: Task, adjust: Adjust
) -> tuple[Batch, Parameters]:
    """Return the repaired batch, and the survival curves of its level changes and runs of zeros."""
    parts, episodes, periods, series_before = [], [], [], 0
    for part in in_parts(batch, task):
        judged = judge(effects, part, task, adjust)
        assert judged.episodes
        parts.append(judged.repaired)
        episodes.append(judged.episodes._replace(series=judged.episodes.series + series_before))
        periods.append(part.periods[judged.episodes.starts])
        series_before += len(part)
    columns = {
        name: np.concatenate([getattr(repaired, name) for repaired in parts])
        for name in ("values", "observed")
    }
    return replace(batch, **columns), learn_survival(
        Episodes.join(*episodes), np.concatenate(periods)
    )
