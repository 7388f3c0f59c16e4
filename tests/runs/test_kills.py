"""Each command is killed after each of its commits in turn, and then the tables are vacuumed."""

from itertools import count
from shutil import copytree

import pandas as pd
import pytest
from deltalake import DeltaTable

from flockcast import Forecaster, Run
from flockcast.cli.main import main
from flockcast.storage.file_store import FileStore
from samples import long_table, read_table, seasonal

SALES = long_table(seasonal(3, 40))
OLD, NEW = SALES[SALES["ds"] < "2018-01"], SALES[SALES["ds"] < "2018-02"]
SMALL = {
    "members": {"pooled": "pooled_regression"},
    "validation": {"windows": 1},
    "engine": "local",
}
COMMANDS = {
    "forecast": lambda out: Forecaster(2, config=SMALL).forecast(NEW, out, run_id="next"),
    "rerun": lambda out: Forecaster(3, config=SMALL).forecast(NEW, out, run_id="last"),
    "override": lambda out: Run(out, "last").override(
        pd.DataFrame({"percent": [10]}), run_id="plan"
    ),
    "score": lambda out: Forecaster().score(SALES, out),
    "prune": lambda out: main(["prune", "--output", str(out), "--keep", "1"]),
    "take back": lambda out: main(["prune", "--output", str(out), "--run-id", "last"]),
}


class Killed(BaseException):
    pass


@pytest.fixture(scope="module")
def before(tmp_path_factory):
    out = tmp_path_factory.mktemp("before")
    for name, factor in {"first": 1, "last": 1.05}.items():
        Forecaster(2, config=SMALL).forecast(OLD.assign(y=factor * OLD["y"]), out, run_id=name)
    return out


def is_killed(command, out, commits, monkeypatch):
    """Nothing is committed after the kill, so nothing is rolled back either."""
    commit, made = FileStore._commit, count()

    def limited(*arguments):
        if next(made) >= commits:
            raise Killed
        commit(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(FileStore, "_commit", limited)
        try:
            command(out)
        except Killed:
            return True
    return False


def state(out):
    """Return what `export`, `report` and `predict` see."""
    run = Run.current(out)
    run.export("forecasts", out.parent / "seen.csv")
    assert "Typical series" in run.report()
    predicted = Forecaster(scenario="probe").predict(NEW, model_run=run).to_pandas()["forecast"]
    return (
        (out.parent / "seen.csv").read_text(),
        len(run.to_pandas("series")),
        predicted.round(6).tolist(),
    )


@pytest.mark.scenario
@pytest.mark.parametrize("name", COMMANDS)
def test_readers_see_the_old_state_or_the_new_and_the_command_then_finishes(
    name, before, tmp_path, monkeypatch, without_spark
):
    command, done = COMMANDS[name], copytree(before, tmp_path / "done")
    old = state(done)
    command(done)
    new = state(done)
    for commits in count():
        if not is_killed(
            command, out := copytree(before, tmp_path / str(commits)), commits, monkeypatch
        ):
            break
        for log in out.glob("*/_delta_log"):
            DeltaTable(log.parent).vacuum(
                0, dry_run=False, enforce_retention_duration=False, full=True
            )
        assert state(out) in (old, new)
        assert read_table(out, "current")["run_id"].item() in set(
            read_table(out, "forecasts")["run_id"]
        )
        command(out)
        assert state(out) == new
        assert read_table(out, "current")["run_id"].item() == Run.current(out).run_id
        for table in ("forecasts", "series", "models"):
            assert (
                read_table(out, table)["run_id"].tolist()
                == read_table(done, table)["run_id"].tolist()
            )
    assert commits >= 3
