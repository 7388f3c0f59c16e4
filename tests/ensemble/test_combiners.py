from dataclasses import replace

import numpy as np
import pytest

from flockcast.core.batch import Batch
from flockcast.ensemble.calibration import Calibration
from flockcast.ensemble.combiners.base import COMBINERS
from flockcast.ensemble.members import member_forecasts_of
from flockcast.task import Task
from samples import fit, relative_error, seasonal

TASK = Task(4)


def pool_with(noises, count=400, seed=0):
    """Members whose relative errors have the given spreads, by member or by series and member."""
    random = np.random.default_rng(seed)
    actual = random.uniform(50, 150, (count, 1)) * np.ones(4)
    spreads = np.broadcast_to(noises, (count, np.shape(noises)[-1]))[:, :, None]
    forecasts = actual[:, None] * np.exp(spreads * random.normal(size=(*spreads.shape[:2], 4)))
    size = actual[:, 0]
    history = Batch.of(list(size[:, None] * random.normal(1, 0.1, (count, 24))))
    described = member_forecasts_of(
        replace(history, actual=actual), forecasts, np.empty((count, 0)), TASK
    )
    return replace(
        described, hashes=np.arange(count), size=size, noise=size / 10, deviation=size / 10
    )


def trained(options, members):
    combiner = COMBINERS.parse(options)
    return combiner, combiner.fit(members, TASK)


def test_mean_and_median_skip_an_absent_member():
    members = replace(
        pool_with([0] * 4, 1), forecasts=np.array([1, 2, 9, np.nan])[None, :, None] * np.ones(4)
    )
    assert COMBINERS.parse("mean").combine({}, members)[0, 0] == 4
    assert COMBINERS.parse("median").combine({}, members)[0, 0] == 2


def test_weights_follow_the_power_of_the_error_ratio():
    members = pool_with([0.1, 0.2], 5000)
    combiner, learned = trained({"method": "weighted", "sharpness": 2}, members)
    assert combiner.weights(learned, members)[0] == pytest.approx([0.8, 0.2], abs=0.01)


@pytest.mark.parametrize(("aim", "expected"), [("median", 3), ("mean", 26.75)])
def test_trimming_drops_the_outer_weight_only_for_the_median(aim, expected):
    combiner, members = (
        COMBINERS.parse({"method": "weighted", "trim": 0.375}),
        pool_with([0] * 5, 1),
    )
    learned = combiner.fit(members, Task(4, aim=aim))
    later = replace(members, forecasts=np.array([100, 2, np.nan, 1, 4])[None, :, None] * np.ones(4))
    assert combiner.combine(learned, later)[0] == pytest.approx([expected] * 4)


