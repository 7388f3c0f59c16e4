"""Many runs in one output: which is current, what is scored, and what changes in the input."""

import shutil

import numpy as np
import pandas as pd
import pytest

from flockcast import Forecaster, InputError, Run
from flockcast.calendars import holidays
from flockcast.cli.main import main
from flockcast.commands.prune import prune_one
from flockcast.runs.record import read_records
from flockcast.runs.stored import open_output, open_store
from flockcast.storage import delta_log
from samples import noisy_panel, read_table

MONTHS = pd.date_range("2020-01-01", periods=48, freq="MS")
SALES = noisy_panel(MONTHS, np.full((3, 48), 100))
NAIVE = {"members": {"naive": "naive"}, "combiner": "mean", "validation": {"windows": 1}}
EFFECTS = {"members": {"effects": "effects"}, "validation": {"windows": 1}}
DAYS = pd.date_range("2023-01-01", periods=107)


def night(out, months, run_id, unit=1, **options):
    rows = SALES[SALES["ds"] < MONTHS[months]].assign(y=lambda rows: unit * rows["y"])
    return Forecaster(3, config=NAIVE, **options).forecast(rows, out, run_id=run_id)


def test_no_backtest_what_if_or_old_night_becomes_current(tmp_path, capsys):
    night(tmp_path, 40, "june", level=50)
    night(tmp_path, 46, "december")
    Forecaster(3, config=NAIVE).backtest(SALES, tmp_path, windows=1)
    night(tmp_path, 47, "idea", scenario="cheaper")
    night(tmp_path, 40, "june", level=50)
    main(["prune", "--output", str(tmp_path), "--keep", "1"])
    assert (
        read_table(tmp_path, "current")["run_id"].tolist()
        == [Run.current(tmp_path).run_id]
        == ["december"]
    )
    for options, expected in {(): "june", ("--current",): "december"}.items():
        main(["export", "--output", str(tmp_path), "--to", str(tmp_path / "f.csv"), *options])
        exported = pd.read_csv(tmp_path / "f.csv")
        assert set(exported["run_id"]) == {expected}
        assert exported.notna().all().all()
        assert ("--current" in capsys.readouterr().err) == (not options)
    Forecaster(3, config=NAIVE).backtest(SALES, tmp_path, windows=1, run_id="december")
    assert read_table(tmp_path, "current")["run_id"].tolist() == ["june"]


def test_score_takes_only_what_is_new_and_skips_an_odd_run(tmp_path):
    def scored(months):
        run = Forecaster().score(SALES[SALES["ds"] < MONTHS[months]], tmp_path)
        return set(read_table(tmp_path, "metrics", run.run_id)["scored_run"]), run.summary()

    night(tmp_path, 40, "first")
    night(tmp_path, 41, "cents", unit=100)
    night(tmp_path, 42, "third", unit=1.1)
    night(tmp_path, 42, "idea", scenario="cheaper")
    runs, summary = scored(43)
    assert runs == {"first", "third"}
    assert "differ from this input's: cents" in summary
    then, now = (
        read_table(tmp_path, "forecasts", one).query("ds == @MONTHS[42]")["forecast"].to_numpy()
        for one in ("first", "third")
    )
    assert f"{np.abs(now - then).sum() / then.sum():.1%}\n" in summary
    night(tmp_path, 43, "fourth")
    assert scored(47)[0] == {"third", "fourth"}
    assert scored(47)[0] == {"fourth"}


def test_a_night_opens_no_files_of_old_runs(tmp_path, monkeypatch, without_spark):
    monkeypatch.setattr("flockcast.storage.file_store._MOST_UNCACHED", 1)
    for number in range(4):
        night(tmp_path, 40, f"night {number}")
    files = sorted((tmp_path / "runs").rglob("*.parquet"), key=lambda file: file.stat().st_mtime)
    for file in files[:4]:
        file.write_bytes(b"")
    assert (
        Forecaster().predict(SALES, tmp_path, model_run="night 0").run_id
        == Run.current(tmp_path).run_id
    )


def promotions(on, off):
    offers = np.random.default_rng(0).random((8, 107)) < 0.2
    offers[:, 100:] = np.arange(7) == 2
    rows = noisy_panel(DAYS, 100 + 100 * offers, promo=np.where(offers, on, off))
    return rows[rows["ds"] < DAYS[100]], rows[rows["ds"] >= DAYS[100]].drop(columns="y")


