"""Export, the report and plots, with ids that try to be formulas and markup."""

import json
import os
import shutil

import openpyxl
import pandas as pd
import pytest

from flockcast import Forecaster, InputError
from samples import CHEAP, long_table, read_table, seasonal

HOSTILE = [
    "=1+1",
    "<script>document.title='run'</script>",
    '"><img src=x onerror=alert(1)>',
    "007",
    "o'clock",
    "bell\x07",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sharing")


@pytest.fixture(scope="module")
def run(spark, folder):
    names = [*HOSTILE, *(f"{HOSTILE[1]}{at}" for at in range(14))]
    frame = long_table(dict(zip(names, seasonal(20), strict=True))).rename(
        columns={"unique_id": "<b>id"}
    )
    return Forecaster(4, config=CHEAP, id_col="<b>id").forecast(frame, folder, run_id="<i>run</i>")


def test_parquet_holds_exactly_the_table(run, folder, command, tmp_path):
    assert (
        command(
            "export", "--output", folder, "--table", "forecasts", "--to", tmp_path / "f.parquet"
        )[0]
        == 0
    )
    expected = read_table(folder, "forecasts").sort_values(["<b>id", "step"], ignore_index=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "f.parquet"), expected)


def test_csv_disarms_formulas_and_says_so(run, tmp_path):
    assert "1 texts look like formulas" in run.export("series", tmp_path / "s.csv")
    series = pd.read_csv(tmp_path / "s.csv", dtype=str)
    assert {"'=1+1", *HOSTILE[1:]} <= set(series["<b>id"])
    assert len(json.loads(series["features"][0])) == 18


def test_a_workbook_holds_text_as_text(run, tmp_path):
    run.export("forecasts", tmp_path / "f.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "f.xlsx").active.iter_rows(min_row=2))
    assert {(row[1].data_type, row[2].is_date, row[4].data_type) for row in rows} == {
        ("s", True, "n")
    }
    assert set(HOSTILE[:-1]) <= {row[1].value for row in rows}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--table", "forcasts"], "no table"),
        (["--table", "metrics"], "No finished run"),
        (["--run-id", "x"], "no run 'x'"),
        (["--to", "f.json"], ".xlsx"),
    ],
)
def test_a_wrong_export_is_refused(run, folder, command, tmp_path, options, message):
    status, _, errors = command("export", "--output", folder, "--to", tmp_path / "f.csv", *options)
    assert (status, message in errors, list(tmp_path.iterdir())) == (2, True, [])


def test_chosen_series_are_plotted(run):
    assert run.plot("o'clock", "007")._repr_html_().count("History and forecast") == 2
    with pytest.raises(InputError, match="no forecast of 'absent'"):
        run.plot("absent")


def test_the_report_in_a_browser_is_complete_inert_and_self_contained(
    run, folder, command, tmp_path
):
    from playwright.sync_api import sync_playwright

    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not browser and "CI" not in os.environ:
        pytest.skip("Chromium is not installed")
    file, requests = tmp_path / "report.html", []
    assert command("report", "--output", folder, "--to", file)[0] == 0
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=browser, args=["--disable-quic"]
        ).new_page(viewport={"width": 390, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.goto(file.as_uri())
        assert (page.title(), requests) == ("Forecast of y, 20 series", [file.as_uri()])
        assert page.locator("script, img, i").count() == 0
        assert all(text in page.inner_text("body") for text in (HOSTILE[1], "<i>run</i>"))
        assert page.locator("h2").all_inner_texts() == [
            "In all",
            "Needs attention",
            "What ran",
            "What was repaired",
            "Members, weights and error by step",
            "Clusters",
            "Typical series",
            "Worst series",
        ]
        widths = [chart.bounding_box()["width"] for chart in page.locator("svg").all()]
        assert (len(widths) >= 24, min(widths) > 300) == (True, True)
        assert page.inner_text("body").count("the single global one") == 2
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
