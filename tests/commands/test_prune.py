from flockcast import Forecaster
from samples import LOCAL, read_table


def test_pruning_keeps_the_latest_runs_and_the_models_that_they_use(past, output, command):
    Forecaster().predict(past, output, run_id="nightly")
    for name in ("old", "latest"):
        Forecaster(1, config=LOCAL).forecast(past, output, run_id=name)
    assert (
        command("prune", "--output", output, "--older-than", 1)[1] == "There is no run to remove.\n"
    )
    assert command("prune", "--output", output, "--keep", 1, "--dry-run")[1] == "Would remove old\n"
    assert command("prune", "--output", output, "--keep", 1)[1] == "Removed old\n"
    for table in ("runs", "forecasts", "series"):
        assert set(read_table(output, table)["run_id"]) == {"first", "nightly", "latest"}
