"""The manual's examples run as they are printed."""

import re
import runpy
import shlex
from pathlib import Path

import pandas as pd
import pytest

from samples import read_table

PROJECT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (PROJECT / page).read_text("utf-8"))


def run_commands(page, command):
    lines = "".join(blocks(page, "bash")).replace("\\\n", "").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("flockcast ")]
    return [command(*arguments[1:])[0] for arguments in commands]


def test_the_readme_goes_from_orders_to_a_report(command, past, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    few = past[past["unique_id"] < "s12"]
    few.to_csv("sales.csv", index=False)
    orders = pd.DataFrame(
        {
            "Region": "Süd",
            "Product": few["unique_id"],
            "Order Date": (few["ds"] + pd.to_timedelta(few.index % 28, "D")).dt.strftime(
                "%d.%m.%Y"
            ),
            "Sales": few["y"].round(2),
        }
    )
    orders.to_csv("orders.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    with monkeypatch.context() as patch:  # As on a user's machine, where no session is active.
        patch.setattr("flockcast.runs.engines.spark_is_at_hand", lambda: False)
        statuses = run_commands("README.md", command)
    assert statuses == [0] * 4
    products, totals = (pd.read_excel(name) for name in ("forecasts.xlsx", "totals.xlsx"))
    assert products["Region"].tolist() == ["Süd"] * 4 * 6
    summed = products.groupby("step")["forecast"].sum().tolist()
    assert totals["forecast"].tolist() == pytest.approx(2 * summed)
    assert "Typical series" in Path("report.html").read_text("utf-8")
    names = {}
    for code in (*blocks("README.md", "python"), *blocks("docs/tables.md", "python")):
        exec(code, names)
    assert names["run"].forecasts.count() == 4 * 6


def test_the_nightly_commands_train_predict_score_and_prune(
    command, past, sales, tmp_path, monkeypatch, without_spark
):
    monkeypatch.chdir(tmp_path)
    past.to_csv("sales.csv", index=False)
    sales.to_csv("newer.csv", index=False)
    assert run_commands("docs/deployment.md", command) == [0, 0, 0, 0]
    assert set(read_table(tmp_path / "nightly", "metrics")["scored_run"]) == {"monday"}


def test_the_tutorial_goes_from_order_lines_to_a_scored_override(
    command, tmp_path, monkeypatch, without_spark
):
    monkeypatch.chdir(tmp_path)
    runpy.run_module("flockcast.example_orders", run_name="__main__")
    for name, language in {"sales.yaml": "yaml", "changes.csv": "csv"}.items():
        Path(name).write_text(blocks("docs/tutorial.md", language)[0])
    printed = []

    def recorded(*arguments):
        printed.append(command(*arguments))
        return printed[-1]

    assert run_commands("docs/tutorial.md", recorded) == [0] * 8
    assert "Sales totals 968,688.04" in printed[0][1]
    assert re.search(r"catalogue .* harmed", printed[6][1])
    toys = (
        pd.read_excel("forecasts.xlsx").set_index(["Product", "Region"]).loc["Toys", "2024-11-01"]
    )
    assert toys.tolist() == pytest.approx([5400, 8100], rel=0.1)


def test_the_python_page_goes_from_own_models_to_production(tmp_path, monkeypatch, without_spark):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in blocks("docs/python.md", "python"):
        exec(code, names)
    assert "share 72 values of 6 series in 2 windows" in Path("comparison.html").read_text("utf-8")
    # The southern shop sells 11.25 toys a day in December, at 24 each.
    toys = names["tonight"].to_pandas().query("Region == 'South' and Product == 'Toys'")
    assert toys["forecast"].tolist() == pytest.approx(
        [11.25 * 31 * 24, 4.5 * 31 * 24, 4.5 * 28 * 24], rel=0.2
    )
    # The airline series grows by a tenth a year, from 417, 391 and 419 in the same months of 1960.
    assert names["passengers"].to_numpy() == pytest.approx([450, 425, 475], rel=0.06)