@pytest.mark.parametrize(("aim", "expected"), [("median", [1, 0.7, 0.7]), ("mean", [0.7] * 3)])
def test_only_the_median_of_intermittent_counts_is_whole(aim, expected):
    kinds = {"intermittent": np.array([1, 1, 0], bool), "whole": np.array([1, 0, 1], bool)}
    members = replace(pool_with([0], 3), forecasts=np.full((3, 1, 4), 0.7), **kinds)
    combiner = COMBINERS.parse("weighted")
    learned = combiner.fit(members, Task(4, aim=aim))
    assert combiner.combine(learned, members)[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize("learner", ["lasso", "linear", "trees"])
@pytest.mark.parametrize(("per_step", "log"), [(False, True), (True, False)])
def test_stacking_corrects_a_bias_and_ignores_noise(learner, per_step, log):
    parts = [pool_with([0.01, 0.5], seed=seed) for seed in (0, 1)]
    past, later = (replace(members, forecasts=1.3 * members.forecasts) for members in parts)
    combiner, learned = trained(
        {"method": "stacking", "learner": learner, "per_step": per_step, "log": log}, past
    )
    assert relative_error(combiner.combine(learned, later), later.actual) < 0.015
    assert abs(combiner.weights(learned, later)[0, 1]) < 0.02


def test_the_lasso_does_not_bet_on_a_difference_of_members():
    """In the window, two members are too high by one shock and by twice it. Later it is gone."""
    past, later = (pool_with([0.01, 0.01], seed=seed) for seed in (0, 1))
    shock = np.random.default_rng(0).normal(0, 0.1, past.actual.shape)[:, None]
    past = replace(past, forecasts=past.forecasts * np.exp(shock * [[1], [2]]))
    later = replace(later, forecasts=later.forecasts * np.exp(shock * [[0], [2]]))
    combiner, learned = trained("stacking", past)
    assert combiner.weights(learned, later)[0, 1] == 0
    assert relative_error(combiner.combine(learned, later), later.actual) < 0.06


@pytest.mark.parametrize(("long", "repeats"), [(30, True), (5, False)])
def test_a_short_series_among_long_ones_repeats_its_season(long, repeats):
    """The season of 6.2 is rounded up. The series rise by 1, so the stack continues their line."""
    series = [100.0 + at + np.arange(30) for at in range(long)]
    series += [100.0 + at + np.arange(12) for at in range(20)] + [100.0 + np.arange(6)]
    combiner = {"method": "stacking", "log": False, "naive_if_short": True}
    fitted, batch = fit(series, Task(2, (6.2,)), combiner, {"windows": 1}, line="drift")
    last = batch.values[batch.offsets[1:] - 1]
    steps = fitted.forecast(batch, ()).forecasts[:, 0] - last
    assert steps == pytest.approx(np.where(repeats & (batch.lengths == 12), -6, 1), abs=0.5)


def test_log_stacking_handles_zeros_and_negatives():
    members = pool_with([0.001, 0.001])
    members = replace(members, actual=members.actual - 100, forecasts=members.forecasts - 100)
    combiner, learned = trained("stacking", members)
    assert relative_error(combiner.combine(learned, members), members.actual) < 0.03


@pytest.mark.parametrize(
    "options", ["fforma", {"method": "stacking", "learner": "trees"}], ids=["fforma", "stacking"]
)
def test_features_tell_which_member_to_trust(options):
    kind = np.arange(600) % 2
    past, later = (
        replace(
            pool_with(np.array([[0.01, 0.3], [0.3, 0.01]])[kind], 600, seed),
            features=kind[:, None] * 1.0,
        )
        for seed in (0, 1)
    )
    combiner, learned = trained(options, past)
    assert relative_error(combiner.combine(learned, later), later.actual) < 0.04  # The mean: 0.12.


@pytest.mark.parametrize("method", ["weighted", "stacking", "fforma"])
def test_with_nothing_to_learn_from_a_combiner_takes_the_mean(method):
    members = pool_with([0.1, 0.2], 3)
    combiner, learned = trained(method, members.take(np.arange(0)))
    np.testing.assert_allclose(combiner.combine(learned, members), members.forecasts.mean(axis=1))


def test_an_unbiased_member_is_corrected_only_by_what_all_members_miss():
    members = pool_with([0.01] * 5)
    members = replace(members, forecasts=members.forecasts * np.array([0.6, 0.6, 1, 1, 1])[:, None])
    learned, _ = Calibration.fit(members, COMBINERS.parse("mean"), Task(4, aim="mean"), [0])
    assert learned.factors["members"][0] == pytest.approx([1, 1 / 0.6, 1, 1, 1], rel=0.02)


def test_a_bias_that_one_shared_shock_explains_is_not_corrected():
    members = pool_with([0.01] * 2)
    members = replace(members, forecasts=members.forecasts * np.array([0.95, 0.5])[:, None])
    learned, _ = Calibration.fit(members, COMBINERS.parse("mean"), Task(4, aim="mean"))
    assert learned.factors["members"][0] == pytest.approx([1, 2], rel=0.015)


def test_a_few_wild_series_do_not_flatten_the_weights_of_the_mean():
    """A series that had sold next to nothing and then takes off is missed by every member alike."""
    members = pool_with([0.05, 0.15])
    members.actual[:3] *= 1000
    combiner = COMBINERS.parse("weighted")
    weights = combiner.weights(combiner.fit(members, Task(4, aim="mean")), members)[0]
    assert weights[0] > 0.8
    assert members.squared_error(*members.forecasts.transpose(1, 0, 2)) < 0.4


def test_a_members_prior_weight_multiplies_what_validation_gives_it():
    series = seasonal(10, 40)
    fitted, _ = fit(series, Task(4), "weighted", one="naive", other={"model": "naive", "weight": 3})
    np.testing.assert_allclose(fitted.validation.scores["weights"], [0.25, 0.75])
