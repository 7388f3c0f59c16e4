"""Both engines run the same stages, and take over each other's outputs."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster, InputError, Run
from flockcast.core.parameters import load_parameters
from samples import CHEAP, LOCAL, assert_same_forecasts, long_table, read_table, seasonal

PICKY = {"model": "custom", "function": "plugins:fails_above", "params": {"limit": 1e5}}
OPTIONS = {
    "config": CHEAP,
    "id_col": ["unique_id", "shop no."],
    "known_col": "offer",
    "static_col": "kind",
    "set": {"members.trees": {"model": "lightgbm", "rounds": 5}, "members.picky": PICKY},
}


def awkward():
    series = dict(enumerate(seasonal(14, 44)))
    series[0][7:11], series[1][20] = np.nan, np.inf
    series |= {
        "one": [1],
        "none": [np.nan],
        'ü"\x1f\\u00ab': 1e6 + np.arange(44),
        "Flat": [2] * 44,
        "flat": [0] * 44,
    }
    frame = long_table({str(name): values for name, values in series.items()})
    offers = np.random.default_rng(0).choice(["none", "tv"], len(frame))
    return frame.assign(offer=offers, kind=frame["unique_id"].str.len() > 1, **{"shop no.": 7})


def plain(value):
    if isinstance(value, bytes):
        return plain({name: one.tolist() for name, one in load_parameters(value).items()})
    if value is pd.NaT:
        return [None]
    if isinstance(value, dict):
        return [part for key in sorted(value) for part in (key, *plain(value[key]))]
    if isinstance(value, list | tuple | np.ndarray):
        return [part for one in value for part in plain(one)]
    return [value]


def test_the_engines_write_equal_tables(spark, tmp_path):
    whole = awkward()
    past, future = whole[whole["ds"] < "2018-06"], whole[whole["ds"] >= "2018-06"].drop(columns="y")
    for engine in ("spark", "local"):
        forecaster, output = Forecaster(3, engine=engine, **OPTIONS), tmp_path / engine
        summary = forecaster.forecast(past, output, future=future, run_id="forecast").summary()
        assert ("ran on Spark" in summary) == (engine == "spark")
        forecaster.backtest(past, output, windows=2, run_id="backtest")
        Forecaster(engine=engine).score(whole, output)
    tables = {one.name for one in (tmp_path / "spark").iterdir()}
    assert len(tables) == 12
    for table in tables:
        left, right = (read_table(tmp_path / engine, table) for engine in ("spark", "local"))
        if table == "runs":
            own = [
                "command",
                "status",
                "configuration",
                "input_version",
                "series_ok",
                "series_fallback",
            ]
            left, right = (
                one[own].assign(
                    board=[json.loads(text).get("leaderboard") for text in one["details"]]
                )
                for one in (left, right)
            )
        left, right = (
            one.drop(columns=["run_id", "finished_at"], errors="ignore") for one in (left, right)
        )
        assert left.dtypes.equals(right.dtypes)
        pairs = zip(plain(left.to_numpy()), plain(right.to_numpy()), strict=True)
        for one, other in pairs:
            assert one == (
                pytest.approx(other, rel=1e-9, nan_ok=True) if isinstance(other, float) else other
            ), table
    notes = " ".join(read_table(tmp_path / "local", "series")["notes"])
    assert all(kind in notes for kind in ("picky failed", "infinite", "look-alike", "no values"))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows: pd.concat([rows, rows[-1:]]),
        lambda rows: rows.assign(unique_id=rows["unique_id"].mask(rows.index == 3)),
        lambda rows: rows.assign(ds=rows["ds"].mask(rows.index < 2)),
        lambda rows: rows.assign(y=rows["ds"]),
    ],
    ids=["duplicates", "no id", "no date", "no numbers"],
)
def test_the_engines_refuse_in_the_same_words(spark, past, tmp_path, spoil):
    said = set()
    for engine in ("spark", "local"):
        with pytest.raises(InputError) as refusal:
            Forecaster(1, config=LOCAL, engine=engine).forecast(spoil(past), tmp_path)
        said.add(str(refusal.value))
    assert len(said) == 1


@pytest.mark.parametrize(("first", "second"), [("local", "spark"), ("spark", "local")])
def test_each_engine_resumes_and_predicts_from_the_other(
    spark, past, trained, tmp_path, monkeypatch, first, second
):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("flockcast.runs.job.publish", lambda *_: 1 / 0)
        Forecaster(6, config=CHEAP, engine=first).forecast(past, tmp_path, run_id="a")
    Forecaster(6, config=CHEAP, engine=second).forecast(past, tmp_path, run_id="a")
    details = json.loads(read_table(tmp_path, "runs")["details"][0])
    assert details["resumed"] == ["packed", "fitted", "results"]
    Forecaster(engine=first).predict(past, tmp_path, run_id="b")
    for run_id in "ab":
        assert_same_forecasts(
            read_table(trained, "forecasts"), read_table(tmp_path, "forecasts", run_id)
        )


def test_sparks_output_is_reported_exported_and_pruned_without_it(
    past, output, command, without_spark
):
    Forecaster(2, config=LOCAL).forecast(past, output, run_id="second")
    assert "the single global one" in Run(output, "first").report()
    assert "Wrote 180 rows" in Run(output, "first").export("forecasts", output / "first.csv")
    assert command("prune", "--output", output, "--keep", 1)[1] == "Removed first\n"
    assert set(read_table(output, "forecasts")["run_id"]) == {"second"}


def test_a_large_input_or_an_unusual_id_takes_spark(past, tmp_path, monkeypatch, without_spark):
    with pytest.raises(pytest.fail.Exception, match="took Spark"):
        Forecaster(1, config=LOCAL).forecast(past.assign(unique_id=past.index // 60 / 2), tmp_path)
    monkeypatch.setattr("flockcast.runs.engines.LOCAL_ROWS", len(past) - 1)
    with pytest.raises(pytest.fail.Exception, match="took Spark"):
        Forecaster(1, config=LOCAL).forecast(past, tmp_path)


def test_the_default_preset_on_a_small_file_imports_neither_spark_nor_tensorflow(past, tmp_path):
    past[:300].to_csv(tmp_path / "in.csv")
    code = """
import sys
from flockcast.cli.main import main
for line in ("forecast --input in.csv --horizon 2", "export --to f.csv", "report --to r.html"):
    main([*line.split(), "--output", "out"])
print({"pyspark", "tensorflow"} & set(sys.modules))
"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.endswith("set()\n")
    assert len(pd.read_csv(tmp_path / "f.csv")) == 10
