import os
import time
from dataclasses import replace
from datetime import timedelta
from uuid import uuid4

import pytest
from deltalake import DeltaTable

from flockcast import Forecaster
from flockcast.runs.record import find_record, write_record
from flockcast.runs.stored import open_store
from flockcast.storage.vacuum import retention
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


def age(folder, days):
    for file in [folder, *folder.rglob("*")]:
        os.utime(file, (time.time() - days * 86_400,) * 2)


@pytest.mark.embedded
def test_pruning_deletes_our_dead_files_even_if_the_log_has_forgotten_them_and_no_others(
    past, output, command
):
    Forecaster(1, config=LOCAL).forecast(past, output, run_id="latest")
    table = output / "forecasts"
    ours = [table / f"files-{'a' * 32}/part.parquet", output / f"_work/{'b' * 16}/stage"]
    mine = [
        table / "sales.parquet",
        table / "old/part.parquet",
        table / f"run_id=mine/part-00000-{uuid4()}.parquet",
        output / "_work/notes/list.txt",
    ]
    for file in ours + mine:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("old")
    age(output, 30)
    printed = command("prune", "--output", output, "--keep", 1)[1]
    assert printed == "Removed first\nRemoved the working data of 1 dead run\n"
    assert [file.exists() for file in ours + mine] == [False] * 2 + [True] * 4
    assert len(list(table.glob("files-*"))) == 2  # Those of `first` wait out the retention.
    DeltaTable(table).alter.set_table_properties(
        {"delta.deletedFileRetentionDuration": "interval 0 seconds"}
    )
    command("prune", "--output", output, "--keep", 1)
    assert (len(list(table.glob("files-*"))), len(read_table(output, "forecasts"))) == (1, 30)
    assert all(file.exists() for file in mine)


def test_a_run_that_is_still_being_written_is_not_pruned(past, output, command):
    store = open_store(output)
    unfinished = {"status": "writing", "finished_at": None}
    write_record(store, replace(find_record(store, "first"), **unfinished))
    Forecaster(1, config=LOCAL).forecast(past, output)
    assert command("prune", "--output", output, "--keep", 1)[1] == "There is no run to remove.\n"


@pytest.mark.parametrize(
    ("stated", "days"),
    [
        ("interval 30 DAYS", 30),
        ("INTERVAL 1 Week 12 hours", 7.5),
        ("2880 minutes", 2),
        ("1 moon", 36_500),
    ],
)
def test_a_retention_is_read_in_any_case_and_units(stated, days):
    assert retention({"delta.deletedFileRetentionDuration": stated}) == timedelta(days)
