"""Each judgement on its own, on a few series in which the truth is planted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from flockcast.core.batch import Batch, Timeline
from flockcast.history.anomalies import SPIKE, Anomalies, find_one_offs
from flockcast.history.closures import find_closures
from flockcast.history.effects.design import Adjust, plan_design
from flockcast.history.level_changes import at_latest_level, find_level_changes
from flockcast.history.remainder import Remainder, Scale
from flockcast.history.survival import ZEROS, Episodes, learn_survival
from flockcast.history.zeros import State, Zeros
from flockcast.task import Task
from samples import noisy_panel, pack

DAYS = pd.date_range("2024-01-01", periods=56)


def closed_days(sales, learned_from):
    """Return the days of the next week on which one series is closed. Monday is 0."""
    panel, task = pack(noisy_panel(DAYS, learned_from, 0), horizon=7)
    plan = plan_design(panel, task, Adjust(closures=True), frozenset())
    batch, _ = pack(noisy_panel(DAYS[: len(sales)], [sales], 0), horizon=7, freq="D")
    rows = Timeline.of(batch, 7)
    causes = rows.ahead(find_closures(plan, batch, task, rows).causes)[0]
    return [(len(sales) + step) % 7 for step in np.flatnonzero(causes >= 0)]


def test_a_new_shop_is_closed_on_sundays_if_all_others_are():
    first_days, always_open = np.full(5, 10.0), np.full((6, 56), 10.0)
    assert closed_days(first_days, always_open * (DAYS.dayofweek < 6)) == [6]
    assert closed_days(first_days, always_open) == []


def test_three_empty_sundays_close_a_steady_seller_but_not_one_that_is_often_empty():
    always_open = np.full((6, 56), 10.0)
    sales = 10.0 * (DAYS[:21].dayofweek < 6)
    assert closed_days(sales, always_open) == [6]
    sales[1::2] = 0
    assert closed_days(sales, always_open) == []


@pytest.mark.parametrize(
    ("length", "spike", "is_replaced"),
    [(30, 15, True), (30, 29, False), (14, 3, False), (14, 8, True)],
    ids=["in the middle", "last value", "its month comes next", "its month is far off"],
)
def test_a_spike_is_kept_while_it_may_be_a_new_level_or_the_season(length, spike, is_replaced):
    is_spike = np.arange(length) == spike
    batch = Batch.of([np.where(is_spike, 500.0, 100.0)])
    scale = Scale.of(batch, batch.observed)
    expected = scale.apply(np.full(length, 100.0), batch.owners)
    anomalies = Anomalies(SPIKE * is_spike, expected, 10.0 * is_spike, np.zeros(length))
    repaired = find_one_offs(batch, scale, anomalies, Task(3, (12,))).replaced_in(batch)
    assert repaired.values[spike] == pytest.approx(100 if is_replaced else 500)


@pytest.mark.parametrize(("before", "after"), [(100, 160), (100, 40), (-50, 70)])
def test_the_history_before_a_change_is_moved_to_the_new_level(before, after):
    noise = np.random.default_rng(0).normal(0, 0.5, 60)
    batch = Batch.of([np.repeat([before, after], [40, 20]) + noise])
    scale = Scale.of(batch, batch.observed)
    values = scale.apply(batch.values, batch.owners)
    remainder = Remainder(
        batch, Task(7, (7,)), scale, np.arange(60), np.zeros(60), values, np.array([0.01])
    )
    changes = find_level_changes(remainder)
    assert (changes.starts.tolist(), changes.ages.tolist()) == ([40], [20])
    np.testing.assert_allclose(at_latest_level(batch, scale, changes).values, after, rtol=0.04)


def test_a_series_that_often_pauses_needs_more_zeros_to_have_stopped():
    """With a pause after one sale in seven, two zeros have a chance of 2%, and three one of 0.3%."""
    steady, pausing = np.full(80, 5.0), 5.0 * (np.arange(80) % 8 != 3)
    batch = Batch.of([np.r_[steady, 0, 0], np.r_[pausing, 0, 0], np.r_[pausing, 0, 0, 0]])
    runs = Zeros.of({"closures": False}, batch, Task(3), with_stops=True).stops
    assert (runs.series.tolist(), runs.ages.tolist()) == ([0, 2], [2, 3])


@pytest.mark.parametrize(
    ("series", "periods", "evidence"),
    [(range(16), range(16), 16), (range(16), [0] * 16, 4), ([0] * 16, range(16), 4)],
    ids=["unrelated", "in one period", "in one series"],
)
def test_episodes_with_a_likely_common_cause_count_as_fewer(series, periods, evidence):
    ones = np.ones(16, int)
    episodes = Episodes(np.array(series), ones, ZEROS * ones, 3 * ones, ones == 0, ones, 0 * ones)
    survival = learn_survival(episodes, np.array(periods))
    assert survival["episodes_ended"].sum() == pytest.approx(evidence)
    assert survival["episodes_at_risk"].sum() == pytest.approx(3 * evidence)


def test_a_long_stock_out_does_not_hide_a_short_one_beside_it():
    sales = np.full(200, 50.0)
    sales[60:90], sales[100:103] = 0, 0
    batch = Batch.of([sales])
    marked = (
        Zeros.of({"closures": False, "stock_outs": True}, batch, Task(7)).past == State.OUT_OF_STOCK
    )
    np.testing.assert_array_equal(marked, sales == 0)


@pytest.mark.parametrize("season", [7, 14, 365.25])
def test_daily_data_is_closed_on_a_date_whatever_its_season(season):
    days = pd.date_range("2021-01-01", "2023-12-22")
    truth = np.full((6, len(days)), 10.0) * (days.strftime("%m-%d") != "12-25")
    batch, task = pack(noisy_panel(days, truth, 0), horizon=7)
    task, rows = replace(task, seasons=(season,)), Timeline.of(batch, 7)
    closures = find_closures(
        plan_design(batch, task, Adjust(closures=True), frozenset()), batch, task, rows
    )
    assert np.flatnonzero(rows.ahead(closures.causes)[0] >= 0).tolist() == [2]
