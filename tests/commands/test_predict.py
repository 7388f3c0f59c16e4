import pytest

from flockcast import Forecaster, InputError
from samples import assert_same_forecasts, long_table, read_table, relative_error, seasonal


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
        ("MS", {"horizon": 9}, "`horizon` differs"),
        ("MS", {"run_id": "first"}, "would replace"),
    ],
)
def test_what_the_stored_models_cannot_do_is_refused(trained, freq, options, message):
    with pytest.raises(InputError, match=message):
        Forecaster(**options).predict(long_table(seasonal(2), freq=freq), trained)
