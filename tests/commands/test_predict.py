from shutil import rmtree

import pytest

from flockcast import Forecaster, InputError
from samples import (
    CHEAP,
    DAILY,
    assert_same_forecasts,
    daily_sales,
    long_table,
    read_table,
    relative_error,
    seasonal,
)


def test_predicting_the_training_input_gives_the_training_forecasts(past, output):
    Forecaster().predict(past, output, model_run="first", run_id="again")
    assert_same_forecasts(*(read_table(output, "forecasts", name) for name in ("first", "again")))
    assert set(read_table(output, "models")["run_id"]) == {"first"}


def test_newer_and_unseen_series_use_the_stored_clusters_and_models(output):
    series = seasonal(2, 78, seed=9, growth=0.02)
    Forecaster().predict(
        long_table({"x": series[0, :72], "y": series[1, :72]}), output, run_id="new"
    )
    forecasts, actual = read_table(output, "forecasts", "new")["forecast"], series[:, 72:].ravel()
    naive = relative_error(series[:, 60:66].ravel(), actual)
    assert relative_error(forecasts, actual) < 0.7 * naive
    assert read_table(output, "series", "new")["clusters"].map(len).tolist() == [1, 1]
    assert set(read_table(output, "member_forecasts", "new")["member"]) == {"regression", "theta"}


@pytest.mark.parametrize(
    ("freq", "options", "message"),
    [
        ("W", {}, "is weekly, but run 'first' was trained on data that is monthly"),
        ("QS", {"freq": "MS"}, "is quarterly"),
        ("MS", {"horizon": 9}, "`horizon` of 6, which is less than 9"),
        ("MS", {"run_id": "first"}, "would replace"),
    ],
)
def test_what_the_stored_models_cannot_do_is_refused(trained, freq, options, message):
    with pytest.raises(InputError, match=message):
        Forecaster(**options).predict(long_table(seasonal(2), freq=freq), trained)


def test_a_shorter_horizon_gives_the_first_steps_and_sums_of_those_alone(tmp_path):
    history, future = daily_sales(3, horizon=14)
    options = {"lead_time": 3, "sum_by": "W", "explain": True}
    whole = Forecaster(14, config=CHEAP | DAILY, **options).forecast(
        history, tmp_path, future=future
    )
    soon = future[future["ds"] < sorted(set(future["ds"]))[5]]
    short = Forecaster(5).predict(history, tmp_path, future=future)
    for table in ("forecasts", "aggregate_forecasts"):
        expected = whole.to_pandas(table).query("step <= 5").reset_index(drop=True)
        assert_same_forecasts(short.to_pandas(table), expected)
    steps, weeks = short.to_pandas(), short.to_pandas("summed_forecasts")
    assert not weeks["complete"].any()
    assert weeks["forecast"].sum() == pytest.approx(steps["forecast"].sum())
    assert short.to_pandas("explanations")["value"].sum() == pytest.approx(steps["forecast"].sum())
    assert set(short.to_pandas("member_forecasts")["forecast"].map(len)) == {5}
    assert (
        "covariates missing" not in Forecaster(5).predict(history, tmp_path, future=soon).summary()
    )
    assert "next 5 days" in short.report()


def test_models_from_another_output_are_copied_and_stand_alone(command, past, output, tmp_path):
    expected, live = read_table(output, "forecasts", "first"), tmp_path / "live"
    past.to_parquet(tmp_path / "past.parquet")
    arguments = ["predict", "--input", tmp_path / "past.parquet", "--output", live]
    assert command(*arguments, "--model-output", output, "--horizon", 2, "--run-id", "copy")[0] == 0
    rmtree(output)
    for night in ("one", "two"):
        Forecaster(6).predict(past, live, model_run="first", run_id=night)
        assert command("prune", "--output", live, "--keep", 1)[0] == 0
    assert set(read_table(live, "runs")["run_id"]) == {"copy", "two"}
    assert_same_forecasts(read_table(live, "forecasts", "two"), expected)
