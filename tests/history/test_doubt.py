"""Judgements that allow for both outcomes, and learn their chances from the panel."""

import numpy as np
import pandas as pd
import pytest

from flockcast.history.survival import ZEROS, Episodes, chances_to_last, learn_survival
from flockcast.task import Task
from samples import forecast_in_memory, noisy_panel

JUDGED = {
    "members": {"effects": "effects", "smoothing": "smoothing", "median": "seasonal_median"},
    "adjust": dict.fromkeys(("effects", "closures", "outliers", "level_shifts", "stopped"), True),
    "validation": {"windows": 1},
}
DAYS = pd.date_range("2023-01-02", periods=210)


def run(times, truth, horizon, future=None, columns=None, **options):
    """Return [series, forecast and 80 and 95% bounds, horizon], the lead-time sums and the notes."""
    frame = noisy_panel(times, truth, **(columns or {}))
    outcome, rows = forecast_in_memory(frame, future, horizon=horizon, **JUDGED | options)
    order = [rows[str(at)] for at in range(len(rows))]
    return *np.split(outcome.forecast.paths[order], [horizon], axis=2), outcome.notes[order]


@pytest.mark.parametrize("factor", [2, 0.4])
@pytest.mark.parametrize(("length", "lasts"), [(3, False), (40, True)])
def test_a_change_at_the_end_goes_as_the_panels_earlier_ones_went(factor, length, lasts):
    truth = np.full((40, 210), 100.0)
    for row, start in zip(truth[5:], range(20, 160, 4), strict=True):
        row[start : start + length] *= factor
    truth[:5, -3:] *= factor
    paths, _, notes = run(DAYS, truth, 10, aim="mean")
    np.testing.assert_allclose(paths[:5, 0], 100 * factor**lasts, rtol=0.12)
    assert all("level shift" in one for one in notes[:5])


@pytest.mark.parametrize(("freq", "periods"), [("D", 3), ("h", 72)])
def test_three_high_days_without_precedent_get_a_band_that_holds_both_levels(freq, periods):
    truth = np.full((80, 500), 100.0)
    truth[0, -periods:] = 200
    times = pd.date_range("2023-01-02", periods=truth.shape[1], freq=freq)
    paths, sums, notes = run(times, truth, periods, lead_time=periods)
    assert (paths[0, 1, -1], paths[0, 2, -1]) == pytest.approx((100, 200), rel=0.1)
    assert (sums[0, 3, 0] < 150 * periods, sums[0, 4, 0]) == (
        True,
        pytest.approx(200 * periods, rel=0.1),
    )
    assert paths[1:, 4].max() < 112
    # The prior is in calendar time, so hours and days get about the same chance.
    chance = int(notes[0].partition("a chance of ")[2].partition("%")[0])
    assert chance == pytest.approx(83, abs=3)


def test_an_empty_shelf_is_refilled_where_all_were_and_an_old_end_is_zero():
    weeks, truth = pd.date_range("2022-01-03", periods=130, freq="W-MON"), np.full((40, 130), 50.0)
    truth[0, -3:], truth[1, -70:] = 0, 0
    paths, _, notes = run(weeks, truth, 6, aim="mean")
    assert 10 < paths[0, 0, -1] < 30
    assert (paths[0, 1, -1], paths[0, 2, -1]) == (0, pytest.approx(50, rel=0.1))
    assert not paths[1].any()
    assert ("may have stopped" in notes[0], "stopped: no sales in the last 70" in notes[1]) == (
        True,
        True,
    )
    for row, start in zip(truth[5:], range(15, 120, 3), strict=True):
        row[start : start + 4] = 0
    assert run(weeks, truth, 6, aim="mean")[0][0, 0, 1:].min() > 42
    assert "stopped" not in "".join(run(weeks, truth, 6, adjust={"closures": True})[2])


