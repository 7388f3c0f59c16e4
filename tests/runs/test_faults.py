import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta

import psutil
import pyarrow as pa
import pytest

from flockcast import Forecaster, InputError, Run, RunError
from flockcast.runs.record import find_record
from flockcast.runs.stored import open_store
from flockcast.storage.file_store import FileStore
from flockcast.storage.store import retry_conflicts
from samples import CHEAP, LOCAL, assert_same_forecasts, read_table


def stop_before_forecasts_are_written(
    monkeypatch, past, output, run_id="second", config=CHEAP, killed=False
):
    store = type(open_store(output))
    stage = store.stage

    def stop():
        patch.setattr(store, "stage", stage)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            store,
            "stage",
            lambda *given: stop if given[1:3] == ("forecasts", run_id) else stage(*given),
        )
        if killed:
            patch.setattr("flockcast.runs.publishing.roll_back", lambda *_: None)
        Forecaster(6, config=config).forecast(past, output, run_id=run_id)


def resumed(output):
    return find_record(open_store(output), "second").resumed


def test_a_stopped_run_is_invisible_and_resumes_without_doubling_rows(past, output, monkeypatch):
    stop_before_forecasts_are_written(monkeypatch, past, output)
    assert (Run(output).run_id, set(read_table(output, "forecasts")["run_id"])) == (
        "first",
        {"first"},
    )
    with pytest.raises(InputError, match="has not finished"):
        Run(output, "second")
    Forecaster(6, config=CHEAP).forecast(past, output, run_id="second")
    assert resumed(output) == ["packed", "fitted", "results"]
    assert_same_forecasts(*(read_table(output, "forecasts", name) for name in ("first", "second")))
    assert len(read_table(output, "series", "second")) == 30
    assert not (output / "_work").exists()


@pytest.mark.parametrize("change", ["input", "settings"])
def test_a_changed_run_reuses_no_stage(past, output, monkeypatch, change):
    stop_before_forecasts_are_written(monkeypatch, past, output)
    data = past.assign(y=past["y"] + (past.index == 5) * (change == "input"))
    Forecaster(6, config=CHEAP, seed=int(change == "settings")).forecast(
        data, output, run_id="second"
    )
    assert resumed(output) == []


def test_two_runs_into_one_new_output_both_land(spark, past, tmp_path):
    with ThreadPoolExecutor(2) as threads:
        list(
            threads.map(
                lambda horizon: Forecaster(horizon, config=LOCAL, level=50 + horizon).forecast(
                    past, tmp_path, run_id=f"h{horizon}"
                ),
                (2, 3),
            )
        )
    assert read_table(tmp_path, "forecasts")["run_id"].value_counts().to_dict() == {
        "h2": 60,
        "h3": 90,
    }
    assert read_table(tmp_path, "runs")["status"].tolist() == ["finished"] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="limits other processes' file size")
@pytest.mark.embedded
def test_a_full_disk_gives_a_clear_error_and_leaves_earlier_runs_whole(
    spark, past, trained, output, monkeypatch
):
    from flockcast.runs.job import Job

    jvm, publish = psutil.Process(spark.sparkContext._gateway.proc.pid), Job.publish
    limits = jvm.rlimit(resource.RLIMIT_FSIZE)

    def limit(size):
        for process in (jvm, *jvm.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                process.rlimit(resource.RLIMIT_FSIZE, (size, limits[1]))

    def publish_to_a_full_disk(*arguments, **keywords):
        limit(500)
        try:
            publish(*arguments, **keywords)
        finally:
            limit(limits[0])

    monkeypatch.setattr(Job, "publish", publish_to_a_full_disk)
    with pytest.raises(RunError, match="A disk is full"):
        Forecaster(2, config=LOCAL).forecast(past, output, run_id="first")
    assert rows_by_table(output) == rows_by_table(trained)


@pytest.mark.usefixtures("spark")
def test_an_unwritable_output_is_refused_before_the_work(past, tmp_path):
    (tmp_path / "file").write_text("kept")
    with pytest.raises(InputError, match="cannot be written"):
        Forecaster(2, config=LOCAL).forecast(past, tmp_path / "file" / "out")
    assert (tmp_path / "file").read_text() == "kept"


def rows_by_table(output, run_id="first"):
    tables = ("forecasts", "series", "member_forecasts", "weights", "models", "artifacts", "runs")
    return {name: read_table(output, name, run_id).to_csv() for name in tables}


def test_a_run_that_fails_its_limit_leaves_its_predecessor_whole(past, trained, output):
    worse = past[(past["unique_id"] == "s0") | (past["ds"] == past["ds"].max())]
    with pytest.raises(RunError, match=r"run id first\.failed"):
        Forecaster(6, config=LOCAL, max_fallback=5).forecast(worse, output, run_id="first")
    assert rows_by_table(output) == rows_by_table(trained)
    assert (read_table(output, "series", "first.failed")["status"] == "fallback").sum() == 29


def test_a_replacement_that_stops_halfway_is_taken_back(past, trained, output, monkeypatch):
    stop_before_forecasts_are_written(monkeypatch, past, output, "first", LOCAL)
    assert rows_by_table(output) == rows_by_table(trained)


def test_a_replacement_that_is_killed_halfway_is_not_seen_and_prune_takes_it_back(
    past, trained, output, monkeypatch, command
):
    stop_before_forecasts_are_written(monkeypatch, past, output, "first", LOCAL, killed=True)
    assert read_table(output, "models", "first").empty
    Forecaster().predict(past, output, run_id="predicted")
    assert_same_forecasts(*(read_table(output, "forecasts", one) for one in ("first", "predicted")))
    monkeypatch.setattr("flockcast.commands.prune.RETENTION", timedelta(0))
    assert "1 dead run" in command("prune", "--output", output, "--keep", 1)[1]
    assert rows_by_table(output) == rows_by_table(trained)


@pytest.mark.embedded
def test_two_commits_at_once_for_one_run_do_not_double_its_rows(spark, tmp_path, monkeypatch):
    store, rows = open_store(tmp_path), pa.table({"value": [1, 2]})
    first, second = (store.stage("metrics", "same", rows) for _ in range(2))
    stale = [store._open("metrics")]
    first()
    reopen = FileStore._open
    monkeypatch.setattr(FileStore, "_open", lambda *given: stale.pop() if stale else reopen(*given))
    retry_conflicts(second)
    assert read_table(tmp_path, "metrics")["value"].tolist() == [1, 2]


def test_of_two_processes_with_one_id_the_later_one_lands(past, output, monkeypatch):
    from flockcast.runs.job import Job

    publish = Job.publish

    def overtaken(*arguments, **keywords):
        monkeypatch.setattr(Job, "publish", publish)
        Forecaster(3, config=LOCAL).forecast(past, output, run_id="same")
        publish(*arguments, **keywords)

    monkeypatch.setattr(Job, "publish", overtaken)
    with pytest.raises(RunError, match="same --run-id"):
        Forecaster(2, config=LOCAL).forecast(past, output, run_id="same")
    assert (len(read_table(output, "forecasts", "same")), Run(output).run_id) == (90, "same")
