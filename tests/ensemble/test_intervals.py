import numpy as np
import pytest

from flockcast.core.batch import Batch
from flockcast.ensemble.intervals import Distribution, calibrate
from flockcast.ensemble.members import member_forecasts_of
from flockcast.task import Task


def held_out(misses):
    """Series of 100 with a noise of 5, whose forecast of 100 missed by so much."""
    batch = Batch.of(list(np.random.default_rng(0).normal(100, 5, (300, 40))))
    members = member_forecasts_of(batch, np.full((300, 1, 8), 100.0), np.empty((300, 0)), Task(8))
    members.actual[:] = 100 + misses
    return members


def half_widths(members):
    forecasts = members.forecasts[:, 0]
    errors = Distribution(calibrate(members, forecasts), members, forecasts, np.zeros(300))
    return np.diff(errors.bounds(np.array([0.1, 0.9]), False), axis=1)[:, 0] / 2


def test_independent_errors_set_the_band_and_one_shared_shock_does_not():
    noise = np.random.default_rng(1).normal(0, 1, (300, 8))
    assert half_widths(held_out(20 * noise)).mean() == pytest.approx(20 * 1.28, rel=0.08)
    calm = half_widths(held_out(5 * noise)).mean()
    assert half_widths(held_out(5 * noise + 60 * (np.arange(8) > 4))).mean() < 1.8 * calm


@pytest.mark.parametrize("informed", [True, False])
def test_a_members_own_band_counts_only_if_it_knows_the_errors(informed):
    random = np.random.default_rng(2)
    wild = random.random((300, 8)) < 0.5
    members = held_out(random.normal(0, np.where(wild & informed, 20, 4)))
    members.spread[:] = np.where(wild, 26, 5)
    widths = half_widths(members)
    assert widths[wild].mean() / widths[~wild].mean() == pytest.approx(
        4.6 if informed else 1, rel=0.15
    )
