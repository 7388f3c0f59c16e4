"""Which of a Delta input's rows is the last."""

import json

import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

from flockcast import Forecaster, InputError

ROWS = pd.DataFrame({"unique_id": "a", "ds": range(1, 9), "y": 10.0})


@pytest.fixture
def corrected(tmp_path):
    for rows in (ROWS, ROWS[-1:].assign(y=999.0), ROWS[-1:].assign(y=11.0)):
        write_deltalake(tmp_path, rows.reset_index(drop=True), mode="append")
    return tmp_path


def last_value(table):
    run = Forecaster(1, members={"naive": "naive"}, duplicates="last").forecast(table)
    return run.to_pandas("series")["history"][0][-1]


def test_a_file_that_row_tracking_adds_again_keeps_its_place(corrected):
    log = corrected / "_delta_log"
    actions = map(json.loads, (log / f"{1:020}.json").read_text().splitlines())
    again = [{"add": one["add"] | {"dataChange": False}} for one in actions if "add" in one]
    backfill = [{"commitInfo": {"operation": "ROW TRACKING BACKFILL"}}, *again]
    (log / f"{3:020}.json").write_text("\n".join(map(json.dumps, backfill)))
    assert last_value(corrected) == 11


def test_rows_whose_commits_have_expired_have_no_order_but_precede_newer_ones(corrected):
    DeltaTable(corrected).optimize.compact()
    write_deltalake(corrected, ROWS[:1], mode="append")
    DeltaTable(corrected).create_checkpoint()
    for version in range(4):
        (corrected / f"_delta_log/{version:020}.json").unlink()
    with pytest.raises(InputError, match="expired from its log, keep no order"):
        last_value(corrected)
    write_deltalake(corrected, ROWS[-1:].assign(y=12.0).reset_index(drop=True), mode="append")
    assert last_value(corrected) == 12
