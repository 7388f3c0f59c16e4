"""Training stops when it no longer pays, and starts from earlier models."""

import numpy as np
import pytest

from flockcast.core.batch import Batch
from flockcast.models.backends.trees import tree_count
from flockcast.models.registry import MODELS
from flockcast.task import Task
from samples import fit, relative_error, seasonal

TASK = Task(4, (12,))
MEMBERS = {"lightgbm": {"rows": 20_000, "rounds": 200}, "mlp": {"width": 32, "steps": 1500}}


def effort(parameters):
    return tree_count(parameters["trees"]) if "trees" in parameters else int(parameters["steps"])


@pytest.mark.parametrize("name", MEMBERS)
def test_training_on_noise_stops_early(name):
    model = MODELS.parse({"model": name} | MEMBERS[name])
    batch = Batch.of(list(np.random.default_rng(0).normal(100, 10, (600, 60))))
    parameters = model.fit(batch, TASK, 0, None)
    assert effort(parameters) < 0.6 * MEMBERS[name].get("rounds", 1500)
    assert np.abs(model.predict(parameters, batch, TASK) - 100).mean() < 2.5


@pytest.mark.parametrize("name", MEMBERS)
def test_an_update_learns_what_is_new_and_does_not_grow(name):
    """The series grow by 3% a period, which only their latest third shows."""
    model = MODELS.parse({"model": name} | MEMBERS[name])
    series = seasonal(100, 64) * 1.03 ** np.maximum(np.arange(64) - 40, 0)
    batch, earlier = (
        Batch.of(list(series[:, :60])),
        model.fit(Batch.of(list(series[:, :40])), TASK, 0, None),
    )
    updated = model.update(earlier, batch, TASK, 1)
    stale, fresh = (
        relative_error(model.predict(one, batch, TASK), series[:, 60:])
        for one in (earlier, updated)
    )
    assert fresh < 0.6 * stale
    soon, later = (model.update(updated, Batch.of(list(series[:, :n])), TASK, 2) for n in (61, 64))
    assert soon is updated
    assert later is not updated
    assert effort(updated) == effort(later) == effort(earlier)


@pytest.mark.parametrize(
    ("length", "horizon", "is_updated"), [(60, 4, True), (60, 18, False), (20, 2, False)]
)
def test_the_final_fit_starts_from_validations_unless_much_is_new_or_all_is_small(
    length, horizon, is_updated
):
    trees = {"model": "lightgbm", "rows": 2000, "rounds": 5}
    (model,) = fit(seasonal(300, length), Task(horizon), trees=trees)[
        0
    ].global_models.models.values()
    assert ("later_trees" in model.parameters) == is_updated
