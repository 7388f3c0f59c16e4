"""What must hold for any combination of features. A seed chooses a small panel and its options.

`SEEDS=0..2000 scripts/test tests/commands/test_combinations.py` tries more of them.
"""

import os

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster, InputError
from flockcast.history.effects.design import Adjust
from flockcast.tables.definitions import TABLES
from samples import noisy_panel, read_table

SEEDS = range(*map(int, os.environ.get("SEEDS", "0..16").split("..")))
IDS, MEMBERS = (
    ["item", "store"],
    {"effects": "effects", "smoothing": "smoothing", "theta": "batch_theta"},
)


def drawn_sales(random, count, season):
    """Return [6, count] sales, each series with a few of the things that happen to histories."""
    time = np.arange(count)
    rates = random.choice([0.3, 4, 60], (6, 1)) * (1 + 0.4 * np.sin(2 * np.pi * time / season))
    for rate in rates:
        first, length = random.integers(count // 3, count), random.integers(1, count // 4)
        for event in random.choice(["stop", "outage", "shift", "spike", "shock", "none"], 2):
            inside = {"stop": time >= first, "shift": time >= first, "spike": time == first}
            factor = {"stop": 0, "outage": 0, "shift": 2, "spike": 8, "shock": 0.2, "none": 1}[
                event
            ]
            rate[inside.get(event, (time >= first) & (time < first + length))] *= factor
    return 1.0 * random.poisson(
        rates * (time % season != 0 if season == 7 and random.random() < 0.4 else 1)
    )


def drawn_case(seed):
    """Return the rows, including those of the horizon, the first time of the horizon, and the options."""
    random = np.random.default_rng(seed)
    freq, season, longer = [("D", 7, "MS"), ("W-MON", 13, "QS"), ("MS", 12, "YS")][
        random.integers(3)
    ]
    horizon, count = int(random.integers(2, 9)), int(random.integers(40, 110))
    times, shape = pd.date_range("2015-01-05", periods=count, freq=freq), (6, count)
    offer, stock = (
        random.random(shape) < 0.15,
        random.choice([0, 0.5, 1], shape, p=[0.04, 0.06, 0.9]),
    )
    sales = (drawn_sales(random, count, season) * (1 + offer) * stock).round()
    sales[random.random(shape) < 0.02], sales[0, : random.integers(count // 2)] = np.nan, np.nan
    numbers = np.arange(6)[:, None]
    rows = noisy_panel(
        times,
        sales,
        0,
        item=np.array(list("abc"))[numbers // 2],
        store=numbers % 2,
        offer=offer,
        stock=stock,
    )
    first = random.integers(count - horizon - 5)
    choices = {
        "aggregate": [["total"], ["item", "store", "total"]][random.integers(2)],
        "known_col": "offer",
        "in_stock_col": "stock",
        "successors": pd.DataFrame(
            {"item": ["a"], "from_item": ["c"], "share": random.choice([0.4, 1])}
        ),
        "ignore": f"{times[first]:%Y-%m-%d}..{times[first + random.integers(12) % (count - horizon - first)]:%Y-%m-%d}",
        "lead_time": [1, horizon],
        "sum_by": longer,
        "quantile": 0.9,
        "floor": 1,
        "cap": 70,
        "aim": "mean",
    }
    options = {name: value for name, value in choices.items() if random.random() < 0.45}
    adjust = {name: bool(random.random() < 0.75) for name in Adjust.model_fields}
    options |= {
        "horizon": horizon,
        "id_col": IDS,
        "explain": True,
        "members": MEMBERS,
        "adjust": adjust,
    }
    return rows.drop(columns="unique_id"), times[-horizon], options


def table(output, name, run_id):
    rows = read_table(output, name, run_id).drop(columns="run_id").dropna(axis=1, how="all")
    keys = [key for key in ("aggregate", *IDS, "lead_time", "ds", "component") if key in rows]
    return rows.sort_values(keys).reset_index(drop=True)


def assert_sound(output, run_id, options):
    forecasts = table(output, "forecasts", run_id)
    assert len(forecasts) == 6 * options["horizon"]
    for name, definition in TABLES.items():
        if definition.spans and (output / name).exists():
            paths = table(output, name, run_id)[
                ["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]
            ].to_numpy()
            assert np.isfinite(paths).all(), name
            assert (np.diff(paths, prepend=0) >= -1e-9).all(), name
    is_shut = forecasts["hi_95"] == 0
    assert forecasts.loc[~is_shut, "lo_95"].ge(options.get("floor", 0) - 1e-9).all()
    assert forecasts["hi_95"].max() <= options.get("cap", np.inf) + 1e-9
    parts = table(output, "explanations", run_id).groupby([*IDS, "ds"])["value"].sum()
    np.testing.assert_allclose(parts, forecasts["forecast"], atol=1e-6)
    for level in options.get("aggregate", ()):
        nodes = table(output, "aggregate_forecasts", run_id).query("aggregate == @level")
        sums = forecasts.groupby([*set(IDS) & {level}, "ds"])["forecast"].sum()
        np.testing.assert_allclose(nodes["forecast"], sums, atol=1e-6)
    if (
        "lead_time" in options
        and (options.get("aim") or "aggregate" in options)
        and "floor" not in options
    ):
        whole = table(output, "lead_time_forecasts", run_id).query("lead_time > 1")
        np.testing.assert_allclose(
            whole["forecast"], forecasts.groupby(IDS)["forecast"].sum(), atol=1e-6
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_any_combination_of_features_keeps_the_rules(tmp_path, seed):
    rows, end, options = drawn_case(seed)
    is_past, forecaster, compared = rows["ds"] < end, Forecaster(**options), "forecasts"
    history, future = rows[is_past], rows[~is_past].drop(columns="y")
    if seed % 4 == 0:
        later = rows.assign(y=rows["y"].where(is_past, 3 * rows["y"] + 1))
        for name, given in {"first": rows, "second": later}.items():
            forecaster.backtest(given, tmp_path, windows=1, run_id=name)
        compared = "backtest_forecasts"
    else:
        run = forecaster.forecast(history, tmp_path, future=future, run_id="first")
        assert_sound(tmp_path, "first", options)
    if seed % 4 == 1:
        forecaster.forecast(
            history.sample(frac=1, random_state=0), tmp_path, future=future, run_id="second"
        )
    if seed % 4 == 2:
        Forecaster().predict(history, tmp_path, future=future, run_id="second")
    if seed % 4 == 3:
        before = table(tmp_path, "forecasts", "first").query("store == 1")["forecast"].sum()
        try:
            run.override(pd.DataFrame({"store": [1], "add": [3]}), run_id="second")
        except InputError as refusal:
            pytest.skip(str(refusal))
        assert_sound(tmp_path, "second", options)
        after = table(tmp_path, "forecasts", "second").query("store == 1")["forecast"].sum()
        assert after == pytest.approx(before + 3)
    else:
        first, second = (
            table(tmp_path, compared, name).drop(columns="actual", errors="ignore")
            for name in ("first", "second")
        )
        pd.testing.assert_frame_equal(first, second, rtol=1e-6)