def lift(out, run):
    means = read_table(out, "forecasts", run.run_id).groupby("step")["forecast"].mean()
    return means[3] / means[6]


@pytest.mark.parametrize(
    ("trained", "later"),
    [
        (("True", "False"), ("TRUE", "FALSE")),
        (("yes", "no"), (1, 0)),
        ((True, False), ("WAHR", "FALSCH")),
        (("Big sale", "none yet"), ("big_sale ", "None  yet")),
    ],
)
def test_a_respelled_category_keeps_its_effect(tmp_path, trained, later):
    history, future = promotions(*trained)
    Forecaster(7, config=EFFECTS, known_col="promo").forecast(history, tmp_path, future=future)
    history, future = promotions(*later)
    run = Forecaster().predict(history, tmp_path, future=future)
    assert lift(tmp_path, run) == pytest.approx(2, rel=0.05)
    assert "column 'promo' of the input" in run.summary()


@pytest.mark.parametrize("quiet", ["", None, np.nan])
def test_a_horizon_without_events_is_ordinary_and_an_unseen_one_is_named(tmp_path, quiet):
    history, future = promotions("sale", "")
    forecaster = Forecaster(7, config=EFFECTS, known_col="promo")
    run = forecaster.forecast(history, tmp_path, future=future.assign(promo=quiet))
    assert lift(tmp_path, run) == pytest.approx(1, rel=0.05)
    run = Forecaster().predict(history, tmp_path, future=future.replace("sale", "flyer"))
    assert "never seen in training, and have no effect: 'flyer'" in run.summary()


def test_numbers_that_became_text_are_refused_and_a_what_if_shows_its_difference(tmp_path):
    history, future = promotions(1, 0)
    plan = Forecaster(7, config=EFFECTS, known_col="promo").forecast(
        history, tmp_path, future=future
    )
    with pytest.raises(InputError, match="'promo' of the input holds text, such as 'off'"):
        Forecaster().predict(promotions("on", "off")[0], tmp_path, future=future)
    idea = Forecaster(scenario="no offer").predict(history, tmp_path, future=future.assign(promo=0))
    assert Run.current(tmp_path).run_id == plan.run_id
    section = idea.report(against=plan).split("<h2>Against")[1].split("<h2>")[0]
    difference = np.diff(
        [read_table(tmp_path, "forecasts", one.run_id)["forecast"].sum() for one in (plan, idea)]
    )[0]
    assert difference == pytest.approx(-800, rel=0.05)
    assert f"{difference:+.0f} (" in section
    assert ">promo<" in section


@pytest.mark.parametrize("name", ["Feast of the Workers", None])
def test_a_holiday_that_the_package_renames_keeps_its_effect(
    tmp_path, monkeypatch, name, without_spark
):
    days = pd.date_range("2021-01-01", "2024-04-28")
    rows = noisy_panel(
        days, np.tile(np.where((days.month == 5) & (days.day == 1), 30, 100), (6, 1))
    )
    first = Forecaster(7, config=EFFECTS, holidays="DE").forecast(rows, tmp_path)
    real = holidays.named_holidays

    def renamed(code, years):
        found = dict(real(code, years))
        dates = found.pop("Labor Day")
        return found | ({name: dates} if name else {})

    for module in ("history.effects.calendar_terms", "history.closures"):
        monkeypatch.setattr(f"flockcast.{module}.named_holidays", renamed)
    run = Forecaster().predict(rows, tmp_path)
    assert ("is now called" if name else "its effect is lost") in run.summary()
    assert not name or lift(tmp_path, run) == pytest.approx(lift(tmp_path, first))


def test_gb_has_englands_bank_holidays_and_parts_may_have_names():
    assert "Easter Monday" in holidays.named_holidays("GB", range(2024, 2025))
    assert len(holidays.holiday_days("it-cesena", range(2024, 2025))) > len(
        holidays.holiday_days("IT", range(2024, 2025))
    )


def test_a_store_opens_a_table_again_only_when_it_has_changed(tmp_path, monkeypatch):
    night(out := tmp_path / "out", 40, "june")
    store, opened = open_store(out), []
    open_table = delta_log.open_table
    monkeypatch.setattr(delta_log, "open_table", lambda at: opened.append(at) or open_table(at))

    def runs():
        return {record.run_id for record in read_records(store)}

    assert (runs(), opened) == ({"june"}, [])
    shutil.rmtree(out)
    night(out, 41, "july")  # A new table, at the same version.
    assert runs() == {"july"}
    night(out, 42, "august")
    assert runs() == {"july", "august"}


