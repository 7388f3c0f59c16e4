"""Bands are learned from one held-out window, and judged on the next."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import gamma

from flockcast.core.batch import Batch
from flockcast.ensemble.bands.track_record import track_record
from flockcast.ensemble.calibration import Calibration
from flockcast.ensemble.combiners.base import COMBINERS
from flockcast.ensemble.forecast import Outputs
from flockcast.ensemble.members import member_forecasts_of
from flockcast.task import Task

TASK = Task(8)
BAND = np.array([0.1, 0.9])


def window(series, forecasts=100.0, task=TASK):
    """Hold out the last horizon of [n, periods] series, which one member forecast so."""
    batch = Batch.of(list(series)).hold_out(task.horizon)
    paths = np.broadcast_to(forecasts, batch.actual.shape)[:, None]
    return member_forecasts_of(batch, paths, np.empty((len(batch), 0)), task)


def errors_of(held_out, later=None, task=TASK):
    later = later or held_out
    learned, _ = Calibration.fit(held_out, COMBINERS.parse("mean"), task)
    return learned.distribution(later, later.forecasts[:, 0], np.zeros(len(later)), task)


def missed_by(misses):
    """Series of 100 with a noise of 5, whose forecast of 100 missed by so much."""
    return window(
        np.hstack([np.random.default_rng(0).normal(100, 5, (300, 80)), 100 + misses]), 100.0
    )


def half_widths(members):
    return np.diff(errors_of(members).bounds(BAND), axis=1)[:, 0] / 2


def covered(errors, actual, band=BAND):
    low, high = errors.bounds(band).transpose(1, 0, 2)
    return (low <= actual) & (actual <= high)


def test_independent_errors_set_the_band_and_one_shared_shock_does_not():
    noise = np.random.default_rng(1).normal(0, 1, (300, 8))
    members = missed_by(5 * noise)
    members.forecasts[:, 0] -= 15 * noise  # The ensemble is that much worse than the track record.
    assert half_widths(members).mean() == pytest.approx(20 * 1.28, rel=0.08)
    calm = half_widths(missed_by(5 * noise)).mean()
    assert half_widths(missed_by(5 * noise + 60 * (np.arange(8) > 4))).mean() < 1.8 * calm


@pytest.mark.parametrize("informed", [True, False])
def test_a_members_own_band_counts_only_if_it_knows_the_errors(informed):
    random = np.random.default_rng(2)
    wild = random.random((300, 8)) < 0.5
    members = missed_by(random.normal(0, np.where(wild & informed, 20, 4)))
    members.spread[:] = np.where(wild, 26, 5)
    widths = half_widths(members)
    assert widths[wild].mean() / widths[~wild].mean() == pytest.approx(
        4.6 if informed else 1, rel=0.15
    )


def test_intervals_cover_their_level_of_skewed_errors():
    past, later = (
        window(np.random.default_rng(seed).lognormal(4, 0.4, (3000, 60)), np.exp(4))
        for seed in (0, 1)
    )
    shares = Outputs((80, 95)).shares
    below = later.actual[:, None] <= errors_of(past, later).bounds(shares)
    assert below.mean(axis=(0, 2)) == pytest.approx(shares, abs=0.01)


def test_the_bound_of_a_sum_allows_for_shocks_that_all_series_share():
    """In one window such a shock moves every sum alike, and shows as no spread at all."""
    served = []
    for seed in range(150):
        random = np.random.default_rng(seed)
        series = 100 * np.exp(random.normal(0, 0.04, 88) + random.normal(0, 0.02, (60, 88)))
        later = window(series)
        bound = errors_of(window(series[:, :-8]), later).sums(
            1.0 * (np.arange(8) < 2), np.array([0.9])
        )[:, 1]
        served.append(later.actual[:, :2].sum(axis=1) <= bound)
    assert np.mean(served) == pytest.approx(0.9, abs=0.03)


def test_series_on_one_random_walk_get_the_band_of_that_walk():
    inside = []
    for seed in range(100):
        random = np.random.default_rng(seed)
        series = 100 * np.exp(
            random.normal(0, 0.04, 160).cumsum() + random.normal(0, 0.02, (40, 160))
        )
        past, later = window(series[:, :-8], series[:, -17:-16]), window(series, series[:, -9:-8])
        inside.append(covered(errors_of(past, later), later.actual))
    by_step = np.mean(inside, axis=(0, 1))
    assert by_step.mean() == pytest.approx(0.8, abs=0.05)
    assert by_step[-2:].mean() == pytest.approx(0.8, abs=0.08)


def test_the_band_follows_the_hour_and_the_event():
    task, random = Task(24, (12,)), np.random.default_rng(3)
    rough = np.arange(240) % 12 < 3
    event = random.random((200, 240)) < 0.15 * (np.arange(240) >= 192)
    series = random.normal(100, np.where(rough, 8, 2) * np.where(event, 3, 1))
    past, later = (
        replace(window(series[:, :end], task=task), events=1.0 * event[:, end - 24 : end])
        for end in (216, 240)
    )
    inside = covered(errors_of(past, later, task), later.actual)
    for cells in (event[:, -24:], ~event[:, -24:] & rough[-24:], ~event[:, -24:] & ~rough[-24:]):
        assert inside[cells].mean() == pytest.approx(0.8, abs=0.05)


def test_a_track_record_grows_with_the_step_for_a_walk_and_not_for_noise():
    shocks = np.random.default_rng(4).normal(0, 0.01, (200, 300))
    for logs, growth in ((shocks, 1), (shocks.cumsum(axis=1), 3)):
        errors = track_record(
            Batch.of(list(np.exp(logs))), Task(9), np.empty((200, 0))
        ).errors.mean(axis=0)
        assert errors[0] == pytest.approx(0.01 * 0.8 / 1.1, rel=0.1)
        assert errors[-1] / errors[0] == pytest.approx(growth, rel=0.15)


def test_a_few_launches_that_took_off_do_not_blow_up_the_bands_of_all_young_series():
    random = np.random.default_rng(3)
    settled = random.normal(100, 5, (300, 88))
    young = random.normal(2, 0.5, (60, 16)).clip(0.1)
    young[:20, 8:] *= 1000

    def members_of(series):
        batch = Batch.of(series).hold_out(TASK.horizon)
        paths = np.repeat(batch.mean(batch.values)[:, None, None], TASK.horizon, axis=2)
        return member_forecasts_of(batch, paths, np.empty((len(batch), 0)), TASK)

    later = members_of(list(random.normal(2, 0.5, (20, 8)).clip(0.1)))
    low, high = errors_of(members_of([*settled, *young]), later).bounds(BAND).transpose(1, 0, 2)
    assert (low < 1.5).all()
    assert high.max() < 2000  # No more than the wildest launch has sold.


def test_a_wide_band_around_a_low_forecast_leans_upwards():
    """The errors are learned at a level of 100, and applied where they are large beside the level."""
    random = np.random.default_rng(5)
    past = window(random.gamma(100, 1, (600, 88)), 99.7)
    later = window(random.gamma(4, 25, (600, 88)), gamma.median(4, scale=25))
    shares = np.array([0.05, 0.95])
    low, high = errors_of(past, later).bounds(shares).mean(axis=(0, 2))
    true_low, median, true_high = gamma.ppf([0.05, 0.5, 0.95], 4, scale=25)
    assert (high - median) / (median - low) == pytest.approx(
        (true_high - median) / (median - true_low), rel=0.15
    )


def test_a_calm_validation_window_does_not_make_the_band_narrow():
    """The noise is 10 in the history and 5 in the window. The band must not follow the window alone."""
    random = np.random.default_rng(6)
    history, calm = random.normal(100, 10, (300, 160)), random.normal(100, 5, (300, 8))
    assert 7 * 1.28 < half_widths(window(np.hstack([history, calm]))).mean() < 10 * 1.28
