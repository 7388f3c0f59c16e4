import resource
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from flockcast import Forecaster, InputError, Run, RunError
from flockcast.job.record import find_record
from flockcast.job.stored_runs import open_store
from flockcast.storage.file_store import FileStore
from samples import CHEAP, LOCAL, assert_same_forecasts, read_table


def stop_before_forecasts_are_written(monkeypatch, past, output):
    replace = FileStore.replace

    def stop(store, table, *rest):
        if table == "forecasts":
            raise KeyboardInterrupt
        replace(store, table, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FileStore, "replace", stop)
        Forecaster(6, config=CHEAP).forecast(past, output, run_id="second")


def resumed(output):
    return find_record(open_store(output), "second")["details"]["resumed"]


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


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's file size")
def test_a_full_disk_gives_a_clear_error_and_leaves_earlier_runs_whole(
    spark, past, output, monkeypatch
):
    from flockcast.job.lifecycle import Job

    jvm, publish = spark.sparkContext._gateway.proc.pid, Job.publish
    limits = resource.prlimit(jvm, resource.RLIMIT_FSIZE)

    def publish_to_a_full_disk(*arguments, **keywords):
        resource.prlimit(jvm, resource.RLIMIT_FSIZE, (500, limits[1]))
        try:
            publish(*arguments, **keywords)
        finally:
            resource.prlimit(jvm, resource.RLIMIT_FSIZE, limits)

    monkeypatch.setattr(Job, "publish", publish_to_a_full_disk)
    with pytest.raises(RunError, match="A disk is full"):
        Forecaster(2, config=LOCAL).forecast(past, output)
    assert (
        Run(output).run_id,
        Run(output).forecasts.count(),
        len(read_table(output, "series")),
    ) == ("first", 180, 30)


def test_an_unwritable_output_is_refused_before_the_work(spark, past, tmp_path):
    (tmp_path / "file").write_text("kept")
    with pytest.raises(InputError, match="cannot be written"):
        Forecaster(2, config=LOCAL).forecast(past, tmp_path / "file" / "out")
    assert (tmp_path / "file").read_text() == "kept"