def test_a_store_that_reports_late_is_scored_then_and_prune_keeps_both_scores(tmp_path):
    night(tmp_path, 40, "june")
    Forecaster().predict(SALES[SALES["ds"] < MONTHS[46]], tmp_path)
    for rows in (
        SALES[SALES["unique_id"] < 2],
        SALES[SALES["unique_id"] == 2],
        SALES[SALES["unique_id"] == 2],
    ):
        Forecaster().score(rows, tmp_path)
    main(["prune", "--output", str(tmp_path), "--keep", "1"])
    assert sorted(read_table(tmp_path, "metrics").query("scored_run == 'june'")["unique_id"]) == [
        0,
        1,
        2,
    ]


def test_score_takes_the_columns_options_and_successors_that_forecast_took(tmp_path):
    rows = SALES.rename(columns={"unique_id": "bias"}).assign(price=1.0)
    rows["y"] *= np.where(rows["bias"] == 1, rows["ds"] >= MONTHS[36], rows["ds"] < MONTHS[36])
    rows = rows[rows["bias"] < 2]
    links = pd.DataFrame({"bias": [1], "from_bias": [0]})
    forecaster = Forecaster(3, config=NAIVE, id_col="bias", known_col="price", successors=links)
    is_past = rows["ds"] < MONTHS[40]
    forecaster.forecast(rows[is_past], tmp_path, future=rows[~is_past])
    scores = forecaster.score(rows, tmp_path).to_pandas("metrics").set_index("bias")
    assert abs(scores.loc[1, "metric_bias"]) < 10


def test_a_few_series_or_a_stray_date_do_not_take_over_and_a_bad_night_is_taken_back(tmp_path):
    def current():
        (named,) = read_table(tmp_path, "current")["run_id"]
        assert Run.current(tmp_path).run_id == named
        return named

    night(tmp_path, 40, "june")
    few = Forecaster().predict(SALES[SALES["unique_id"] == 0], tmp_path)
    assert "does not take its place" in few.summary()
    few.override(pd.DataFrame({"percent": [5]}))
    assert current() == "june"
    typed = SALES[SALES["ds"] < MONTHS[41]].copy()
    typed.loc[typed.index[-1], "ds"] += pd.DateOffset(years=1)
    assert (
        "but for 1 values from 2024-05-01 on"
        in Forecaster().predict(typed, tmp_path, run_id="typed").summary()
    )
    bad = Forecaster().predict(SALES[SALES["ds"] < MONTHS[42]], tmp_path, run_id="bad")
    assert current() == "bad"
    main(["prune", "--output", str(tmp_path), "--run-id", "bad"])
    assert current() == "typed"
    with pytest.raises(InputError, match="no run 'bad'"):
        bad.to_pandas()
    with pytest.raises(InputError, match="uses the models of 'june'"):
        prune_one(open_output(tmp_path), "june", dry_run=False)


def test_a_stray_date_that_would_extend_every_series_is_refused():
    rows = noisy_panel(MONTHS[:36], np.full(36, 100))
    rows.loc[rows.index[-1], "ds"] += pd.DateOffset(years=1)
    with pytest.raises(InputError, match="every series would be extended"):
        Forecaster(3, config=NAIVE, fill="zero").forecast(rows)


def test_what_ifs_do_not_crowd_out_nights_and_a_damaged_cache_is_not_trusted(
    tmp_path, monkeypatch, without_spark
):
    monkeypatch.setattr("flockcast.storage.file_store._MOST_UNCACHED", 1)
    for name in ("june", "july", "idea", "other"):
        night(tmp_path, 40, name, scenario=None if name.startswith("j") else name)
    cache = tmp_path / "runs/_flockcast_cache"
    damaged = cache.read_bytes().replace(b"finished", b"finishex")
    assert damaged != cache.read_bytes()
    cache.write_bytes(damaged)
    main(["prune", "--output", str(tmp_path), "--keep", "2"])
    assert [one.run_id for one in read_records(open_store(tmp_path))] == [
        "june",
        "july",
        "idea",
        "other",
    ]