def test_survival_is_the_share_of_episodes_that_lasted():
    ages = np.random.default_rng(0).geometric(0.2, 5000)
    count, is_open = (
        len(ages),
        ages > 12,
    )  # Those still going on say that they lasted, and not that they ended.
    places = np.arange(count)
    episodes = Episodes(
        places, places, np.full(count, ZEROS), np.minimum(ages, 13), is_open, 1 + 0 * ages, 0 * ages
    )
    chances = chances_to_last(learn_survival(episodes, places), episodes.take(ages == 2), Task(8))
    np.testing.assert_allclose(chances[0], 0.8 ** np.arange(1, 9), atol=0.02)


@pytest.mark.parametrize(
    ("weeks", "is_shut"),
    [(slice(-13, None), True), (slice(None, -6), False), (slice(8, 20), False)],
)
def test_a_closure_may_begin_and_end(weeks, is_shut):
    truth = np.full((30, 7), 100.0)
    truth[weeks, 6] = 0
    paths, _, notes = run(DAYS, np.tile(truth.ravel(), (5, 1)), 7)
    np.testing.assert_allclose(
        paths[:, 0], np.tile([100] * 6 + [100 * (not is_shut)], (5, 1)), rtol=0.05
    )
    assert paths[:, 4, 6].max() == pytest.approx(106 * (not is_shut), rel=0.05)
    assert not any("one-off" in one for one in notes)


def test_a_closure_that_has_just_begun_is_in_doubt():
    truth = np.full((6, 30, 7), 100.0)
    truth[0, -3:, 6] = 0
    paths, _, notes = run(DAYS, truth.reshape(6, -1), 7, aim="mean")
    assert paths[0, :3, 6] == pytest.approx([25, 0, 100], rel=0.08)
    assert "may be closed" in notes[0]


def test_nights_and_weekend_afternoons_are_zero_and_the_days_band_fits_its_noise():
    hours = pd.date_range("2024-01-01", periods=24 * 42, freq="h")
    is_open = (hours.hour >= 7) & (hours.hour < np.where(hours.dayofweek < 5, 17, 13))
    paths, _, _ = run(hours[:-168], np.tile(100.0 * is_open[:-168], (3, 1)), 168)
    assert not paths[:, :, ~is_open[-168:]].any()
    assert (paths[:, 4] - paths[:, 3])[:, is_open[-168:]].mean() == pytest.approx(4 * 3, rel=0.3)


def test_quiet_hours_of_small_counts_are_no_closure():
    hours = pd.date_range("2024-01-01", periods=24 * 56, freq="h")
    counts = np.random.default_rng(0).poisson(np.where(hours.hour < 6, 0.15, 5), (10, len(hours)))
    assert "closed" not in "".join(run(hours, counts, 24, columns={"noise": 0})[2])


def test_a_value_that_recurs_is_no_one_off():
    truth = np.full((6, 30, 7), 100.0)
    truth[0, -8:, 2], truth[1, 12, 2] = 200, 200
    paths, _, notes = run(DAYS, truth.reshape(6, -1), 7)
    assert ["one-off" in one for one in notes[:2]] == [False, True]
    assert paths[0, 0, 2] > 140


def test_a_known_column_acts_as_far_as_the_panel_has_seen_it():
    """Series 0 never had a discount, but others had deeper ones. Nobody has had a price like that of series 1."""
    price = np.where(np.random.default_rng(0).random((12, 120)) < 0.2, 7.0, 10.0)
    price[0] = 10
    future = noisy_panel(
        DAYS[120:122], np.ones((12, 2)), price=np.array([8, 0.5, *[10] * 10])[:, None]
    )
    paths, _, notes = run(
        DAYS[:120], 1e4 / price**2, 2, future.drop(columns="y"), {"price": price}, known_col="price"
    )
    np.testing.assert_allclose(paths[:2, 0, 0], 1e4 / np.array([8, 10 * 0.7**1.25]) ** 2, rtol=0.08)
    assert ["beyond its past range" in one for one in notes[:3]] == [False, True, False]
