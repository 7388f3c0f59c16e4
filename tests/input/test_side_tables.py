"""Changes, future values and successors are written as their run's input is."""

import openpyxl
import pandas as pd
import pytest

from flockcast import Forecaster, InputError

NAIVE = {"members": {"naive": "naive"}, "combiner": "mean", "id_col": ["item", "store"]}


def german(path, header, rows):
    path.write_text("\n".join([header, *rows]), "utf-8")
    return path


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    rows = [
        f"{item};{store};{day:%d/%m/%Y};1.00{day.day % 3},5;2.000,0"
        for item in "ab"
        for store in "NS"
        for day in pd.date_range("2024-04-01", "2024-05-01")
    ]
    return german(tmp_path_factory.mktemp("german") / "sales.csv", "item;store;ds;y;plan", rows)


@pytest.fixture(scope="module")
def run(history):
    return Forecaster(3, config=NAIVE, engine="local").forecast(history)


def changed(run, changes):
    rows = run.override(changes).to_pandas().query("forecast != model_forecast")
    return sorted({*(rows["item"] + rows["store"] + rows["ds"].dt.day.astype(str))}), rows[
        "forecast"
    ].sum()


@pytest.mark.parametrize("day", ["03/05/2024", "45415", "20240503"])
def test_changes_take_the_runs_numbers_and_dates(run, tmp_path, day):
    file = german(tmp_path / "changes.csv", "item;from;to;set", [f"a;{day};{day};45.000"])
    assert changed(run, file) == (["aN3", "aS3"], pytest.approx(45_000))


def test_a_merged_label_holds_in_each_row_and_a_real_number_has_no_thousands(run, tmp_path):
    book = openpyxl.Workbook()
    for row in (["store", "item", "set"], ["N", "a", 1.125], [None, "b", 3]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "changes.xlsx")
    cells, total = changed(run, tmp_path / "changes.xlsx")
    assert ({cell[:2] for cell in cells}, total) == ({"aN", "bN"}, pytest.approx(4.125))


def test_the_future_table_takes_them_too(history, tmp_path):
    def planned(values, horizon, season_length, known):
        return known["plan"][-horizon:] / 2

    rows = [f"{item};{store};02/05/2024;2.001" for item in "ab" for store in "NS"]
    future = german(tmp_path / "future.csv", "item;store;ds;plan", rows)
    run = Forecaster(1, config=NAIVE, members={"plan": planned}, known_col="plan").forecast(
        history, future=future
    )
    assert run.to_pandas("series")["notes"].str.contains("future covariates").sum() == 0
    assert run.to_pandas("member_forecasts")["forecast"].str[0].tolist() == [1000.5] * 4


def test_ids_take_the_runs_types_and_no_refusal_advises_an_option_that_override_lacks(tmp_path):
    rows = pd.DataFrame(
        {"item": 7, "store": "N", "ds": pd.date_range("2024-04-01", "2024-05-01"), "y": 5.0}
    )
    run = Forecaster(3, config=NAIVE).forecast(rows)
    assert run.override(pd.DataFrame({"item": ["007"], "set": 30})).to_pandas()[
        "forecast"
    ].sum() == pytest.approx(30)
    refused = {
        "Write the dates like 2024-01-31": ["7;03/05/2024;03/05/2024;1"],
        "without separators of thousands": ["7;;;45.000"],
        "line 4 is the sum of the rows above": ["7;;;1", "7;;;2", ";;;3"],
    }
    for message, lines in refused.items():
        with pytest.raises(InputError, match=message) as refusal:
            run.override(german(tmp_path / "changes.csv", "item;from;to;set", lines))
        assert str(refusal.value).count("--") == 1
