import numpy as np
import pytest

from flockcast import Forecaster, InputError, Run
from samples import read_table


def test_earlier_forecasts_are_scored_against_values_that_arrive(sales, output, command, tmp_path):
    arrived = sales[sales["ds"].between("2020-01-01", "2020-02-01") & (sales["unique_id"] != "s0")]
    arrived.to_parquet(tmp_path / "arrived.parquet")
    status, printed, _ = command(
        "score", "--input", tmp_path / "arrived.parquet", "--output", output
    )
    both = read_table(output, "forecasts").merge(arrived, on=["unique_id", "ds"])
    expected = (
        (200 * (both["forecast"] - both["y"]).abs() / (both["forecast"] + both["y"]))
        .groupby(both["unique_id"])
        .mean()
    )
    metrics = read_table(output, "metrics")
    assert (status, set(metrics["scored_run"]), set(metrics["steps"])) == (0, {"first"}, {2})
    np.testing.assert_allclose(metrics["smape"], expected)
    assert f" {expected.mean():.2f} / " in printed
    assert Run(output).run_id == "first"


def test_scoring_before_any_value_has_arrived_is_refused(past, output):
    with pytest.raises(InputError, match="later values"):
        Forecaster().score(past, output)


def test_only_the_runs_own_target_is_scored(sales, output):
    with pytest.raises(InputError, match="for 30 of 30 series, its past values differ"):
        Forecaster().score(sales.assign(y=4 * sales["y"]), output)
    renamed = sales.rename(columns={"y": "sold"})
    with pytest.raises(InputError, match="forecast 'y', not 'sold'"):
        Forecaster(target_col="sold").score(renamed[renamed["ds"] >= "2020"], output)
    assert Forecaster(target_col="sold").score(renamed, output).metrics.count() == 30
