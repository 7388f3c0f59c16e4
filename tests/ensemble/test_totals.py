from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from flockcast.core.batch import Batch
from flockcast.ensemble.totals.nodes import Hierarchy, Totals
from flockcast.history.cleaning import has_ended
from flockcast.task import Task
from samples import noisy_panel, pack

TASK = Task(4, (4,), static_levels=(0,), aggregates=1)
SALES = np.tile([130.0, 100, 70, 100], 12)


def total_of(series):
    batch = replace(
        Batch.of(series),
        static=np.zeros((len(series), 1)),
        attributes=np.full(len(series), "[1]", object),
    )
    hierarchy = Hierarchy(("total",), np.empty((1, 0), bool))
    totals = Totals(hierarchy, TASK, len(SALES), len(SALES), known=0, past=0, held_out=False)
    return totals.nodes(pa.concat_tables(totals.parts(batch))).values


@pytest.mark.parametrize(
    ("third", "living"),
    [(SALES[24:], 3), (np.where(np.arange(48) < 24, SALES, np.nan), 2)],
    ids=["launched", "ended"],
)
def test_a_total_has_the_level_and_the_season_of_todays_series_throughout(third, living):
    inner = slice(2, -2)  # At either end, the moving mean does not span a whole season.
    total = total_of([SALES, SALES, third])
    np.testing.assert_allclose(total[inner], living * SALES[inner], rtol=0.03)


@pytest.mark.parametrize(("freq", "week"), [("h", 168), ("D", 7)])
def test_a_series_has_not_ended_until_it_is_over_a_week_late(freq, week):
    truth = np.full((3, 4 * week), 10.0)
    truth[1, -week // 2 :], truth[2, -week - 1 :] = np.nan, np.nan
    times = pd.date_range("2024-01-01", periods=4 * week, freq=freq)
    batch, task = pack(noisy_panel(times, truth, 0), horizon=2, origin="panel")
    assert list(batch.keys[has_ended(batch, replace(task, aggregates=1))]) == ['["2"]']
